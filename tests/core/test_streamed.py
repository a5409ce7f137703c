"""Discovery in bounded memory finds what discovery in one piece does."""

import tempfile

import numpy as np
import pyarrow as pa
import pytest

from evidc_airflow.core import discover
from evidc_airflow.core.search import streamed, witnesses
from evidc_airflow.core.search.maintenance import Delta, Maintenance, Search
from evidc_airflow.core.search.space import canonical
from evidc_airflow.core.search.trie import Trie
from evidc_airflow.core.tables import Dictionary, codes, encoded, is_ordered
from evidc_airflow.errors import TransientError
from tests.benchmarks.tables import tax_like
from tests.core.random_tables import RandomTable
from tests.core.test_values import ASCENDING, DISTINCT, with_null


def whole(table):
    return Delta.arranged({f.name: is_ordered(f.type) for f in table.schema}, table).rows


def in_chunks(table, size):
    return (table.slice(start, size) for start in range(0, len(table), size))


def fit(rows, monkeypatch):
    monkeypatch.setattr(streamed, "_rows_that_fit", lambda space: rows)
    monkeypatch.setattr(encoded, "BYTES_IN_MEMORY", 500)


@pytest.mark.parametrize("seed", range(30))
def test_the_rules_do_not_depend_on_how_many_rows_fit(seed, monkeypatch):
    table, bound = RandomTable(seed, rows=150, columns=6).arrow(), [None, 2, 3][seed % 3]
    fit([45, 100, 150][seed // 10], monkeypatch)
    space = whole(table).space
    found = streamed.discover_streamed(space, bound, in_chunks(table, 37))
    assert set(space.rules(found)) == discover(table, bound)


def test_a_larger_table_has_the_same_rules_and_true_witnesses(monkeypatch):
    table = tax_like(30_000)
    rows = whole(table)
    fit(18_000, monkeypatch)
    with witnesses.recording() as recorded:
        found = streamed.discover_streamed(rows.space, 4, in_chunks(table, 7000), lambda n: n)
    assert set(rows.space.rules(found)) == discover(table)

    pairs = witnesses.Witnesses.joined(rows.space, recorded)
    t, s = (rows.codes[:, pairs.ids[:, side]].T for side in (0, 1))
    seen = np.where(t == s, 2, np.where(rows.space.is_ordered, np.where(t < s, 1, 4), 5))
    assert len(pairs) and np.array_equal(canonical(seen.astype(np.uint8)), pairs.evidence)


def test_rules_of_a_sample_are_repaired_into_those_of_the_table(monkeypatch):
    table = tax_like(3000)
    space, wanted = whole(table).space, discover(table)
    rules = space.masks(list(discover(table[:200])))
    run = Maintenance(Search(space, rules, Trie.of(rules), 4))
    fit(2400, monkeypatch)
    streamed.verify_streamed(run, in_chunks(table, 1000), space.masks(sorted(wanted, key=str)[:9]))
    assert set(space.rules(run.rules)) == wanted


@pytest.mark.parametrize("in_parts", [False, True])
@pytest.mark.parametrize("kind", [*ASCENDING, *DISTINCT])
def test_a_column_encoded_in_chunks_compares_as_when_encoded_whole(kind, in_parts, monkeypatch):
    monkeypatch.setattr(codes, "_VALUES_PER_TABLE", 2)
    if in_parts:
        monkeypatch.setattr(encoded, "_TEXT_BYTES_AT_ONCE", 20)
        monkeypatch.setattr(encoded, "BYTES_IN_MEMORY", 0)
    table = with_null((ASCENDING | DISTINCT)[kind])
    chunks = [table[::-1], table[-1:], table[:2], table[:0], table]
    with encoded.ArrayStore() as store:
        table = encoded.EncodedTable(["x"], chunks, store)
        found = table.take([encoded.ChunkRows(*chunk) for chunk in enumerate(table.sizes)])[0]

    wanted = Dictionary(pa.concat_tables(chunks)["x"]).codes
    assert ((found < 0) == (wanted < 0)).all()
    compare = np.less if kind in ASCENDING else np.equal
    assert (compare.outer(found, found) == compare.outer(wanted, wanted)).all()


def test_a_temporary_folder_that_cannot_be_written_is_named(monkeypatch, tmp_path):
    fit(100, monkeypatch)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    table = tax_like(300)
    with pytest.raises(TransientError, match="set TMPDIR"):
        streamed.discover_streamed(whole(table).space, 2, [table])
