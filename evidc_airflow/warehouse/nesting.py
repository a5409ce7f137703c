"""Nested fields, and the mere presence of other values, as columns that the database computes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
import sqlalchemy as sa

from evidc_airflow.core.checks.nulls import not_null
from evidc_airflow.core.rules import field_path
from evidc_airflow.core.settings import Settings
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.catalog import Relation
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects import Dialect
from evidc_airflow.warehouse.expressions import number, untyped
from evidc_airflow.warehouse.fields import SAMPLED_ROWS, choose_fields

_DECLARED = {c.TEXT: "text", c.REAL: "double precision", c.BOOLEAN: "boolean"}


def nested_columns(dialect: Dialect, relation: Relation) -> list[str]:
    forms, columns = dialect.json, relation.columns.values()
    return [each.name for each in columns if each.type is None and forms and forms.holds(each)]


def find_fields(
    dialect: Dialect, relations: Sequence[Relation], settings: Settings, known: Mapping[str, str]
) -> dict[str, pa.DataType]:
    def sample(name: str) -> Iterator[str | None]:
        assert dialect.json
        for relation in (each for each in relations if name in each.columns):
            stored = relation.table.c[name]
            query = sa.select(dialect.json.text(stored).label("document")).select_from(
                relation.table
            )
            for (texts,) in list(
                dialect.fetch(query.where(stored.is_not(None)).limit(number(SAMPLED_ROWS)))
            ):
                yield from Column(name, "text", c.TEXT).to_arrow(texts).to_pylist()

    fields = choose_fields(settings, nested_columns(dialect, relations[0]), known, sample)
    return {name: type_ for name, type_ in fields.items() if name not in relations[0].columns}


def with_computed(
    dialect: Dialect, relation: Relation, fields: Mapping[str, pa.DataType], settings: Settings
) -> Relation:
    """Each field follows its column. One that cannot be compared is read as true or NULL."""
    computed: dict[str, Expression] = {}
    columns, nested = {}, nested_columns(dialect, relation)
    for name, column in relation.columns.items():
        columns[name], stored = column, relation.table.c[name]
        if column.type is None and not_null(name) in settings.declared_rules:
            computed[name] = sa.case((stored.is_not(None), number(1)))
            columns[name] = Column(name, c.PRESENCE, c.INTEGER)
        for field in (field for field in fields if name in nested and field_path(field)[0] == name):
            computed[field] = _extracted(dialect, stored, field_path(field)[1], fields[field])
            is_flag = fields[field] == c.BOOLEAN
            decode = c.each(bool) if is_flag else column.decode
            columns[field] = Column(field, _DECLARED[fields[field]], fields[field], decode=decode)
    return replace(relation, columns=columns, computed=computed)


def _extracted(
    dialect: Dialect, stored: Expression, keys: Sequence[str], type_: pa.DataType
) -> Expression:
    """A value of another type reads as NULL, unless the field is text."""
    assert dialect.json
    text = dialect.json.field(stored, keys)
    if type_ == c.BOOLEAN:
        return sa.case((text == untyped("true"), sa.true()), (text == untyped("false"), sa.false()))
    return dialect.json.number(text) if type_ == c.REAL else text
