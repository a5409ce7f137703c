"""Learning from columns of every type, with their most awkward values."""

import json
import random
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest

from evidc_airflow.core import Rule
from evidc_airflow.core.judge import Orders, RuleSet, review
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.core.settings import Settings
from evidc_airflow.gate.records import rule_rows

INF = float("inf")
TYPES = [
    (pa.int64(), lambda n: n - 5, [0, 2**63 - 1, -(2**63)]),
    (pa.uint64(), lambda n: n, [2**64 - 1]),
    (pa.float64(), lambda n: n / 7, [INF, -INF, float("nan"), -0.0, 1.7e308, -1.7e308, 5e-324]),
    (pa.decimal128(20, 2), lambda n: Decimal(n) / 4, [Decimal("9" * 18)]),
    (pa.decimal256(76, 38), Decimal, [Decimal("-" + "9" * 38)]),
    (pa.date32(), lambda n: date(2026, 1, 1) + timedelta(n), [date.min, date.max]),
    (pa.timestamp("us", "UTC"), lambda n: datetime.fromtimestamp(n, UTC), [datetime.max]),
    (pa.timestamp("ns"), lambda n: datetime(2026, 1, 1) + timedelta(n % 900), [0]),
    (pa.time64("us"), lambda n: time(n % 24, n % 59), [time.max]),
    (pa.duration("us"), lambda n: timedelta(seconds=n), [timedelta(-(10**7))]),
    (
        pa.large_string(),
        lambda n: f"Zürich {chr(97 + n % 26)}{n}",
        ["", " ", "\0", "é" * 5000, "İ"],
    ),
    (pa.large_string(), lambda n: "", ["a", "\0a"]),
    (pa.large_binary(), lambda n: str(n).encode(), [b"", b"\xff"]),
    (pa.bool_(), lambda n: n % 2 == 0, [True]),
]


@pytest.mark.parametrize("seed", range(30))
def test_every_table_is_learned_checked_and_stored(seed):
    draw = random.Random(seed)
    kinds = draw.sample(TYPES, draw.randint(1, 6))
    shapes = [
        (draw.choice([1, 3, 40, 10**4]), draw.choice([0, 0, 0.3, 1]), draw.choice([0, 0.02, 0.6]))
        for _ in kinds
    ]

    def load(rows):
        def value(make, odd, size, nulls, awkward):
            chosen = draw.choice(odd) if draw.random() < awkward else make(draw.randrange(size))
            return None if draw.random() < nulls else chosen

        columns = [
            pa.array([value(make, odd, *shape) for _ in range(rows)], type_)
            for (type_, make, odd), shape in zip(kinds, shapes, strict=True)
        ]
        return pa.table(columns, [f'c "{place}"' for place in range(len(columns))])

    history, rule_set, names = [], RuleSet(), load(0).column_names
    cursor = draw.choice([None, names[0]]) if len(names) > 1 else None
    columns = tuple(name for name in names if name != cursor)
    settings = Settings(
        table="t",
        columns=columns,
        cursor=cursor,
        max_predicates=2,
        categorical=names[-1:] if seed % 4 == 0 else (),
    )
    for rows in (400, 100, 1, 0, 100, 100, 500):
        delta = load(rows)
        streamed = StreamedLoad(delta.schema, delta, history.copy)
        outcome = review(rule_set, streamed, settings, Orders(accept="repair"))
        history.append(delta)
        stored = json.dumps(outcome.rule_set.to_json(), allow_nan=False)
        rule_set = RuleSet.from_json(json.loads(stored))
        assert rule_set == outcome.rule_set
        assert all(Rule.parse(row["rule"]).id == row["rule_id"] for row in rule_rows(rule_set))
        shapes[-1] = (draw.choice([1, 40]), draw.choice([0, 1]), draw.choice([0, 0.6]))
