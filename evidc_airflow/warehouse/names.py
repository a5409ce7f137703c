"""Names as users write them."""

import re
from collections.abc import Collection

from sqlalchemy.sql import quoted_name

_PART = r'"(?:[^"]|"")+"|`(?:[^`]|``)+`|[^."`]+'


def split_name(written: str) -> list[str]:
    """The parts between the dots, or none if SQL could not read it. `db..table` has three."""
    if not re.fullmatch(rf"(?:{_PART})(?:\.\.?(?:{_PART}))*", written):
        return []
    return [_unquoted(part) for part in re.findall(rf"{_PART}|(?<=\.)(?=\.)", written)]


def is_quoted(part: str) -> bool:
    return bool(getattr(part, "quote", False))


def spelled(written: str, stored: Collection[str]) -> str:
    """The stored name that is meant: the same one, or the only one that differs in case alone."""
    alike = [name for name in stored if name.casefold() == written.casefold()]
    return str(alike[0]) if len(alike) == 1 else written


def _unquoted(part: str) -> str:
    if not part.startswith(('"', "`")):
        return part
    return quoted_name(part[1:-1].replace(part[0] * 2, part[0]), True)
