"""A run's new rows, in the order of their loads, and what the old rows say about them."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate

from evidc_airflow.core.checks import Context, Loads
from evidc_airflow.core.checks.lookups import Lookups
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.blame import Guilt, blame, is_blamed
from evidc_airflow.core.judge.loads.cutting import Cut
from evidc_airflow.core.load import Batches, Load
from evidc_airflow.core.load.matches import Match
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.settings import Settings


class RunRows:
    def __init__(
        self,
        load: Load,
        cut: Cut,
        settings: Settings,
        waivers: Mapping[str, Sequence[int]],
        lookups: Lookups | None,
    ) -> None:
        self.load, self.cut, self.settings, self._waivers = load, cut, settings, waivers
        is_sorted = bool((cut.order[1:] > cut.order[:-1]).all())
        self.table = load.delta if is_sorted else load.delta.take(cut.order)
        self.encoded, self.count = EncodedRows(self.table), len(self.table)
        context = Context(settings, load.rows, lookups, self._conflicts, self._count_old)
        self.loads = Loads(self.encoded, [0, *accumulate(p.rows for p in cut.parts)], context)

    def partners(self, rules: Iterable[Rule]) -> Batches:
        waived = {rule: self._waivers.get(rule.id, ()) for rule in rules if not rule.is_on_one_row}
        return self.load.partners(waived) if waived and self.count else list

    def blame(self, rules: Sequence[Rule], history: Batches) -> dict[Rule, Guilt]:
        return blame(rules, self.encoded, history, self._waivers)

    def _count_old(self, matches: Sequence[Match]) -> list[Array]:
        return [counts[self.cut.order] for counts in self.load.count_matches(matches)]

    def _conflicts(self, rule: Rule, rows: EncodedRows, with_old_rows: bool) -> Array:
        history = self.partners([rule]) if with_old_rows else list
        return is_blamed(rule, rows, history, self._waivers)
