"""Rules as people and storage see them: structure, text, plain words and files."""

from evidc_airflow.core.rules.declared import (
    Declared,
    declare,
    export_rules,
    read_rules,
    read_rules_file,
)
from evidc_airflow.core.rules.freshness import Freshness
from evidc_airflow.core.rules.learned import LearnedRule
from evidc_airflow.core.rules.names import field_name, field_path
from evidc_airflow.core.rules.parser import nearest
from evidc_airflow.core.rules.predicate import Predicate
from evidc_airflow.core.rules.reference import Reference
from evidc_airflow.core.rules.rule import TIERS, Rule, Tier
from evidc_airflow.core.rules.terms import Call, Cell, Constant, Term

__all__ = [
    "TIERS",
    "Call",
    "Cell",
    "Constant",
    "Declared",
    "Freshness",
    "LearnedRule",
    "Predicate",
    "Reference",
    "Rule",
    "Term",
    "Tier",
    "declare",
    "export_rules",
    "field_name",
    "field_path",
    "nearest",
    "read_rules",
    "read_rules_file",
]
