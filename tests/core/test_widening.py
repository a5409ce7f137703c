"""Widened evidence breaks the same rules."""

import random
from itertools import product

import numpy as np
import pytest

from evidc_airflow.core.rules.predicate import EQUAL, GREATER, LESS, UNEQUAL
from evidc_airflow.core.search.space import ABSENT, WILDCARD
from evidc_airflow.core.search.widening import OPEN, widened

DIRECTIONS = {True: [LESS, EQUAL, GREATER], False: [EQUAL, UNEQUAL]}
MASKS = {True: [1, 2, 3, 4, 5, 6, WILDCARD], False: [EQUAL, UNEQUAL, WILDCARD]}


def broken(rules, evidence):
    return [rule for rule in rules if not (evidence & ~np.array(rule, np.uint8)).any(axis=1).all()]


@pytest.mark.parametrize("seed", range(40))
def test_the_same_rules_break(seed):
    draw = random.Random(seed)
    ordered = [draw.random() < 0.5 for _ in range(draw.randint(1, 4))]
    directions = [DIRECTIONS[each] + [ABSENT] * draw.randint(0, 1) for each in ordered]
    possible = list(product(*directions))
    evidence = np.array(draw.sample(possible, draw.randint(1, len(possible))), np.uint8)
    rules = list(product(*(MASKS[each] for each in ordered)))
    assert broken(rules, widened(evidence, np.array(ordered))) == broken(rules, evidence)


@pytest.mark.parametrize("fixed", [0, 28])
def test_columns_with_every_direction_are_left_open(fixed):
    ordered = [True] * fixed + [True, False, True]
    free = product(*(DIRECTIONS[each] for each in ordered[fixed:]))
    evidence = np.array([[ABSENT] * fixed + list(row) for row in free], np.uint8)
    assert widened(evidence, np.array(ordered)).tolist() == [[ABSENT] * fixed + [OPEN] * 3]
