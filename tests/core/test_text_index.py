"""Text is found among distinct values exactly as Python finds it."""

import random

import pyarrow as pa
import pytest

from evidc_airflow.core.tables import Dictionary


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
