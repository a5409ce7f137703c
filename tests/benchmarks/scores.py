"""What a gate made of one table's loads, untouched and with faults put in."""

from collections import defaultdict
from dataclasses import dataclass, field, replace


@dataclass
class Draw:
    """One fault in one place."""

    columns: tuple
    segment: tuple | None
    """A column and its value."""
    failures: list
    """The findings that fail."""

    @classmethod
    def of(cls, outcome, columns, segment=None):
        failures = [without_rows(f) for f in outcome.findings if f.severity == "fail"]
        return cls(columns, segment, failures if outcome.status == "failed" else [])

    @property
    def is_caught(self):
        return bool(self.failures)

    @property
    def names_column(self):
        return self.failures[0].column in self.columns

    @property
    def names_segment(self):
        named = self.failures[0].segment or ""
        return all(str(part) in named for part in self.segment)


@dataclass
class Score:
    runs: int
    alarms: list = field(default_factory=list)
    """The load and the first finding of each."""
    draws: dict = field(default_factory=lambda: defaultdict(list))
    """By fault."""


def without_rows(finding):
    return replace(finding, pairs=(), rows=None)
