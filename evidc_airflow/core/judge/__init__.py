"""Judging one load: which rules broke, who is to blame, and what the rules are from now on."""

from evidc_airflow.core.judge.orders import Orders
from evidc_airflow.core.judge.outcome import Event, Finding, MetricValue, Outcome, Pair
from evidc_airflow.core.judge.rule_set import Entry, RuleSet
from evidc_airflow.core.judge.steps import replay, review
from evidc_airflow.core.judge.surroundings import Surroundings

__all__ = [
    "Entry",
    "Event",
    "Finding",
    "MetricValue",
    "Orders",
    "Outcome",
    "Pair",
    "RuleSet",
    "Surroundings",
    "replay",
    "review",
]
