"""What a review asks about a table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol

import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.maintenance import Maintenance, Search
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.search.witnesses import Witnesses

Batches = Callable[[], Iterable[pa.Table]]
SAMPLE_ROWS = 50_000


class Load(Protocol):
    """One consistent view of a table: its new rows, and the history that was checked before."""

    schema: pa.Schema
    is_indexed: bool
    """Whether `search` reads only old rows that match new ones, and so is cheap to repeat."""

    @property
    def renamed(self) -> Mapping[str, str]:
        """Columns that have gone, and the new ones that hold their values in the checked rows."""

    def search(self, search: Search | None) -> Maintenance | None:
        """Maintain the rules over every pair with a new row. Of the rest, it comes first."""

    @property
    def delta(self) -> pa.Table: ...

    @property
    def rows(self) -> int:
        """History and delta together."""

    @property
    def shrunk(self) -> bool:
        """Whether a row that was checked before has gone or changed."""

    def discover(self, space: Space, bound: int | None) -> Array:
        """The minimal rules of history and delta together."""

    def verify(self, run: Maintenance, holding: Array) -> None:
        """Repair the rules until they hold on the whole table. `holding` are known to."""

    def located(self, found: Witnesses) -> Witnesses:
        """This run's witnesses, with all that `surviving` will need to know of them."""

    def surviving(self, witnesses: Witnesses) -> Witnesses:
        """Those whose rows are certainly still in the table."""

    def sample(self, size: int) -> pa.Table:
        """All rows if there are at most `size`, otherwise about that many, at random."""

    def recent(self, column: str, since: pa.Scalar, size: int) -> tuple[pa.Table, float]:
        """Like `sample`, of the rows from that value on; and how many rows each stands for."""

    def hashed_sample(self, size: int) -> pa.Table:
        """The same with text as hashes, and only the table's own columns. A cache can give it."""

    def partners(self, rules: Mapping[Rule, Sequence[int]]) -> Batches:
        """Old rows, the same on every call, among which each new row finds a conflict with each
        rule if it has one. Each rule comes with its waived `value_hashes`: old rows that have one
        of those do not count."""

    def offenders(self, rule: Rule, with_delta: bool) -> pa.Table:
        """Rows of the history, or of the whole table, including all that break the rule there."""

    def count_matches(self, matches: Sequence[Match]) -> list[Array]:
        """For each match, how many old rows match each row of the delta."""

    def count_ranges(self, column: str, bounds: pa.Array) -> Array:
        """How many of the table's rows lie from each bound to below the next."""
