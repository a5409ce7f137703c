"""Reading what Spark itself can: `spark:` tables and `parquet:` paths."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial, reduce
from operator import and_

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column as SparkColumn
from pyspark.sql import DataFrame, SparkSession, functions, types

from evidc_airflow.core.rules import field_path
from evidc_airflow.core.settings import SPARK_SOURCES, Settings
from evidc_airflow.core.tables import gaps
from evidc_airflow.core.tables.constants import marked
from evidc_airflow.engines import Request
from evidc_airflow.engines.spark import jobs
from evidc_airflow.engines.spark.jobs import Parcel
from evidc_airflow.engines.spark.origin import Origin
from evidc_airflow.engines.spark.spool import MAX_PARTS, SparkSpool, spooled
from evidc_airflow.errors import UsageError
from evidc_airflow.history.worker.spool import Batch
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.columns import Column
from evidc_airflow.warehouse.dialects.generic.json import NUMBER_PATTERN
from evidc_airflow.warehouse.fields import SAMPLED_ROWS, choose_fields
from evidc_airflow.warehouse.roles import ColumnRoles, check_staging, choose_columns
from evidc_airflow.warehouse.watermark import Watermark

_TYPES = {
    **dict.fromkeys(("byte", "short", "integer", "long"), c.INTEGER),
    **dict.fromkeys(("float", "double"), c.REAL),
    **dict.fromkeys(("string", "char", "varchar"), c.TEXT),
    "boolean": c.BOOLEAN,
    "binary": c.BYTES,
    "date": c.DATE,
    "timestamp": c.INSTANT,
    "timestamp_ntz": c.TIMESTAMP,
    "daytimeinterval": c.DURATION,
}
_NESTED_TYPES = ("struct", "map", "variant")


def open_table(session: SparkSession, request: Request) -> Origin:
    settings, watermark = request.settings, request.checked.watermark if request.checked else None
    with jobs.translated():
        target = _frame(session, settings.table)
        fields = _fields(target, settings, request.known_types)
        target = _with_fields(target, fields)
        columns = _described(target)
        roles = choose_columns(settings, columns, (), request.once_found)
        flagged = _flagged(session, target, settings, roles, fields)
    schema = pa.schema(_field(columns[name], target.schema[name]) for name in roles.names)
    cursor = columns.get(roles.cursor or "")
    is_flagged = bool(settings.where or settings.staging_table)
    if is_flagged or not (watermark and cursor and watermark.fits(cursor)):
        watermark = None
    return Origin(
        name=(None, settings.table.rstrip("/")),
        roles=roles,
        schema=schema,
        names_fresh=is_flagged or watermark is not None,
        parcels=jobs.mapped(flagged.coalesce(MAX_PARTS), partial(_read, schema, watermark)),
        next_watermark=partial(_highest, cursor, not settings.staging_table),
    )


def _frame(session: SparkSession, written: str) -> DataFrame:
    kind, _, name = written.partition(":")
    if f"{kind}:" not in SPARK_SOURCES or not name:
        raise UsageError(f'"{written}" names no Spark source; write spark:TABLE or parquet:PATH.')
    if kind == "parquet":  # Unless told to merge, Spark takes the columns of any one file.
        return session.read.parquet(name, mergeSchema=True)
    session.catalog.refreshTable(name)  # A running session remembers which files a table had.
    return session.table(name)


def _fields(
    frame: DataFrame, settings: Settings, known: Mapping[str, str]
) -> dict[str, pa.DataType]:
    def sample(name: str) -> list[str]:
        filled = frame.where(_cell(frame, name).isNotNull()).limit(SAMPLED_ROWS)
        return [row[0] for row in filled.select(functions.to_json(_cell(frame, name))).collect()]

    nested = [each.name for each in frame.schema if each.dataType.typeName() in _NESTED_TYPES]
    return choose_fields(settings, nested, known, sample)


def _with_fields(frame: DataFrame, fields: Mapping[str, pa.DataType]) -> DataFrame:
    cells = []
    for name, type_ in fields.items():
        column, keys = field_path(name)
        if column in frame.columns:
            path = "$" + "".join(f"['{key}']" for key in keys)
            text = functions.get_json_object(functions.to_json(_cell(frame, column)), path)
            if type_ == c.BOOLEAN:
                text = functions.when(text.isin("true", "false"), text == "true")
            elif type_ == c.REAL:
                text = functions.when(text.rlike(NUMBER_PATTERN), text.cast("double"))
            cells.append(text.alias(name))
    return frame.select("*", *cells) if cells else frame


def _described(frame: DataFrame) -> dict[str, Column]:
    def type_of(stored: types.DataType) -> pa.DataType | None:
        if isinstance(stored, types.DecimalType):
            return c.decimal_type(stored.precision, stored.scale)
        return _TYPES.get(stored.typeName())

    return {
        field.name: Column(field.name, field.dataType.simpleString(), type_of(field.dataType))
        for field in frame.schema
    }


def _field(column: Column, stored: types.StructField) -> pa.Field:
    field = pa.field(column.name, column.type)
    declared = stored.metadata.get("__CHAR_VARCHAR_TYPE_STRING", column.declared)
    if width := re.fullmatch(r"char\((\d+)\)", declared):
        return marked(field, "padded", int(width[1]))
    return marked(field, "single" if declared == "float" else None)


def _flagged(
    session: SparkSession,
    target: DataFrame,
    settings: Settings,
    roles: ColumnRoles,
    fields: Mapping[str, pa.DataType],
) -> DataFrame:
    """The columns to read, then whether the filter or the staging table names the row."""

    def read(frame: DataFrame, fresh: SparkColumn) -> DataFrame:
        cells = [
            (_cell(frame, name) if name in frame.columns else functions.lit(None))
            .cast(target.schema[name].dataType)
            .alias(f"c{place}")
            for place, name in enumerate(roles.names)
        ]
        return frame.select(*cells, functions.when(fresh, True).otherwise(False).alias("fresh"))

    named = (
        functions.expr(settings.where)
        if settings.where
        else functions.lit(bool(settings.staging_table))
    )
    if not settings.staging_table:
        return read(target, named)
    staging = _with_fields(_frame(session, settings.staging_table), fields).where(named)
    check_staging(settings, roles, staging.columns)
    kept = target
    if settings.merge:
        same_key = (_cell(target, name).eqNullSafe(_cell(staging, name)) for name in roles.key)
        kept = target.join(staging, reduce(and_, same_key), "left_anti")
    return read(kept, functions.lit(False)).union(read(staging, functions.lit(True)))


def _cell(frame: DataFrame, name: str) -> SparkColumn:
    return frame["`" + name.replace("`", "``") + "`"]


def _read(
    schema: pa.Schema, watermark: Watermark | None, _: int, batches: Iterator[pa.RecordBatch]
) -> Iterator[Parcel]:
    def parted() -> Iterator[tuple[bool, pa.Table]]:
        for batch in batches:
            *values, flags = batch.columns
            rows = pa.table(values, schema.names).cast(schema)
            fresh = flags.to_numpy(zero_copy_only=False)
            if watermark:  # Compared here, where no time zone or collation has a say.
                cursor = rows[watermark.column]
                fresh = gaps(pa.array([watermark.value], cursor.type), cursor) == 2
            for flag in np.unique(fresh).tolist():
                yield flag, rows.filter(fresh == flag) if fresh.any() else rows

    return spooled(parted(), schema.names)


def _highest(cursor: Column | None, with_fresh: bool, spool: SparkSpool) -> Watermark | None:
    if cursor is None or cursor.type == c.DURATION:
        return None

    def top(values: Iterable[pa.Scalar]) -> pa.Scalar:
        return pc.max(pa.array(list(values), cursor.type))

    def of_part(batches: Iterable[Batch]) -> pa.Scalar:
        return top(pc.max(b.rows[cursor.name]) for b in batches if with_fresh or not b.fresh)

    try:
        return Watermark.of(cursor, top(spool.each(of_part)).as_py())
    except OverflowError:  # a year that Python lacks
        return None
