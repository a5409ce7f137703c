"""What a table's owner has decided lasts."""

from tests.stories.parcels import TODAY
from tests.stories.test_loads import FAULTS


def test_a_mute_may_be_given_twice_and_outlasts_its_rules_break_and_a_rediscovery(daily):
    mute = {"mute": ("fd(service -> tariff)",)}
    change = "UPDATE parcels SET tariff = tariff + 0.2 WHERE {} AND id % 2 = 0"
    assert daily.load(TODAY, then=change).verdict() == "failed"
    daily.sql("DELETE FROM parcels WHERE id >= 43000")
    nulls = {"mute": ("not_null(kg)",)}
    assert [daily.verdict(orders=orders) for orders in (mute, mute, nulls)] == ["passed"] * 3
    daily.load(TODAY, then=change).verdict(accept="repair")
    daily.verdict(orders={"rediscover": True})
    muted = daily.column("SELECT rule FROM evidc_rules WHERE muted")
    assert len(muted) == 2
    assert daily.load(TODAY + 1, then=FAULTS["a third NULL"], day=TODAY + 1).verdict() == "passed"


def test_a_tolerance_on_the_volume_replaces_its_limits(daily):
    daily.load(TODAY, then="DELETE FROM parcels WHERE {} AND id % 4 = 0")
    strict = [{"rule": "volume()", "tolerance": "10%"}]
    assert daily.verdict(rules=strict) == "failed"
    daily.sql("DELETE FROM parcels WHERE id >= 43000 AND id % 4 = 1")
    assert daily.verdict() == "failed"
    assert daily.verdict(rules=[{"rule": "volume()", "tolerance": "70%"}]) == "passed"
