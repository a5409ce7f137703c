"""Rules as people and storage see them: structure, text, plain words and files."""

from evidc_airflow.core.rules.declared import (
    Declared,
    declare,
    export_rules,
    read_rules,
    read_rules_file,
)
from evidc_airflow.core.rules.parser import nearest
from evidc_airflow.core.rules.predicate import Cell, Constant, Predicate
from evidc_airflow.core.rules.profile import ProfileRule
from evidc_airflow.core.rules.rule import TIERS, Rule, Tier

__all__ = [
    "TIERS",
    "Cell",
    "Constant",
    "Declared",
    "Predicate",
    "ProfileRule",
    "Rule",
    "Tier",
    "declare",
    "export_rules",
    "nearest",
    "read_rules",
    "read_rules_file",
]
