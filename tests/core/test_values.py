"""Values compare exactly, whatever their type."""

import subprocess
import sys
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from math import inf, nan
from uuid import UUID

import pandas as pd
import pyarrow as pa
import pytest

from evidc_airflow.core import Rule, discover, maintain, violations
from evidc_airflow.core.tables import fingerprints
from evidc_airflow.errors import RuleError, UsageError

NOON = datetime(2026, 1, 31, 12)
ASCENDING = {
    "integer": pa.array([-(2**63), 2**53, 2**53 + 1, 2**63 - 1]),
    "unsigned": pa.array([0, 2**63 - 1, 2**63, 2**64 - 1], pa.uint64()),
    "float": pa.array([-inf, -1e-300, 0.0, 5e-324, inf]),
    "float32": pa.array([-1.5, 0.1, 7], pa.float32()),
    "decimal": pa.array([Decimal("-0.01"), Decimal("0.10"), Decimal("0.11")]),
    "decimal38": pa.array([-(10**37), 1, 10**37, 10**37 + 1], pa.decimal128(38, 0)),
    "decimal76": pa.array([-1, 10**70, 10**70 + 1], pa.decimal256(76, 0)),
    "date": pa.array([date(1, 1, 1), date(2026, 1, 1), date(9999, 12, 31)]),
    "time": pa.array([time(0), time(0, 0, 0, 1), time(23)]),
    "nanoseconds": pa.array([10**18, 10**18 + 1], pa.timestamp("ns", "Asia/Tokyo")),
    "interval": pa.array([timedelta(-1), timedelta(microseconds=1), timedelta(1)]),
}
DISTINCT = {
    "text": pa.array(["a", "A", "a ", "", "á"]),
    "bytes": pa.array([b"", b"\0", b"\0\0"]),
    "boolean": pa.array([True, False]),
    "uuid": pa.array([UUID(int=n).bytes for n in (1, 2)], pa.uuid()),
    "dictionary": pa.array(["x", "y"]).dictionary_encode(),
}


def pairs(rule, table):
    return [tuple(pair) for pair in violations(rule, table).values.tolist()]


def with_null(values):
    return pa.table({"x": pa.concat_arrays([values, pa.nulls(1, values.type)])})


@pytest.mark.parametrize("kind", ASCENDING)
def test_ordered_types(kind):
    table, count = with_null(ASCENDING[kind]), len(ASCENDING[kind])
    assert pairs("not(t.x < s.x)", table) == [
        (t, s) for t in range(count) for s in range(t + 1, count)
    ]
    numbered = table.append_column("n", [range(count + 1)])
    rules = ["unique(x)", "od(n -> x)"]
    for cut in range(count):
        assert not maintain(rules, numbered[:cut], numbered[cut:]).invalidated
        assert not maintain(rules, numbered[cut:], numbered[:cut]).invalidated
        assert maintain(rules, numbered, numbered[cut : cut + 1]).invalidated == {
            Rule.parse(rules[0])
        }
    assert len(set(fingerprints(table))) == count + 1


@pytest.mark.parametrize("kind", DISTINCT)
def test_unordered_types(kind):
    table = with_null(DISTINCT[kind])
    assert discover(table) == {Rule.parse("unique(x)")}
    assert maintain(["unique(x)"], table, table[1:2]).invalidated
    assert len(set(fingerprints(table))) == len(table)
    with pytest.raises(RuleError, match="by order"):
        violations("not(t.x < s.x)", table)


def test_nan_and_nat_are_null_and_zero_has_no_sign():
    frame = pd.DataFrame(
        {"x": [nan, nan, 0.0, -0.0], "at": pd.to_datetime([None, None, NOON, None])}
    )
    for table in (frame, pa.table({"x": [nan, nan, 0.0, -0.0]})):
        assert pairs("unique(x)", table) == [(2, 3), (3, 2)]
        assert pairs("not(t.x != s.x)", table) == []
    assert pairs("not(t.at <= s.at)", frame) == []


def test_pandas_objects_and_nullable_integers():
    frame = pd.DataFrame(
        {
            "big": pd.array([2**53, 2**53 + 1, None], "Int64"),
            "huge": [10**30 + 1, 10**30, None],
            "mixed": [1, "1", b"1"],
            "id": [UUID(int=1), UUID(int=2), UUID(int=1)],
        },
        index=[7, 7, 3],
    )
    assert pairs("not(t.big < s.big and t.huge > s.huge)", frame) == [(0, 1)]
    assert pairs("unique(mixed)", frame) == []
    assert pairs("unique(id)", frame) == [(0, 2), (2, 0)]


def test_history_and_delta_may_differ_in_width_but_not_in_kind():
    history = pa.table({"x": [2**53 + 1, 3]})
    assert not maintain(["unique(x)"], history, pa.table({"x": [float(2**53), 3.5]})).invalidated
    assert maintain(["unique(x)"], history, pa.table({"x": [Decimal("3.00")]})).invalidated
    with pytest.raises(UsageError, match="int64 in history and string in delta"):
        maintain([], history, pa.table({"x": ["3"]}))
    with pytest.raises(UsageError, match="Only one of history and delta"):
        maintain([], history, pa.table({"y": [3]}))


@pytest.mark.parametrize("later", [[1, 2, 2], ["a", "b", "b"]])
@pytest.mark.parametrize("blank", [None, nan])
def test_a_column_that_pandas_could_not_type_at_first(later, blank):
    history = pd.DataFrame({"n": [1, 2], "x": [blank, blank]})
    delta = pd.DataFrame({"n": [3, 4, 5], "x": later})
    whole = pd.DataFrame({"n": [1, 2, 3, 4, 5], "x": [None, None, *later]})
    assert maintain(discover(history), history, delta).rules == discover(whole)
    assert maintain(discover(delta), delta, history).rules == discover(whole)


@pytest.mark.parametrize(
    ("values", "predicate"),
    [
        (pa.array([2**53, 2**53 + 1]), "= 9007199254740993"),
        (pa.array([2, 3]), "> 2.5"),
        (pa.array([0.2, 0.1]), "= 0.1"),
        (pa.array([0.2, 0.1], pa.float32()), "= 0.1"),
        (pa.array([Decimal("1.01"), Decimal("1.10")]), "= 1.1"),
        (pa.array([0, 1]), "= true"),
        (pa.array([True, False]), "= false"),
        (pa.array(["its", "it's"]), "= 'it''s'"),
        (pa.array([date(2026, 1, 31), date(2026, 2, 1)]), "> '2026-01-31'"),
        (pa.array([NOON, NOON + timedelta(microseconds=1)]), "> '2026-01-31 12:00'"),
        (
            pa.array([NOON.replace(tzinfo=UTC), NOON.replace(tzinfo=timezone(timedelta(hours=2)))]),
            "= '2026-01-31T11:00+01:00'",
        ),
        (pa.array([time(9), time(13)]), ">= '12:30:00'"),
        (pa.array([timedelta(hours=1), timedelta(hours=2)]), "> '90 minutes'"),
        (DISTINCT["uuid"], f"= '{UUID(int=2)}'"),
    ],
)
def test_constants_take_the_type_of_their_column(values, predicate):
    assert pairs(f"not(t.x {predicate})", with_null(values)) == [(1, 1)]


def test_categorical_numbers_get_no_order_predicates():
    table = pa.table({"code": [1, 2, 3, 3], "rank": [1, 2, 3, 4], "nested": [[1]] * 4})
    assert Rule.parse("not(t.code > s.code and t.rank <= s.rank)") in discover(table)
    assert discover(table, categorical=["code"]) == {Rule.parse("unique(rank)")}
    with pytest.raises(UsageError, match='Did you mean "code"'):
        discover(table, categorical=["cod"])


def test_fingerprints_never_change():
    table = pa.table(
        {"a": [1, None], "b": ["é", ""], "c": [Decimal("1.5"), None], "d": [0.5, -0.0]}
    )
    assert fingerprints(table).tolist() == [18241526920711985869, 10818470271663148548]


def test_the_library_loads_neither_airflow_nor_sqlalchemy():
    code = "from evidc_airflow.core import discover; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pyarrow" in loaded
    assert not {"airflow", "sqlalchemy"} & set(loaded)
