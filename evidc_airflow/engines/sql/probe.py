"""A join in a fixed order, which SQLAlchemy lacks."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from evidc_airflow.warehouse.dialects import dialect_named


class Probe(sa.Join):
    """A join that reads its left side once, and looks each row up in its right side."""

    inherit_cache = False


@compiles(Probe)
def _probe(join: Probe, compiler: SQLCompiler, **options: Any) -> str:
    options |= {"asfrom": False, "from_linter": None}
    left, right = (
        compiler.process(side, **options | {"asfrom": True}) for side in (join.left, join.right)
    )
    word = dialect_named(compiler.dialect.name).ordered_join
    return f"{left} {word} {right} ON {compiler.process(join.onclause, **options)}"  # type: ignore[arg-type]
