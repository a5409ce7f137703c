"""Accepting, pinning, muting and rediscovering from Airflow alone."""

import pytest

from evidc_airflow.core import Rule
from tests.orders import ZIP_DECIDES_CITY, Orders


def conf(address="orders", **orders):
    return {"evidc": {address: orders}}


def rules(orders):
    return orders.column("SELECT rule FROM evidc_rules")


@pytest.fixture
def broken(pipeline, orders):
    pipeline.run()
    orders.corrupt()
    return pipeline


def test_accepting_the_repairs_leaves_a_rule_that_nearly_holds(broken, orders):
    run = broken.run(conf=conf(accept="repair"))
    assert (run.state, run.returned()["status"]) == ("success", "accepted")
    assert orders.column("SELECT 1 FROM evidc_audit WHERE applied AND event = 'repaired'")
    (limit,) = orders.column(
        f"SELECT limit_share FROM evidc_rules WHERE rule = '{ZIP_DECIDES_CITY}'"
    )
    assert 0 < limit < 1
    assert broken.run().returned()["status"] == "passed"


def test_a_kept_rule_is_quiet_on_accepted_rows_and_fails_on_new_ones(broken, orders):
    assert broken.run(conf=conf("check", accept="keep")).returned()["status"] == "accepted"
    assert ZIP_DECIDES_CITY in rules(orders)
    orders.load()
    assert broken.run().state == "success"
    key = orders.corrupt()
    assert broken.run().xcoms["check"]["evidc_findings"][0]["keys"] == [key]


def test_one_gate_of_many_is_accepted(pipeline, orders):
    returns = Orders(orders.url, "returns")
    pipeline.write("""
    del GATE["table"]
    EviDCOperator.partial(task_id="check", **GATE).expand(table=["orders", "returns"])
    """).run()
    orders.corrupt()
    returns.corrupt()
    run = pipeline.run(conf=conf("returns", accept=True))
    assert run.states == {"check[0]": "failed", "check[1]": "success"}
    assert 'decisions for "returns", but none for this gate' in run.log


def test_a_templated_param_accepts_only_when_it_is_true(broken):
    broken.write(params={"accept": False}, orders={"accept": "{{ params.accept }}"})
    assert broken.run().returned()["status"] == "failed"
    assert broken.run(conf={"accept": True}).returned()["status"] == "accepted"


def test_params_carry_orders_too(broken):
    assert broken.write(params=conf(accept="keep")).run().returned()["status"] == "accepted"


def test_nothing_but_a_clear_yes_accepts(broken):
    assert broken.run(conf=conf(accept="false")).returned()["status"] == "failed"
    for unclear, complaint in [
        (conf(accept="no"), "set it to keep, repair, true or false"),
        (conf(acept="keep"), 'Did you mean "accept"'),
        ({"evidc": {"accept": "keep"}}, "must name a gate"),
        (conf(accept="keep", mute=7), "list of rule ids"),
    ]:
        run = broken.run(conf=unclear)
        assert run.state == "failed"
        assert complaint in run.log


def test_pin_mute_and_rediscover_are_applied_and_audited(pipeline, orders):
    pipeline.run()
    rule_id = Rule.parse(ZIP_DECIDES_CITY).id
    for given, event in [
        ({"pin": [rule_id]}, "pinned"),
        ({"unpin": rule_id}, "unpinned"),
        ({"mute": "fd(zip -> city)"}, "muted"),
        ({"unmute": [rule_id], "rediscover": "False"}, "unmuted"),
        ({"rediscover": True}, "rediscovered"),
    ]:
        run_key = pipeline.run(conf=conf(**given)).returned()["run_key"]
        events = orders.column(f"SELECT event FROM evidc_audit WHERE run_key = '{run_key}'")
        assert event in events
        assert ("rediscovered" in events) == (event == "rediscovered")
