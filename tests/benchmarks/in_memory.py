"""A table in memory and its monitor. Each step gives a new one, so that trials leave no trace."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from evidc_airflow.core.judge import Orders, Outcome, RuleSet, review
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables import fingerprints


@dataclass(frozen=True)
class Monitored:
    settings: Settings
    table: pa.Table
    rule_set: RuleSet = field(default_factory=RuleSet)
    outcome: Outcome | None = None

    @classmethod
    def baseline(cls, rows, cursor=None, **settings):
        columns = tuple(name for name in rows.column_names if name != cursor)
        settings = Settings(table="t", columns=columns, cursor=cursor, **settings)
        return cls(settings, rows.schema.empty_table()).appended(rows)

    @property
    def has_failed(self):
        return self.outcome.status in ("failed", "accepted")

    def appended(self, rows, accept="repair"):
        return self._reviewed(self.table, rows, False, accept)

    def replaced(self, rows, accept="repair"):
        old, is_old = Counter(fingerprints(self.table).tolist()), []
        for row in fingerprints(rows).tolist():
            is_old.append(old[row] > 0)
            old[row] -= 1
        is_old = np.array(is_old, np.bool_)
        kept = rows.filter(is_old)
        return self._reviewed(kept, rows.filter(~is_old), len(kept) < len(self.table), accept)

    def _reviewed(self, history, delta, shrunk, accept):
        load = StreamedLoad(history.schema, delta, [history].copy, shrunk)
        outcome = review(self.rule_set, load, self.settings, Orders(accept=accept))
        table = pa.concat_tables([history, delta]).combine_chunks()
        return replace(self, table=table, rule_set=outcome.rule_set, outcome=outcome)
