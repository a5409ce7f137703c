"""Keyed hashes: a text's 64-bit hash, encrypted as one block of Speck64/128.

A keyed hash that can be undone is needed, since fingerprints and waivers are of the plain hashes.
The cipher is that of Beaulieu et al., *The Simon and Speck Families of Lightweight Block Ciphers*.
"""

from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa

from evidc_airflow.core.jit import Array, parallel

KEY_BYTES = 16
_ROUNDS, _WORD = 27, 2**32 - 1
_SLICE = 32_768
"""So many blocks stay in the processor's cache through all rounds."""


class Cipher:
    def __init__(self, key: bytes, columns: Collection[str]) -> None:
        self._columns, self._keys = columns, []
        last, *words = np.frombuffer(key, "<u4").tolist()
        for step in range(_ROUNDS):
            self._keys.append(np.uint32(last))
            words.append((last + (words[step] >> 8 | words[step] << 24) & _WORD) ^ step)
            last = (last << 3 | last >> 29) & _WORD ^ words[-1]

    def encrypt(self, rows: pa.Table) -> pa.Table:
        return self._mapped(rows, self._forward)

    def decrypt(self, rows: pa.Table) -> pa.Table:
        return self._mapped(rows, self._backward)

    def _forward(self, x: Array, y: Array) -> tuple[Array, Array]:
        for key in self._keys:
            x = ((x >> 8 | x << 24) + y) ^ key
            y = (y << 3 | y >> 29) ^ x
        return x, y

    def _backward(self, x: Array, y: Array) -> tuple[Array, Array]:
        for key in reversed(self._keys):
            y = y ^ x
            y = y >> 3 | y << 29
            x = (x ^ key) - y
            x = x << 8 | x >> 24
        return x, y

    def _mapped(
        self, rows: pa.Table, rounds: Callable[[Array, Array], tuple[Array, Array]]
    ) -> pa.Table:
        places = [i for i, name in enumerate(rows.column_names) if name in self._columns]
        if not places or not len(rows):
            return rows
        encoded = parallel(
            lambda i: rows[i].combine_chunks().dictionary_encode(), places, is_brief=True
        )
        blocks = np.concatenate([column.dictionary.to_numpy() for column in encoded]).astype("<i8")
        words = blocks.view("<u4").reshape(-1, 2)
        for start in range(0, len(words), _SLICE):
            some = words[start : start + _SLICE]
            some[:, 1], some[:, 0] = rounds(some[:, 1].copy(), some[:, 0].copy())
        ends = np.cumsum([len(column.dictionary) for column in encoded])
        for place, column, values in zip(places, encoded, np.split(blocks, ends), strict=False):
            rows = rows.set_column(place, rows.field(place), pa.array(values).take(column.indices))
        return rows
