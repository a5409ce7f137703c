"""For analysts: a query that lists the pairs of rows that break a rule."""

from collections.abc import Mapping, Sequence

import sqlalchemy as sa

from evidc_airflow.core.checks import Facts
from evidc_airflow.core.checks.ranges import as_declared
from evidc_airflow.core.rules import Cell, Declared, LearnedRule, Rule
from evidc_airflow.core.rules.named import NamedRule
from evidc_airflow.core.settings import Settings
from evidc_airflow.core.tables.operands import check_fit
from evidc_airflow.engines.sql.checks import may_match_itself
from evidc_airflow.engines.sql.named_rules import query_of
from evidc_airflow.errors import UsageError
from evidc_airflow.warehouse.columns import Column, Expression
from evidc_airflow.warehouse.dialects.generic.predicates import NotInSQL
from evidc_airflow.warehouse.dialects.generic.syntax import Syntax
from evidc_airflow.warehouse.expressions import all_of, any_of
from evidc_airflow.warehouse.source import Source, open_source


def violation_queries(
    warehouse: sa.Engine,
    table: str,
    rules: Sequence[Rule],
    cursor: str | None = None,
    learned: Mapping[Rule, Facts] | None = None,
) -> list[str]:
    """For each rule, a query with one row for each ordered pair that breaks it.

    It selects `t_<column>` and `s_<column>` for the rule's columns and for what names a row: the
    primary key, or else the row's address, or else every column. A rule that has no query
    gets a comment that says why, or an error if it is the only one.
    """
    settings = Settings(table=table, cursor=cursor, rules=tuple(map(Declared, rules)))
    with open_source(warehouse, settings, None) as source:
        rules = source.settings.declared_rules  # with the table's spelling of the columns
        for rule in rules:
            check_fit(rule, source.schema)
        rules = [_with_bounds(rule, source, (learned or {}).get(rule)) for rule in rules]
        return [_text(source, rule, len(rules) == 1) for rule in rules]


def _with_bounds(rule: Rule, source: Source, facts: Facts | None) -> Rule:
    if not (facts and isinstance(rule, LearnedRule) and rule.name == "in_range"):
        return rule
    (name,) = rule.columns
    return as_declared(name, source.schema.field(name).type, facts) or rule


def _text(source: Source, rule: Rule, is_only: bool) -> str:
    syntax = source.dialect.syntax
    if isinstance(rule, NamedRule):
        comment, query = query_of(source, rule)
        return f"-- {comment}\n{source.dialect.render(query)}"
    try:
        text = source.dialect.render(_query(source, syntax, rule))
    except NotInSQL as what:
        reason = f"the database cannot compute {what} exactly"
        if is_only:
            raise UsageError(f"{rule} has no query, as {reason}; use evidc rows.") from None
        return f"-- No query, as {reason}. Its rows are in evidc_violations"
    caveats = dict.fromkeys(filter(None, map(syntax.caveat, rule.predicates)))
    return "".join(f"-- {caveat}\n" for caveat in caveats) + text


def _query(source: Source, syntax: Syntax, rule: Rule) -> sa.Select[tuple[object, ...]]:
    roles, columns = source.roles, source.target.columns
    identity = roles.identity
    shown = list(dict.fromkeys([*(identity or roles.names), *rule.columns]))
    table: sa.FromClause = source.target.table
    stored = source.target.stored
    cells = [
        stored(name).label(name) if name in source.target.computed else stored(name)
        for name in shown
    ]
    needs_identity = not rule.is_on_one_row and may_match_itself(rule.predicates)
    if needs_identity and not identity:
        # Sorted, because a database may number the rows once for `t` and once for `s`.
        order = [syntax.key(columns[name], stored(name)) for name in shown]
        place = sa.func.row_number().over(order_by=order).label("evidc_row")
        table = sa.select(*cells, place).cte("numbered")
        identity = (place.name,)
    elif not source.target.computed.keys().isdisjoint(shown):
        table = sa.select(*cells).cte("with_fields")

    named = {cell.row for predicate in rule.predicates for cell in predicate.cells}
    rows = {row: table.alias(row) for row in "ts" if row in named}

    def cell(cell: Cell) -> tuple[Column, Expression]:
        return columns[cell.column], rows[cell.row].c[cell.column]

    conditions = [syntax.holds(predicate, cell) for predicate in rule.predicates]
    if needs_identity:
        conditions.append(any_of(rows["t"].c[name] != rows["s"].c[name] for name in identity))
    selected = [
        alias.c[name].label(f"{row}_{name}") for row, alias in rows.items() for name in shown
    ]
    if rule.is_on_one_row:
        return sa.select(*selected).where(*conditions)
    return sa.select(*selected).select_from(rows["t"].join(rows["s"], all_of(conditions)))
