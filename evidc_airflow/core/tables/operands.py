"""Whether a rule fits a table, and what its constants mean in the table's types."""

from datetime import UTC, datetime, time
from decimal import Decimal
from typing import Any
from uuid import UUID

import pyarrow as pa

from evidc_airflow.core.rules import Cell, Constant, Rule, nearest
from evidc_airflow.core.tables.values import family, is_ordered
from evidc_airflow.errors import RuleError

_EXAMPLES = {
    "number": "a number without quotes",
    "moment": "a date such as '2026-01-31' or '2026-01-31 12:00:00'",
    "time": "a time such as '12:30:00'",
    "interval": "a duration such as '90 minutes'",
    "boolean": "true or false",
}


def check_fit(rule: Rule, schema: pa.Schema) -> None:
    for column in rule.columns:
        if column not in schema.names:
            raise RuleError(
                f'The rule {rule} names the column "{column}", which the table does not have.'
                f"{nearest(column, schema.names)} Correct or remove the rule."
            )
    for predicate in rule.predicates:
        kinds = [schema.field(cell.column).type for cell in predicate.cells]
        typed = [kind for kind in kinds if family(kind) != "null"]
        if any(family(kind) is None for kind in kinds):
            problem = f"values of type {' and '.join(map(str, kinds))}. Remove that predicate"
        elif len({family(kind) for kind in typed}) > 1:
            problem = f"{kinds[0]} with {kinds[1]}. Compare columns of one kind"
        elif predicate.operator not in ("=", "!=") and not all(map(is_ordered, typed)):
            problem = (
                f"{family(typed[0])} by order. Use = or !=, or give the column an ordered type"
            )
        elif isinstance(predicate.right, Cell) or not typed or _fits(predicate.right, typed[0]):
            continue
        else:
            example = _EXAMPLES.get(str(family(typed[0])), "text in single quotes")
            problem = f"{typed[0]} with {predicate.right}. Write {example}"
        raise RuleError(f"In the rule {rule}, {predicate.text} cannot compare {problem}.")


def _fits(constant: Constant, kind: pa.DataType) -> bool:
    try:
        pa.array([constant_value(constant, kind)])
    except (ValueError, OverflowError):
        return False
    return True


def constant_value(constant: Constant, kind: pa.DataType) -> Any:
    """The Python value of a constant beside a column. Moments are naive, in UTC."""
    value, name = constant.value, family(kind)
    if isinstance(value, str):
        if name == "text":
            return value
        if name == "bytes":
            return UUID(value).bytes if getattr(kind, "extension_name", "") else value.encode()
        if name == "moment":
            moment = datetime.fromisoformat(value)
            return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
        if name == "time":
            return time.fromisoformat(value)
        if name == "interval":
            import pandas as pd  # Slow to import, and needed for nothing else.

            return pd.Timedelta(value).to_pytimedelta()
    elif name == "number":
        if pa.types.is_floating(kind):  # As in SQL, 0.1 means the float that is written so.
            return pa.scalar(float(value), pa.float64()).cast(kind, safe=False).as_py()
        return int(value) if value == int(value) and abs(int(value)) < 2**63 else Decimal(value)
    elif name == "boolean" and value in (0, 1):
        return bool(value)
    raise ValueError(f"{constant} is no {name}")
