"""Rules whose lists and bounds are learned, and so are kept in the monitor, not in their text."""

import re
from collections.abc import Mapping
from typing import Any

from evidc_airflow.core.rules.rule import Rule
from evidc_airflow.core.rules.terms import PLAIN_NAME, quoted
from evidc_airflow.errors import RuleError

_WORDS = {
    "known": "Few values of {} were never seen before.",
    "spelling": "No value of {} is a known one spelt in another way.",
    "form": "Values of {} have a usual pattern of letters, digits and signs.",
    "typed": "Values of {} are of the column's type.",
    "varied": "No one value takes over {}.",
    "in_range": "{} stays near its usual range.",
    "related": "{} and {} go together.",
    "no_copies": "No row is a copy of another.",
    "volume": "A load has about the usual number of rows.",
}
_NAME = rf'{PLAIN_NAME.pattern}|"(?:[^"]|"")*"'
_TEXT = re.compile(
    rf"\s*({'|'.join(_WORDS)})\s*\(\s*(?:({_NAME})\s*(?:,\s*({_NAME})\s*)?)?\)\s*", re.IGNORECASE
)


class ProfileRule(Rule):
    """A rule on one or two columns, or on the whole load. It has no predicates."""

    def __init__(self, name: str, *columns: str) -> None:
        self.name, self.columns, self.predicates = name, tuple(sorted(columns)), ()
        self._canonical = f"{name}({', '.join(map(quoted, self.columns))})"

    @classmethod
    def read(cls, text: Any) -> Rule | None:
        """None if the text is of another form."""
        if not (found := isinstance(text, str) and _TEXT.fullmatch(text)):
            return None
        name, columns = found[1].lower(), list(filter(None, found.groups()[1:]))
        if len(set(columns)) != (wanted := _WORDS[name].count("{}")) or len(columns) > wanted:
            example = f"{name}({', '.join('ab'[:wanted])})"
            raise RuleError(f"Cannot parse the rule {text!r}. Write it like {example}.")
        return cls(name, *(c[1:-1].replace('""', '"') if c[0] == '"' else c for c in columns))

    def __str__(self) -> str:
        return self._canonical

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def is_on_one_row(self) -> bool:
        return True

    def renamed(self, mapping: Mapping[str, str]) -> Rule:
        return ProfileRule(self.name, *(mapping.get(column, column) for column in self.columns))

    def describe(self) -> str:
        return _WORDS[self.name].format(*self.columns)

    def to_json(self) -> list[Any]:
        return [self._canonical]
