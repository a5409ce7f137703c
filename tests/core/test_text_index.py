"""Values are numbered, and found among distinct ones, exactly as Python would."""

import random

import numpy as np
import pyarrow as pa
import pytest

from evidc_airflow.core.tables import Dictionary, gaps, numbering
from evidc_airflow.core.tables.numbering import numbered


@pytest.mark.parametrize("seed", range(40))
def test_values_of_every_length_that_differ_in_one_byte(seed):
    rng = random.Random(seed)

    def values(count):
        lengths = rng.choices(range(rng.choice([1, 4, 10, 40])), k=count)
        found = [bytearray(length) for length in lengths]  # Zeros, as a short word is padded.
        for value in filter(None, found):
            value[rng.randrange(len(value))] = rng.choice([0, 1, 255])
        return [None if rng.random() < 0.1 else bytes(value) for value in found]

    new, old = values(rng.choice([1, 5, 300])), values(500)
    known = Dictionary(pa.array(new, pa.binary()))
    code_of = dict(zip(new, known.codes.tolist(), strict=True)) | {None: -1}
    for start, stop in ((0, 500), (3, 499), (499, 500), (7, 7)):
        found = known.encode(pa.array(old, pa.large_binary())[start:stop])
        assert found.tolist() == [code_of.get(value, 0) for value in old[start:stop]]


@pytest.mark.parametrize("seed", range(20))
def test_distinct_values_are_numbered_in_the_order_of_their_first_rows(seed):
    rng = random.Random(seed)
    span, width = rng.choice([3, 3000, 10**9]), rng.choice([0, 7, 8, 30])
    values = [rng.randrange(-span, span) if rng.random() < 0.9 else None for _ in range(40_000)]
    if is_text := seed % 2:
        values = [value if value is None else f"{value:{width}}" for value in values]
    found = numbered(pa.array(values, pa.large_string() if is_text else pa.int64())[5:])
    places = {v: n for n, v in enumerate(dict.fromkeys(v for v in values[5:] if v is not None))}
    assert found.distinct.to_pylist() == list(places)
    assert found.places.tolist() == [places.get(value, -1) for value in values[5:]]


def test_long_texts_that_share_a_key_stay_apart(monkeypatch):
    monkeypatch.setattr(numbering, "text_keys", lambda texts: (np.zeros(len(texts), "i8"), False))
    found = numbered(pa.array(["a long text", "a long test"] * 500, pa.large_string()))
    assert found.places.tolist() == [0, 1] * 500


@pytest.mark.parametrize("known", [[5], [-3, 0, 1, 40], [-(2**63), 2**63 - 1], [2**63 - 1]])
def test_integers_are_ranked_among_known_ones_however_far_off(known):
    values = [-(2**63), *range(-50, 50), 2**63 - 1]
    expected = [sum((k < value) + (k <= value) for k in known) for value in values]
    assert gaps(pa.array(known), pa.array(values)).tolist() == expected
