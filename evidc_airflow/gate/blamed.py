"""Every row that a review blames, whole, with the finding that it belongs to."""

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.settings import Settings
from evidc_airflow.gate.reporting import Reporter
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.completion import whole_rows


def blamed_table(reporter: Reporter, warehouse: sa.Engine, settings: Settings) -> pa.Table:
    """The table's columns, then the finding's number in `evidc_findings`, severity and rule."""
    findings, keys = reporter.findings, reporter.row_keys
    parts = {
        place: f.rows for place, f in enumerate(findings) if f.rows is not None and len(f.rows)
    }
    read = pa.concat_tables(
        parts.values() or [keys.schema.empty_table()], promote_options="permissive"
    )
    rows = whole_rows(read, warehouse, settings, keys.roles)
    finding_of = np.repeat(np.array(list(parts), np.int64), [len(part) for part in parts.values()])
    about = {
        "evidc_finding": pa.array(range(1, len(findings) + 1), c.INTEGER),
        "evidc_severity": pa.array([finding.severity for finding in findings], c.TEXT),
        "evidc_rule_id": pa.array([finding.rules[0].id for finding in findings], c.TEXT),
    }
    own = dict(zip(rows.column_names, rows.columns, strict=True))
    return pa.table(own | {name: values.take(finding_of) for name, values in about.items()})
