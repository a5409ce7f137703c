"""What every check provides. A check only measures: the judge holds the limits and the past."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.jit import Array
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import Rule

Facts = Mapping[str, Any]
"""What a rule has learned, as JSON: hashes and numbers, but no text of the table."""
Segment = tuple[str, int]
"""A column, and the hash of one of its values."""


@dataclass(frozen=True)
class Metric:
    """A number that a load has: the mean of a number that each of its rows has."""

    name: str
    words: str
    """What a load showed. `{0}` and `{1}` are the rule's columns, and `{seen}` is the number."""
    scale: Literal["share", "log", "plain"] = "share"
    sides: Literal["up", "down", "both"] = "up"
    is_make_up: bool = False
    """It describes a whole load, and so says nothing of late or changed rows."""
    by_segment: bool = False
    names_first: bool = False
    """Whether the first rows that ever count are worth a warning."""
    counts_rows: bool = False
    """It is the logarithm of a load's size."""


class Measure(NamedTuple):
    metric: Metric
    numbers: Array
    """For each row. For a share, whether it counts."""
    counted: Array | None = None
    """The rows that the mean is of, if not all."""
    wrong: Array | None = None
    """Rows that are most likely errors, which even a passing run names."""
    blamed: Array | None = None
    """If they are not just the rows that count in the share."""
    segment: Segment | None = None


class Check:
    kind: ClassVar[str]
    metrics: ClassVar[tuple[Metric, ...]]
    """Where several fail, the first says best what is wrong."""
    needs_warm_up: ClassVar[bool] = False
    """Whether the first loads count only because nothing is known yet."""
    counts_repeats: ClassVar[bool] = False
    is_one_for_each_column: ClassVar[bool] = False
    """Whether a further rule on columns that have one would only add false alarms."""
    blames_by_old_rows: ClassVar[bool] = False
    """Whether one wrong old row can get any number of new ones blamed."""
    families: ClassVar[tuple[str, ...]] = ()
    """The types that it can measure, if not all."""

    def propose(self, past: Loads) -> Iterator[Rule]:
        raise NotImplementedError

    def start(self, rule: Rule, past: Loads) -> Facts:
        """What the rule knows before the first of these loads."""
        return {}

    def matches(self, rule: Rule, facts: Facts) -> list[Match]:
        """What `measure` will ask of the old rows, so that one pass can serve all rules."""
        return []

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        """Each load is measured as if those before it had been learned."""
        raise NotImplementedError

    def learn(self, rule: Rule, facts: Facts, loads: Loads, accepted: bool) -> Facts:
        return facts

    def describe(self, rule: Rule) -> str:
        return rule.describe()

    def subjects(self, rule: Rule) -> tuple[str, ...]:
        """What a metric's words name."""
        return rule.columns
