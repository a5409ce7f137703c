"""Judging one load: which rules broke, who is to blame, and what the rules are from now on."""

from evidc_airflow.core.review.load import Load, StreamedLoad
from evidc_airflow.core.review.orders import Orders
from evidc_airflow.core.review.outcome import Event, Finding, Outcome, Pair
from evidc_airflow.core.review.rule_set import Entry, RuleSet
from evidc_airflow.core.review.steps import replay, review

__all__ = [
    "Entry",
    "Event",
    "Finding",
    "Load",
    "Orders",
    "Outcome",
    "Pair",
    "RuleSet",
    "StreamedLoad",
    "replay",
    "review",
]
