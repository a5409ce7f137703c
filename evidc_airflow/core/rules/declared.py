"""Rules that users write, in arguments or in a YAML file."""

import codecs
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

import yaml

from evidc_airflow.core.rules.parser import nearest
from evidc_airflow.core.rules.rule import Rule
from evidc_airflow.core.rules.tokens import NUMBER
from evidc_airflow.errors import LimitError, RuleError, UsageError

MAX_FILE_BYTES = 50_000_000
# `tier` and `description` are for people who review an export. Reading ignores them.
_FIELDS = ("rule", "name", "severity", "tolerance", "tier", "description")
_TOLERANCE = re.compile(rf"({NUMBER})\s*(%?)")
_BARE_COLON = re.compile(rb"[-:] +(?:accepted|od)\([^:)]{1,200}:")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Declared:
    rule: Rule
    name: str | None = None
    severity: Literal["fail", "warn"] = "fail"
    tolerance: int | float | None = None
    """The blamed rows that a load may have: a count, or below 1 a share. None for the gate's."""


def declare(items: Iterable[Any]) -> tuple[Declared, ...]:
    """Read texts, rules, or mappings of `rule`, `name`, `severity` and `tolerance`."""
    return tuple(map(_declared, items))


def _declared(item: Any) -> Declared:
    if isinstance(item, Declared):
        return item
    fields = item if isinstance(item, Mapping) else {"rule": item}
    for field in fields:
        if field not in _FIELDS:
            raise RuleError(
                f"A rule has the unknown field {field!r}.{nearest(str(field), _FIELDS)} "
                "Use rule, name, severity and tolerance, and quote a rule that holds a colon."
            )
    if not fields.get("rule"):
        raise RuleError("An entry has no rule. Add a line such as 'rule: unique(id)'.")
    rule = fields["rule"] if isinstance(fields["rule"], Rule) else Rule.parse(fields["rule"])
    if len({frozenset((p.left, p.right)) for p in rule.predicates}) < len(rule.predicates):
        raise RuleError(f"The rule {rule} compares the same values twice. Keep one comparison.")
    severity = str(fields.get("severity") or "fail").strip().lower()
    if severity not in ("fail", "warn"):
        raise RuleError(f"The rule {rule} has severity {severity!r}. Use fail or warn.")
    name = str(fields["name"]).replace("\xa0", " ") if fields.get("name") else None
    return Declared(rule, name, "warn" if severity == "warn" else "fail", _tolerance(rule, fields))


def _tolerance(rule: Rule, fields: Mapping[str, Any]) -> int | float | None:
    given = fields.get("tolerance")
    written = str(given).strip()
    if given is None or written in ("", "~", "null"):
        return None
    if found := _TOLERANCE.fullmatch(written):
        number, is_percent = Decimal(found[1]), bool(found[2])
        if is_percent and number < 100:
            return float(number / 100)
        if not is_percent and number == int(number):
            return int(number)
        if not is_percent and number < 1:
            return float(number)
    raise RuleError(
        f"The rule {rule} has tolerance {given!r}. "
        "Use a whole number of rows, or a share below the whole load, such as 0.01 or 1%."
    )


def read_rules_file(name: str | os.PathLike[str]) -> tuple[Declared, ...]:
    path = Path(name).expanduser()
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise UsageError(f"Cannot read {path} ({reason}); correct rules_file.") from None
    return read_rules(data, str(path))


def read_rules(data: bytes, origin: str) -> tuple[Declared, ...]:
    """Read a rules file: a list of entries, alone or under `rules:`."""
    if len(data) > MAX_FILE_BYTES:
        raise LimitError(f"{origin} is over {MAX_FILE_BYTES:,} bytes. Declare fewer rules.")
    try:
        entries = yaml.load(_decoded(data), _Loader)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise RuleError(f"{origin}, line {line}, is not UTF-8. Save the file as UTF-8.") from None
    except (yaml.YAMLError, RecursionError) as error:
        problem = " ".join(str(error).split())
        remedy = "Correct it there"
        if _BARE_COLON.search(data.replace(b"\0", b"")):
            remedy = "A rule that holds a colon needs double quotes around it"
        raise RuleError(f"{origin} is not valid YAML: {problem}. {remedy}.") from None
    if isinstance(entries, dict) and list(entries) == ["rules"]:
        entries = entries["rules"]
    if not isinstance(entries, list):
        raise RuleError(f"{origin} holds no list of rules. Start it with 'rules:', then '- rule:'.")
    declared = []
    for number, entry in enumerate(entries, 1):
        try:
            declared.append(_declared(entry))
        except RuleError as error:
            raise RuleError(f"{origin}, rule {number}: {error}") from None
    return tuple(declared)


class _Loader(yaml.BaseLoader):
    """Reads every value as text. A repeated key would silently lose a rule, so it is refused."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        mapping = super().construct_mapping(node, deep)
        if len(mapping) < len(node.value):
            raise yaml.YAMLError(f"the entry at line {node.start_mark.line + 1} repeats a key")
        return mapping

    def construct_scalar(self, node: Any) -> Any:
        # YAML takes the start of `!(t.a == s.a)` for a tag.
        text = super().construct_scalar(node)
        return f"{node.tag} {text}" if node.tag.startswith("!(") else text


def _decoded(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:  # UTF-16 with no mark: the first character is ASCII in any rules file.
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode("utf-8-sig")


def export_rules(items: Iterable[Mapping[str, Any]]) -> str:
    """Write a rules file. Candidates only warn, so that using it unedited raises no alarms."""
    entries = []
    for item in items:
        severity = "warn" if item.get("tier") == "candidate" or item.get("muted") else None
        fields = {**item, "rule": str(item["rule"])}
        fields["severity"] = severity or item.get("severity") or "fail"
        entries.append({key: fields[key] for key in _FIELDS if fields.get(key) not in (None, "")})
    return yaml.safe_dump({"rules": entries}, sort_keys=False, allow_unicode=True, width=1 << 20)
