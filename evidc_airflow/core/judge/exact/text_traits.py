"""What trust needs to know of text, which hashes do not show.

Reading text costs a query where there is a history cache. So its traits are remembered, with or
without one, until the table or the values of its cursor have doubled.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.tables.hashing import is_hashed
from evidc_airflow.core.tables.values import family, plain
from evidc_airflow.core.tuning import REGULAR

Timings = Mapping[str, Sequence[float]]


class KeyTraits(NamedTuple):
    is_prose: bool
    is_moment: bool
    chance_of_equal: float


class TextTraits:
    def __init__(
        self,
        known: Mapping[str, Any],
        now: tuple[str | None, int, int],
        sample: Callable[[], pa.Table],
    ) -> None:
        """`now` has the cursor, the table's rows, and the values of a cursor of text."""
        cursor, rows, times = known.get("then", (None, 0, 0))
        is_current = now[0] == cursor and now[1] < 2 * rows and now[2] < 2 * times
        self.known: dict[str, Any] = dict(known) if is_current else {"then": list(now)}
        self._sample = sample

    def of_key(self, column: str) -> KeyTraits:
        if column not in self.known.get("keys", {}):
            sample = self._sample()
            texts = {
                f.name: plain(sample[f.name]).drop_null()
                for f in sample.schema
                if family(f.type) == "text"
            }
            self.known["keys"] = {
                name: list(_key_traits(values))
                for name, values in texts.items()
                if name == column or len(values.unique()) > REGULAR * len(values)
            }
        return KeyTraits(*self.known["keys"][column])

    def timings(self, find: Callable[[pa.Table], Timings]) -> Timings:
        """How the ordered columns move with a cursor of text."""
        if "timings" not in self.known:
            self.known["timings"] = find(self._sample())
        return dict(self.known["timings"])


def unordered(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """With hashes as bytes, so that nothing takes them for numbers."""
    for place, name in enumerate(rows.column_names):
        if is_hashed(schema.field(name).type):
            rows = rows.set_column(place, name, rows[name].combine_chunks().view(pa.binary(8)))
    return rows


def _key_traits(values: pa.Array) -> KeyTraits:
    is_prose = pc.any(pc.match_substring(values, " ")).as_py()
    is_moment = pc.all(pc.match_substring_regex(values, r"^\d{4}-\d\d-\d\d")).as_py()
    return KeyTraits(bool(is_prose), bool(is_moment), _chance_of_equal(values))


def _chance_of_equal(values: pa.Array) -> float:
    """How often two such texts would be equal if each character were drawn on its own."""
    texts = np.array(pc.utf8_slice_codeunits(values[:2000], 0, 64).to_pylist(), "U64")
    characters, lengths = texts.view(np.uint32).reshape(len(texts), -1), np.char.str_len(texts)
    chance = 0.0
    for length in np.unique(lengths):
        alike = characters[lengths == length, :length]
        counts = [np.unique(place, return_counts=True)[1] for place in alike.T]
        if len(alike) > 1:
            agree = np.prod([c @ (c - 1) / (len(alike) * (len(alike) - 1)) for c in counts])
            chance += float(agree) * (len(alike) / len(texts)) ** 2
    return chance
