"""When a monitor is overdue, and the small charts of shares."""

from datetime import datetime, timedelta

import pytest

from evidc_airflow.report import shares
from evidc_airflow.report.band import draw_band
from evidc_airflow.report.reader import read_audit
from evidc_airflow.report.shares import Point
from evidc_airflow.report.status import due_after, read_statuses
from tests.orders import Orders
from tests.report.story import Gate


def test_statuses_on_every_database(database_url, tmp_path):
    orders = Orders(database_url)
    check = Gate(orders, tmp_path)
    check(monitor="a")
    check(monitor="b")
    orders.corrupt()
    check(monitor="b")
    with read_audit(orders.engine, None) as reader:
        statuses = [status.to_json() for status in read_statuses(reader)]
    assert [(status["monitor"], status["recent"]) for status in statuses] == [
        ("b", ["baseline", "failed"]),
        ("a", ["baseline"]),
    ]


@pytest.mark.parametrize(
    ("pauses", "patience"),
    [
        ([], None),
        ([24], None),
        ([0.001] * 9, None),
        ([24, 24], 36),
        ([24, 0.001, 24, 0.001], 36),
        ([24, 24, 24, 24, 72] * 3, 108),
        ([24] * 9 + [500] + [24] * 3, 36),
        ([0.1] * 19, 1),
    ],
)
def test_a_monitor_is_overdue_by_its_own_rhythm(pauses, patience):
    starts = [datetime(2025, 1, 1)]
    for hours in pauses:
        starts.append(starts[-1] + timedelta(hours=hours))
    assert due_after(starts) == (patience and starts[-1] + timedelta(hours=patience))


def test_a_load_beyond_its_limit_stands_above_its_band():
    points = [Point(0), Point(0.01, 0.04), Point(0.64, 0.04)]
    first, second, load = draw_band(points, 300, 100).marks
    assert [point.is_beyond for point in points] == [False, False, True]
    assert load.y < load.band[0] < second.y < first.y < 100
    assert first.band is None
    assert shares.in_words(load.point, "nulls") == "64%, limit 4%"


def test_volume_has_two_limits():
    past = [[900, 1300, 600], [20, 1300, 600]]
    assert [point.is_beyond for point in shares.points_of(past)] == [False, True]
    words = shares.usual_and_limit("volume", 900, 1300, past)
    assert words == "usually 900 rows, limit 600 to 1,300"
