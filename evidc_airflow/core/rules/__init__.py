"""Rules as people and storage see them: structure, text, plain words and files."""

from evidc_airflow.core.rules.declared import (
    Declared,
    declare,
    export_rules,
    read_rules,
    read_rules_file,
)
from evidc_airflow.core.rules.parser import nearest
from evidc_airflow.core.rules.predicate import Predicate
from evidc_airflow.core.rules.profile import ProfileRule
from evidc_airflow.core.rules.rule import TIERS, Rule, Tier
from evidc_airflow.core.rules.terms import Call, Cell, Constant, Term

__all__ = [
    "TIERS",
    "Call",
    "Cell",
    "Constant",
    "Declared",
    "Predicate",
    "ProfileRule",
    "Rule",
    "Term",
    "Tier",
    "declare",
    "export_rules",
    "nearest",
    "read_rules",
    "read_rules_file",
]
