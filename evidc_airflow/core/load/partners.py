"""Sifting old rows down to those that blame needs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array
from evidc_airflow.core.rules import Rule
from evidc_airflow.core.search.conflicts import EncodedRows
from evidc_airflow.core.tables import fingerprints

Waivers = Mapping[Rule, Sequence[int]]


def value_hashes(rule: Rule, table: pa.Table) -> Array:
    return fingerprints(table.select(rule.columns))


def partners_in(chunk: pa.Table, new: EncodedRows, rule: Rule, waived: Sequence[int]) -> Array:
    """For each new row, a row of the chunk that is in conflict with it and not waived, or -1."""
    usable = ~np.isin(value_hashes(rule, chunk), np.array(waived, np.uint64)) if waived else None
    return new.against(rule, chunk, usable).partners


def one_partner_each(
    waivers: Waivers, rows: pa.Table, old: Iterable[pa.Table]
) -> Iterator[pa.Table]:
    """For each rule and new row, one old row in conflict with it."""
    new, lacking = EncodedRows(rows), {rule: np.ones(len(rows), np.bool_) for rule in waivers}
    for chunk in old:
        wanted = np.zeros(len(chunk), np.bool_)
        for rule, waived in waivers.items():
            partners = partners_in(chunk, new, rule, waived)
            wanted[partners[lacking[rule] & (partners >= 0)]] = True
            lacking[rule] &= partners < 0
        yield chunk.filter(wanted)
