"""One column against another: which is larger."""

from collections.abc import Iterator

import numpy as np

from evidc_airflow.core.checks.check import Check, Facts, Measure, Metric
from evidc_airflow.core.checks.loads import Loads
from evidc_airflow.core.rules import Cell, Predicate, Rule
from evidc_airflow.core.tables.values import are_close
from evidc_airflow.core.tuning import MANY_VALUES, MIN_ROWS, NEARLY_HOLDS, SLIPS

_SCREENED_ROWS = 1000

OUT_OF_ORDER = Metric("out of order", "{1} is above {0} in {seen} of the rows", names_first=True)


class Comparison(Check):
    """`not(t.a > t.b)`."""

    kind, metrics = "comparisons", (OUT_OF_ORDER,)
    families = ("number", "moment", "time", "interval")

    def propose(self, past: Loads) -> Iterator[Rule]:
        rows = np.linspace(0, past.rows - 1, min(past.rows, _SCREENED_ROWS)).astype(int)
        others, found = np.random.default_rng(0).permutation(len(rows)), []
        for family in self.families:
            names = [
                name for name in past.names(family) if len(past.column(name).distinct) > MANY_VALUES
            ]
            numbers = np.array([past.column(name)[rows].numbers for name in names])
            known = ~np.isnan(numbers)
            for place, name in enumerate(names):
                filled = np.maximum((known & known[place]).sum(axis=1), 1)
                above = (numbers[place] > numbers).sum(axis=1) / filled
                # Where the two ranges hardly overlap, the order says nothing that they do not.
                by_chance = (numbers[place][others] > numbers).sum(axis=1) / filled
                by_chance[
                    (above > SLIPS) | (2 * filled < MIN_ROWS) | (np.arange(len(names)) == place)
                ] = 0
                for other in np.argsort(-by_chance, kind="stable")[:2].tolist():
                    if by_chance[other] >= NEARLY_HOLDS:
                        found.append((name, names[other]))
        return (Rule([Predicate.of(Cell("t", a), ">", Cell("t", b))]) for a, b in found)

    def measure(self, rule: Rule, facts: Facts, loads: Loads) -> Iterator[Measure]:
        lower, higher = (loads.column(name).numbers for name in self.subjects(rule))
        if (rows := lower < higher).any():
            rows &= ~are_close(lower, higher)
        yield Measure(OUT_OF_ORDER, rows, loads.filled(rule.columns))

    def subjects(self, rule: Rule) -> tuple[str, ...]:
        return tuple(cell.column for cell in rule.predicates[0].cells)

    def describe(self, rule: Rule) -> str:
        lower, higher = self.subjects(rule)
        return f"{higher} is seldom if ever above {lower}."
