"""Rules whose lists and bounds are learned, and so are kept in the monitor, not in their text."""

import re
from typing import Any

from evidc_airflow.core.rules.predicate import PLAIN_NAME, quoted
from evidc_airflow.core.rules.rule import Rule
from evidc_airflow.errors import RuleError

_WORDS = {
    "known": "Few rows have a {} that was never seen before.",
    "spelling": "No {} is a known one spelt in another way.",
    "varied": "No one value takes over {}.",
    "in_range": "{} stays near its usual range.",
    "no_copies": "No row is a copy of another.",
    "volume": "A load has about the usual number of rows.",
}
_TEXT = re.compile(
    rf'\s*({"|".join(_WORDS)})\s*\(\s*({PLAIN_NAME.pattern}|"(?:[^"]|"")*")?\s*\)\s*', re.IGNORECASE
)


class ProfileRule(Rule):
    """A rule on one column, or on the whole load. It has no predicates."""

    def __init__(self, name: str, column: str | None = None) -> None:
        self.name, self.column, self.predicates = name, column, ()
        self.columns = () if column is None else (column,)
        self._canonical = f"{name}({'' if column is None else quoted(column)})"

    @classmethod
    def read(cls, text: Any) -> Rule | None:
        """None if the text is of another form."""
        if not (found := isinstance(text, str) and _TEXT.fullmatch(text)):
            return None
        name, column = found[1].lower(), found[2]
        if (column is None) == ("{}" in _WORDS[name]):
            wanted = f"{name}({'' if column else 'column'})"
            raise RuleError(f"Cannot parse the rule {text!r}. Write it like {wanted}.")
        is_quoted = column is not None and column.startswith('"')
        return cls(name, column[1:-1].replace('""', '"') if is_quoted else column)

    def __str__(self) -> str:
        return self._canonical

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def is_on_one_row(self) -> bool:
        return True

    def describe(self) -> str:
        return _WORDS[self.name].format(self.column)

    def to_json(self) -> list[Any]:
        return [self._canonical]
