"""A default baseline of a large table, on the local and the SQL engine.

It has EVIDC_BENCHMARK_ROWS rows (50 million by default), and takes about 20 GB of temporary disk.
"""

import os
import tempfile

import sqlalchemy as sa

from evidc_airflow import gate
from evidc_airflow.core import Rule
from tests.benchmarks.measure import in_own_process, seconds, times
from tests.benchmarks.scale import TRUE_RULES, append, one_run, tax_slices
from tests.benchmarks.size import sized

ROWS = sized(int(os.environ.get("EVIDC_BENCHMARK_ROWS", 50_000_000)), 20_000)


def run():
    lines, local = [], None
    with tempfile.TemporaryDirectory() as folder:
        append(folder, tax_slices(0, ROWS))
        audit = sa.create_engine(f"sqlite:///{folder}/audit.db")
        for engine in ("local", "sql"):
            took, peak, summary, _ = in_own_process(one_run, folder, engine)
            texts = (row["rule"] for row in gate.current_rules(audit, engine, None))
            rules = {Rule.parse(text) for text in texts}
            rules = {rule for rule in rules if rule.predicates and rule.is_plain}
            local = local or (took, rules)
            assert summary["status"] == "baseline" and summary["table_rows"] == ROWS
            assert set(map(Rule.parse, TRUE_RULES)) <= rules == local[1]
            read = f"{summary['rows_read']:,}"
            lines.append(
                [engine, len(rules), seconds(took), times(took / local[0]), f"{peak:,} MB", read]
            )
        audit.dispose()
    header = ["engine", "pair rules", "time", "of local", "peak memory", "rows read"]
    yield f"A baseline of {ROWS:,} rows", header, lines
