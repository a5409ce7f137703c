"""Ten everyday faults. Each turns a clean load into a faulty one, in the given columns."""

import string
from datetime import date, datetime
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

DRAWS = 3


def with_column(load, column, values):
    field = load.schema.field(column)
    return load.set_column(load.column_names.index(column), field, values.cast(field.type))


def is_text(type_):
    return pa.types.is_string(type_) or pa.types.is_large_string(type_)


def is_number(type_):
    return pa.types.is_integer(type_) or pa.types.is_floating(type_)


def twice(load, random):
    """The load comes twice"""
    return pa.concat_tables([load, load])


def missing(load, random):
    """Nine tenths of the rows are missing"""
    return load.take(np.sort(random.choice(len(load), max(len(load) // 10, 1), replace=False)))


def all_null(load, random, column):
    """A column is all NULL"""
    return with_column(load, column, pa.nulls(len(load)))


def some_null(load, random, column):
    """30% of a column is NULL"""
    return with_column(load, column, pc.if_else(random.random(len(load)) < 0.3, None, load[column]))


def unit(load, random, column):
    """A number is 100 times as large"""
    return with_column(load, column, pc.multiply(load[column], 100))


def swap(load, random, first, second):
    """Two columns of one type are swapped"""
    return with_column(with_column(load, first, load[second]), second, load[first])


def spelling(load, random, column):
    """A text has another letter case, or one value gains a full stop"""
    values = load[column]
    if random.random() < 0.5:
        upper = pc.utf8_upper(values)
        return with_column(load, column, pc.utf8_lower(values) if upper.equals(values) else upper)
    if not len(known := values.drop_null().unique()):
        return load
    value = known[random.integers(len(known))].as_py()
    return with_column(load, column, pc.if_else(pc.equal(values, value), value + ".", values))


def stuck(load, random, column):
    """A column is all 0, false, `unknown` or 1970-01-01"""
    type_ = load[column].type
    value = "unknown" if is_text(type_) else False if pa.types.is_boolean(type_) else 0
    if pa.types.is_temporal(type_):
        value = date(1970, 1, 1) if pa.types.is_date(type_) else datetime(1970, 1, 1)
    return with_column(load, column, pa.array([value] * len(load)))


def shuffle(load, random, column):
    """A column's values are in random order"""
    return with_column(load, column, load[column].take(random.permutation(len(load))))


def typos(load, random, column):
    """1% of a text column has a wrong letter"""
    values = load[column].to_pylist()
    filled = [row for row, value in enumerate(values) if value]
    for row in random.permutation(filled)[: max(round(len(load) / 100), 1)].tolist():
        text, place = values[row], random.integers(len(values[row]))
        letter = random.choice([c for c in string.ascii_lowercase if c != text[place].lower()])
        values[row] = text[:place] + letter + text[place + 1 :]
    return with_column(load, column, pa.array(values, load[column].type))


ALL = (twice, missing, all_null, some_null, unit, swap, spelling, stuck, shuffle, typos)


def drawn(fault, load, columns, random):
    """The load with the fault in up to three random places, as (columns, load)."""
    types = {column: load[column].type for column in columns}
    fits = {unit: is_number, spelling: is_text, typos: is_text}.get(fault, bool)
    places = [(column,) for column in columns if fits is bool or fits(types[column])]
    if fault is swap:
        places = [(a, b) for a, b in combinations(columns, 2) if types[a] == types[b]]
    elif fault in (twice, missing):
        places = [()]
    for place in random.permutation(len(places))[:DRAWS]:
        if not (faulty := fault(load, random, *places[place])).equals(load):
            yield places[place], faulty
