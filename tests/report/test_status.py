"""When a monitor is overdue, and the small charts of shares."""

from datetime import datetime, timedelta

import pytest

from evidc_airflow.report import shares
from evidc_airflow.report.reader import read_audit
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


def test_a_load_beyond_its_limit_stands_above_the_line():
    *past, load = shares.marks("nulls", [[0, None], [0.01, 0.04]], 0.04, [0.64, 0.04])
    assert [mark.is_beyond for mark in (*past, load)] == [False, False, True]
    assert load.top < load.limits[0] < past[1].top < past[0].top < shares.HEIGHT
    assert (past[0].is_judged, past[0].limits) == (False, load.limits)
    assert (past[0].title, load.title) == ("0%", "64%, limit 4%")


def test_volume_has_two_limits():
    past = [[900, 1300, 600], [20, 1300, 600]]
    assert [mark.is_beyond for mark in shares.marks("volume", past, 1300)] == [False, True]
    words = shares.usual_and_limit("volume", 900, 1300, past)
    assert words == "usually 900 rows, limit 600 to 1,300"
