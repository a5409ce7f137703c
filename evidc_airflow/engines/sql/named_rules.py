"""For analysts: the queries of rules that are a name with arguments, such as `known(city)`.

A monitor keeps no text of its table, so most of these cannot list rows. They show what the rule
measures, load by load, with the latest load first.
"""

from collections.abc import Callable, Sequence
from typing import Any

import sqlalchemy as sa

from evidc_airflow.core.rules import Freshness, LearnedRule, Reference, Rule
from evidc_airflow.core.tables import family
from evidc_airflow.warehouse import columns as c
from evidc_airflow.warehouse.catalog import find_relation
from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.expressions import all_of, number
from evidc_airflow.warehouse.names import spelled
from evidc_airflow.warehouse.source import Source

_Query = tuple[str, sa.Select[Any]]
"""With a comment that says what it lists."""


def query_of(source: Source, rule: Rule) -> _Query:
    if isinstance(rule, Reference):
        return _unmatched(source, rule)
    if isinstance(rule, Freshness):
        newest = sa.func.max(_value(source, rule.columns[0])).label("newest")
        return "The newest value.", sa.select(newest).select_from(source.target.table)
    assert isinstance(rule, LearnedRule)
    return _QUERIES[rule.name](source, *rule.columns)


def _value(source: Source, name: str) -> Expression:
    return source.target.stored(name)


def _key(source: Source, name: str) -> Expression:
    """Told apart as the gate does, whatever the collation."""
    return source.dialect.syntax.as_read(source.target.columns[name], _value(source, name))


def _load(source: Source, cursor: str | None = None) -> dict[str, Expression]:
    if not (cursor := cursor or source.roles.cursor):
        return {}
    value = _value(source, cursor)
    if source.target.columns[cursor].type in (c.TIMESTAMP, c.INSTANT):
        is_text = source.dialect.has_loose_types
        value = sa.func.date(value) if is_text else sa.cast(value, sa.Date)
    return {"load_label": value}


def _counted(
    source: Source, by: dict[str, Expression], number_: Expression | None = None
) -> sa.Select[Any]:
    values = by | ({} if number_ is None else {"number": number_})
    labelled = [value.label(name) for name, value in values.items()] or [number(1).label("one")]
    rows = sa.select(*labelled).select_from(source.target.table).subquery("each_row")
    groups, count = [rows.c[name] for name in by], sa.func.count().label("row_count")
    query = sa.select(*groups, count).select_from(rows).group_by(*groups)
    if number_ is not None:
        query = query.add_columns(
            sa.func.min(rows.c.number).label("lowest"),
            sa.func.avg(rows.c.number).label("mean"),
            sa.func.max(rows.c.number).label("highest"),
        )
    latest = [rows.c.load_label.desc()] if "load_label" in by else []
    return query.order_by(*latest, count.desc())


def _loads(source: Source, cursor: str | None = None) -> _Query:
    return "The rows of each load.", _counted(source, _load(source, cursor))


def _values(source: Source, *names: str) -> _Query:
    values = {f"t_{name}": _key(source, name) for name in names}
    return "The rows of each value, in each load.", _counted(source, _load(source) | values)


def _newest_values(source: Source, name: str) -> _Query:
    _, query = _values(source, name)
    counts = query.order_by(None).subquery("each_load").c
    value, rows = counts[f"t_{name}"], sa.func.sum(counts.row_count).label("row_count")
    first = [sa.func.min(counts.load_label).label("first_load")] if _load(source) else []
    query = sa.select(value, rows, *first).group_by(value)
    return "Each value, the newest and rarest first.", query.order_by(*map(sa.desc, first), rows)


def _levels(source: Source, name: str, *keys: str) -> _Query:
    column, value = source.target.columns[name], _value(source, name)
    if family(column.type) == "text":
        what, value = "length", sa.func.length(value)
    elif family(column.type) == "number":
        what = "size"
    else:
        return _values(source, name, *keys)
    by = _load(source) | {f"t_{key}": _key(source, key) for key in keys}
    return f"The {what} of the values, in each load.", _counted(source, by, value)


def _copies(source: Source) -> _Query:
    names = [name for name in source.roles.names if name != source.roles.cursor]
    query = _counted(source, {f"t_{name}": _key(source, name) for name in names})
    return "Rows that are alike but for the cursor.", query.having(sa.func.count() > number(1))


def _types(source: Source, name: str) -> _Query:
    if not source.dialect.has_loose_types:
        return _values(source, name)
    by = _load(source) | {"stored_type": sa.func.typeof(_value(source, name))}
    return "The rows of each type, in each load.", _counted(source, by)


def _unmatched(source: Source, rule: Reference) -> _Query:
    other = find_relation(source.dialect, rule.table_name)

    def of(relation: Any, names: Sequence[str], alias: str) -> sa.Subquery:
        values = (relation.stored(name).label(f"t_{name}") for name in names)
        return sa.select(*values).select_from(relation.table).subquery(alias)

    shown = list(dict.fromkeys([*rule.columns, *source.roles.identity]))
    rows = of(source.target, shown, "t")
    keys = of(other, [spelled(name, other.columns) for name in rule.targets], "s")
    ours = list(rows.c)[: len(rule.columns)]
    same = all_of(mine == theirs for mine, theirs in zip(ours, keys.c, strict=True))
    lacking = [*(value.is_not(None) for value in ours), keys.c[0].is_(None)]
    query = sa.select(rows).outerjoin_from(rows, keys, same).where(*lacking)
    return "The rows whose value the other table lacks.", query


_QUERIES: dict[str, Callable[..., _Query]] = {
    **dict.fromkeys(("volume", "old_rows", "timely"), _loads),
    **dict.fromkeys(("known", "spelling", "form"), _newest_values),
    **dict.fromkeys(("varied", "segments", "related"), _values),
    **dict.fromkeys(("level", "in_range", "by_key"), _levels),
    "no_copies": _copies,
    "typed": _types,
}
