"""Rules that follow from others, against trying every evidence."""

from itertools import product

import numpy as np
import pytest

from evidc_airflow.core.search.inference import are_basic, follow_from
from evidc_airflow.core.search.space import ABSENT, WILDCARD, canonical, distinct, mirrored


def broken_by(evidence, rules):
    ways = (evidence[:, None] & masks == evidence[:, None] for masks in (rules, mirrored(rules)))
    return np.any([way.all(axis=2) for way in ways], axis=0)


@pytest.mark.parametrize("seed", range(20))
def test_no_pair_breaks_a_rule_that_follows_without_breaking_a_basic_one(seed):
    random = np.random.default_rng(seed)
    filled = random.random(5) < 0.7
    rules = random.choice([WILDCARD] * 9 + [2] * 5 + [1, 3, 4, 5, 5, 5], (40, 5)).astype(np.uint8)
    rules = distinct(canonical(rules[(rules != WILDCARD).sum(axis=1) > 1]))
    evidence = np.array(list(product(*([1, 2, 4, ABSENT][: 4 - f] for f in filled))), np.uint8)
    basic = rules[are_basic(rules, filled)]
    assert follow_from(rules, basic, filled).all()
    holding = basic[random.random(len(basic)) < 0.7]
    allowed = evidence[~broken_by(evidence, holding).any(axis=1)]
    assert not broken_by(allowed, rules[follow_from(rules, holding, filled)]).any()


def test_a_rule_on_zips_follows_from_that_on_states_unless_a_state_is_null():
    any_ = WILDCARD
    rules = np.array([[2, 5, any_, any_], [any_, 2, 1, 4], [2, any_, 1, 4]], np.uint8)
    assert are_basic(rules, np.ones(4, bool)).tolist() == [True, True, False]
    assert are_basic(rules, np.arange(4) != 1).all()
