"""A load that does not come is a warning, if the earlier ones came at a steady pace."""

from datetime import datetime, timedelta

import pytest

from evidc_airflow import gate


@pytest.mark.on("sqlite")
@pytest.mark.parametrize(
    ("days", "is_steady"), [((1, 2, 3, 4, 5), True), ((1, 2, 3, 4, 15), False), ((1, 2), False)]
)
def test_an_overdue_load_is_a_warning(site, days, is_steady):
    def run(day):
        return site.check(task=gate.RunInfo(logical_date=datetime(2025, 1, 1) + timedelta(day)))

    site.create()
    site.settings["learn"] = []
    for day in days:
        site.insert(site.sales(5, day=day))
        run(day)
    assert not [text for text in run(days[-1] + 1).warnings if "overdue" in text]
    late = run(days[-1] + 30)
    assert late.status == "passed"
    assert any("A load is overdue" in text for text in late.warnings) == is_steady
