"""The minimal rules after rows have gone, without discovering them all again."""

import numpy as np

from evidc_airflow.core.jit import Array
from evidc_airflow.core.load import SAMPLE_ROWS, Load
from evidc_airflow.core.search.detection import detect
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.space import Space, distinct
from evidc_airflow.core.search.trie import Trie, match, not_implied


def restored(
    load: Load, space: Space, bound: int | None, evidence: Array, holding: Array, kept: Array
) -> Array:
    """`evidence` is of pairs that are still in the table, and `holding` are known to hold.

    The evidence allows some rules. Those that do not follow from `holding` have lost their
    witness, and only they are searched. What follows from a `kept` rule is not worth a search.
    """
    if not len(evidence):
        return load.discover(space, bound)
    run = Maintenance(Search(space, space.blank(1), Trie.of(space.blank(1)), bound))
    run.learn(distinct(evidence))
    if len(kept) and not match(Trie.of(kept), kept).several.any():
        holding = np.concatenate([holding, not_implied(kept, run.rules)])
    # A merged row's new version mostly breaks what its old one broke.
    unsure = not_implied(run.rules, holding)
    if len(unsure) and load.is_indexed and (found := load.search(run.search.having(unsure))):
        run.learn(found.evidence)
    if len(unsure := not_implied(run.rules, holding)):
        sample = Delta.of(space, load.hashed_sample(SAMPLE_ROWS)).rows
        run.settle(lambda _, trie: detect(trie, sample, None), only=unsure)
        if len(sample) < load.rows and len(not_implied(run.rules, holding)):
            load.verify(run, holding)
    return distinct(run.rules)
