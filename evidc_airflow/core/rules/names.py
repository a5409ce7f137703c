"""Names of columns. A nested field is a column with a name like `details['tax']['rate']`."""

import re
from collections.abc import Iterable

PLAIN_NAME = re.compile(r"[^\W\d]\w*")
_KEY = re.compile(r"\['((?:[^']|'')*+)'\]")
_FIELD = re.compile(rf"(.+?)((?:{_KEY.pattern})++)", re.DOTALL)


def field_name(column: str, keys: Iterable[str]) -> str:
    return column + "".join("['" + key.replace("'", "''") + "']" for key in keys)


def field_path(name: str) -> tuple[str, tuple[str, ...]]:
    """The column that holds the field, and the keys that lead to it. A plain column has none."""
    if not (found := name.endswith("']") and _FIELD.fullmatch(name)):
        return name, ()
    return found[1], tuple(key.replace("''", "'") for key in _KEY.findall(found[2]))


def identifier(name: str) -> str:
    """The name as one word, in double quotes if it needs them."""
    return name if PLAIN_NAME.fullmatch(name) else '"' + name.replace('"', '""') + '"'


def quoted(name: str) -> str:
    """A column or a field, as a rule spells it."""
    column, keys = field_path(name)
    return field_name(identifier(column), keys)
