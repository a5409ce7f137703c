"""Many rules of discovery's form at once. One by one, they are slower to make than to find."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.jit import Array, rare_collections
from evidc_airflow.core.rules.predicate import Predicate
from evidc_airflow.core.rules.rule import Rule


def rules_of(predicates: Sequence[Predicate], chosen: Array, lengths: Array) -> list[Rule]:
    """`Rule(...)` of each run of `chosen`, which are places in `predicates`."""
    bounds = np.append(0, np.cumsum(lengths))
    listed = np.empty(len(predicates), object)
    listed[:] = predicates
    flat, rules = tuple(listed[chosen].tolist()), []
    texts = _canonical_texts(predicates, chosen, lengths, bounds)
    with rare_collections():
        for (start, end), text in zip(pairwise(bounds.tolist()), texts, strict=True):
            rule = Rule.__new__(Rule)
            rule.predicates, rule._canonical = flat[start:end], text
            rules.append(rule)
    return rules


def _canonical_texts(
    predicates: Sequence[Predicate], chosen: Array, lengths: Array, bounds: Array
) -> list[str]:
    """The sorted keys of each rule or of its mirror image, whichever come first."""
    if not len(chosen):
        return [""] * len(lengths)
    ways = [p.sort_key for p in predicates], [p.mirror.sort_key for p in predicates]
    ranks = {key: rank for rank, key in enumerate(sorted({*ways[0], *ways[1]}))}
    is_filled = np.arange(lengths.max()) < lengths[:, None]
    forward, backward = np.full((2, *is_filled.shape), len(ranks), np.int32)
    for table, keys in zip((forward, backward), ways, strict=True):
        table[is_filled] = np.array([ranks[key] for key in keys], np.int32)[chosen]
        table.sort(axis=1)
    first = np.arange(len(lengths)), (forward != backward).argmax(axis=1)
    lesser = np.where((forward[first] <= backward[first])[:, None], forward, backward)
    keys = pa.array(list(ranks), pa.large_string()).take(lesser[is_filled])
    newline = pa.scalar("\n", pa.large_string())
    joined = pc.binary_join(pa.LargeListArray.from_arrays(bounds, keys), newline)
    return list(joined.to_numpy(zero_copy_only=False))
