"""The same stories hold at other sizes and rhythms, and with other cursors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.stories.shapes import SHAPES, checked

WITHOUT_LOADS = ("timestamps by the hour", "a serial number")
"""Their cursors only put the rows in order."""


def every(count, rows):
    return np.arange(len(rows)) % count == 0


FAULTS = {
    "one port in pence": lambda r: r.assign(paid=r.paid.mask(r.port == "Mallaig", r.paid * 100)),
    "a third NULL": lambda r: r.assign(paid=r.paid.mask(every(3, r))),
    "doubled": lambda r: pd.concat([r, r]),
}
OF_WHOLE_LOADS = {
    "a tenth": lambda r: r[::10],
    "half": lambda r: r[::2],
    "a port is missing": lambda r: r[r.port != "Mallaig"],
    "pence are lost": lambda r: r.assign(paid=np.floor(r.paid)),
    "a quarter are -1": lambda r: r.assign(traveller=r.traveller.mask(every(4, r), -1)),
    "no cursor value": lambda r: r.assign(sold=None),
}


def each(names):
    return pytest.mark.parametrize("shape", [SHAPES[name] for name in names], ids=names)


def next_loads(shape, count):
    return [shape.load(shape.loads + number) for number in range(count)]


@each(list(SHAPES))
def test_clean_loads_pass_and_one_bad_load_shows_among_them(shape):
    line, (first, bad, *rest) = checked(shape), next_loads(shape, 10)
    assert not line.adding(first).has_failed
    assert not line.adding(first, bad, *rest).has_failed
    caught = {n for n, f in FAULTS.items() if line.adding(first, f(bad), *rest).has_failed}
    assert caught == FAULTS.keys()


@each([name for name in SHAPES if name not in WITHOUT_LOADS])
def test_quiet_faults_fail(shape):
    line, rows = checked(shape), shape.load(shape.loads)
    caught = {name for name, f in OF_WHOLE_LOADS.items() if line.adding(f(rows)).has_failed}
    assert caught == OF_WHOLE_LOADS.keys()


@pytest.mark.parametrize("where", ["load >= 0", "load == 9"])
def test_old_rows_that_lose_a_column_are_one_finding(where):
    line = checked(SHAPES["batches"])
    rows = line.rows.assign(paid=line.rows.paid.mask(line.rows.eval(where)))
    assert [f.column for f in line.holding(rows).findings if f.severity == "fail"] == ["paid"]


def test_five_rows_are_no_correction_where_they_are_a_tenth_of_a_load():
    shape = replace(SHAPES["batches"], rows=50)
    assert checked(shape).adding(shape.load(shape.loads)[:5]).has_failed


def test_a_short_load_fails_where_loads_have_two_sizes():
    shape = replace(SHAPES["batches"], season=(1, 2, 1, 1, 2))
    assert checked(shape).adding(shape.load(shape.loads)[::12]).has_failed


def test_two_rows_only_warn_until_the_next_load_shows_that_they_were_all():
    shape = SHAPES["batches"]
    few, following = next_loads(shape, 2)
    line = checked(shape).adding(few[:2])
    assert not line.has_failed
    assert "rows" in [finding.metric for finding in line.findings]
    assert line.adding(following).has_failed


def test_a_new_fare_may_have_a_single_row_but_not_beside_the_old_one():
    shape = SHAPES["batches"]
    rows = shape.load(shape.loads)
    is_first = (rows.route == "R-07") & ~rows.route.duplicated()
    rows = rows.assign(fare=rows.fare.mask(is_first, 19.9))
    assert checked(shape).adding(rows).has_failed
    assert not checked(shape).adding(rows[is_first | (rows.route != "R-07")]).has_failed


def test_a_column_that_comes_into_use_is_soon_tied_to_the_others():
    shape = SHAPES["batches"]
    line = shape.checked(lambda rows: rows.assign(paid=np.nan))
    rows = shape.load(shape.loads)
    assert line.adding(rows.assign(paid=rows.paid.to_numpy()[::-1])).has_failed


def test_one_odd_form_among_thousands_only_warns():
    shape = SHAPES["large days"]
    rows = shape.load(shape.loads)
    one, many = (
        checked(shape).adding(rows.assign(ticket=rows.ticket.mask(odd, rows.ticket + "#")))
        for odd in (rows.index == 5, every(50, rows))
    )
    assert (one.has_failed, many.has_failed) == (False, True)
    assert "ticket" in [finding.column for finding in one.findings]
