"""Rendering. A page loads nothing: its one style sheet and one script are inline."""

import json
import re
import shlex
from base64 import b64encode
from datetime import datetime
from hashlib import sha256
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from evidc_airflow.gate.pace import duration
from evidc_airflow.gate.records import now
from evidc_airflow.report import shares
from evidc_airflow.report.band import draw_band
from evidc_airflow.report.by_column import main_column
from evidc_airflow.report.view import stored_json

_STYLE, _SCRIPT = (
    (files(__package__) / "templates" / name).read_text("utf-8") for name in ("page.css", "page.js")
)


def _hash(source: str) -> str:
    return f"'sha256-{b64encode(sha256(source.encode()).digest()).decode()}'"


# Warehouse values are escaped. Should one ever slip through, it still cannot run or load anything.
CONTENT_SECURITY_POLICY = (
    f"default-src 'none'; style-src {_hash(_STYLE)}; script-src {_hash(_SCRIPT)}; "
    "form-action 'self'; base-uri 'none'"
)


def _count(number: int, noun: str = "") -> str:
    return f"{number:,} {noun}{'s' if noun and number != 1 else ''}".rstrip()


def _age(since: datetime, until: datetime | None = None) -> str:
    return duration((until or now()) - since)


def _with_code(sentence: str) -> Markup:
    """Messages put backticks around the names of columns."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(sentence))))


_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals.update(
    style=Markup(_STYLE),
    script=Markup(_SCRIPT),
    policy=CONTENT_SECURITY_POLICY,
    shares=shares,
    draw_band=draw_band,
    controls=None,
)
_templates.filters.update(
    count=_count,
    age=_age,
    quoted=shlex.quote,
    day=lambda time: f"{time:%Y-%m-%d}",
    time=lambda time: f"{time:%Y-%m-%d %H:%M:%S} UTC",
    percent=lambda share: f"{share:.3%}",
    json=lambda value: json.dumps(value, ensure_ascii=False),
    stored_json=stored_json,
    main_column=main_column,
    with_code=_with_code,
)


def render(template: str, **values: Any) -> str:
    return _templates.get_template(template).render(values)
