"""The backtest: a table's history replayed load by load, writing nothing."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from evidc_airflow.core import progress
from evidc_airflow.core.judge import RuleSet, Surroundings, replay
from evidc_airflow.core.rules import Freshness
from evidc_airflow.core.settings import CHOICES, SPARK_SOURCES, Settings
from evidc_airflow.errors import LimitError, UsageError
from evidc_airflow.gate.records import now
from evidc_airflow.gate.reporting import Reporter
from evidc_airflow.gate.row_keys import RowKeys, text_of
from evidc_airflow.warehouse.lookups import WarehouseLookups
from evidc_airflow.warehouse.source import Source, open_source

MAX_BYTES = 8 << 30


def backtest(
    settings: Settings, *, warehouse: sa.Engine, loads: int = 20, baseline: float = 0.5
) -> Iterator[dict[str, Any]]:
    """Report on the baseline (load 0), then on each load. A load that fails is then accepted.

    `baseline` is a share of the rows, or a count. Rows with one cursor value stay together, so
    there may be fewer loads than asked for. `where` limits the rows that are replayed.
    """
    if (name := settings.cursor) is None:
        raise UsageError("A backtest replays rows in the order of a cursor; set cursor.")
    if settings.table.startswith(SPARK_SOURCES):
        raise UsageError("A backtest cannot read through Spark; name a table of the warehouse.")
    if loads < 1 or not 0 < baseline < float("inf"):
        raise UsageError("A backtest needs a baseline above 0 and at least one load; raise them.")
    settings = settings.with_rules_read().without_staging()
    with open_source(warehouse, settings, None) as source:
        table = _read(source).sort_by(name)
    cursor = table[name]
    cuts = _cuts(cursor, loads, baseline)
    row_keys = RowKeys(source.roles, source.schema, settings.sample_columns)
    resolved = source.roles.resolved(settings)
    # How fresh the table was at each of those loads is not known.
    resolved = replace(
        resolved, rules=[d for d in resolved.declared if not isinstance(d.rule, Freshness)]
    )
    around = Surroundings(
        lookups=WarehouseLookups(warehouse, resolved, now()), name_row=row_keys.key
    )
    dial = CHOICES["sensitivity"]
    replays = [replay(table, cuts, replace(resolved, sensitivity=name), around) for name in dial]  # type: ignore[arg-type]
    outcomes = (dict(zip(dial, each, strict=True)) for each in zip(*replays, strict=True))

    def reports() -> Iterator[dict[str, Any]]:
        before = RuleSet()
        for load, (outcome, start, end) in enumerate(zip(outcomes, [0, *cuts], cuts, strict=False)):
            by_sensitivity = {name: each.status for name, each in outcome.items()}
            chosen = outcome[settings.sensitivity]
            progress.report("Replaying loads", load, len(cuts) - 1)
            yield {
                "load": load,
                "first": text_of(cursor[start].as_py()),
                "last": text_of(cursor[end - 1].as_py()),
                "status": chosen.status,
                "by_sensitivity": by_sensitivity,
                "delta_rows": end - start,
                "rules": len(chosen.rule_set.entries),
                "invalidated": chosen.invalidated,
                "repaired": chosen.repaired,
                "blamed_rows": chosen.blamed_rows,
                "findings": Reporter(chosen, before, row_keys).reports(),
            }
            before = chosen.rule_set

    return reports()


def _read(source: Source) -> pa.Table:
    query, tables, size = source.select(source.target), [source.schema.empty_table()], 0
    if source.is_fresh is not None:
        query = query.where(source.is_fresh)
    for rows in source.read(query, source.columns):
        tables.append(rows)
        progress.report("Reading rows", sum(map(len, tables)))
        if (size := size + rows.nbytes) > MAX_BYTES:
            raise LimitError(
                f"A backtest holds the table in memory, and this one is over {MAX_BYTES >> 30} GB; "
                "replay a part of it with where."
            )
    return pa.concat_tables(tables)


def _cuts(cursor: pa.ChunkedArray, loads: int, baseline: float) -> list[int]:
    """Where the baseline and each load end, moved to the nearest change of the cursor's value."""
    rows = len(cursor)
    before, after = cursor[: max(rows - 1, 0)], cursor[1:]
    differs = pc.not_equal(before, after).fill_null(pc.is_valid(before))
    changes = np.flatnonzero(differs.to_numpy()) + 1
    first = baseline * rows if baseline < 1 else baseline
    if not len(changes) or first >= rows:
        raise UsageError(
            f"The baseline would take all {rows:,} rows; lower baseline, or set a cursor "
            "with more values."
        )

    def nearest(places: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        return np.asarray(allowed[np.searchsorted((allowed[:-1] + allowed[1:]) / 2, places)])

    start = int(nearest(np.array([first]), changes)[0])
    wanted = np.linspace(start, rows, min(loads, rows) + 1)
    return sorted(set(nearest(wanted, np.append(changes, rows)).tolist()))
