"""The base of rules that are a name with arguments, and have no predicates."""

from collections.abc import Iterable
from typing import Any

from evidc_airflow.core.rules.rule import Rule


class NamedRule(Rule):
    def __init__(self, columns: Iterable[str], text: str, canonical: str) -> None:
        """Rules are equal, and have the same id, where `canonical` is the same."""
        self.columns, self.predicates = tuple(columns), ()
        self._text, self._canonical = text, canonical

    def __str__(self) -> str:
        return self._text

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def is_on_one_row(self) -> bool:
        return True

    def to_json(self) -> list[Any]:
        return [self._text]
