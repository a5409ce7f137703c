"""Ten quiet faults. Each gives every place where it fits in a load, and the load with it there."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tests.benchmarks.faults import DRAWS, is_number, is_text, with_column


def segments(load, earlier):
    """The values of text columns that are sizeable in the load, and came in each earlier one."""
    found = []
    for column in (name for name in load.column_names if is_text(load[name].type)):
        for pair in load[column].drop_null().value_counts().to_pylist():
            value, rows = pair.values()
            if rows >= 15 and 0.05 <= rows / len(load) <= 0.5:
                came = (pc.any(pc.equal(other[column], value)).as_py() for other in earlier)
                found += [(column, value)] * all(came)
    return found


def _within(load, segment):
    return pc.equal(load[segment[0]], segment[1]).fill_null(False)


def _measures(load):
    numbers = (name for name in load.column_names if is_number(load[name].type))
    return [name for name in numbers if pc.count_distinct(load[name]).as_py() >= 10]


def _scaled(values, factor):
    scaled = pc.multiply(values.cast(pa.float64()), factor)
    return pc.round(scaled) if pa.types.is_integer(values.type) else scaled


def half(load, known, random):
    """Half of the rows are missing"""
    yield None, None, lambda: load.take(np.sort(random.permutation(len(load))[: len(load) // 2]))


def fan_out(load, known, random):
    """A tenth of the rows come twice"""
    twice = random.permutation(len(load))[: len(load) // 10]
    yield None, None, lambda: pa.concat_tables([load, load.take(twice)])


def segment_gone(load, known, random):
    """A segment is missing"""
    for segment in known:
        yield segment[0], segment, lambda s=segment: load.filter(pc.invert(_within(load, s)))


def segment_merged(load, known, random):
    """A segment has another's label"""

    def merged(segment):
        values = load[segment[0]]
        others = values.filter(pc.invert(_within(load, segment))).drop_null().value_counts()
        label = max(others.to_pylist(), key=lambda p: p["counts"], default={"values": None})
        changed = pc.if_else(_within(load, segment), label["values"], values)
        return with_column(load, segment[0], changed)

    for segment in known:
        yield segment[0], segment, lambda s=segment: merged(s)


def _in_segments(load, known, columns, change):
    def changed(column, segment):
        values = load[column]
        new = change(values).cast(values.type)
        return with_column(load, column, pc.if_else(_within(load, segment), new, values))

    for segment in known:
        for column in (name for name in columns if name != segment[0]):
            yield column, segment, lambda c=column, s=segment: changed(c, s)


def segment_null(load, known, random):
    """A column is NULL in a segment"""
    return _in_segments(load, known, load.column_names, lambda values: pa.nulls(len(values)))


def segment_unit(load, known, random):
    """A number is a hundredth in a segment"""
    numbers = [name for name in load.column_names if is_number(load[name].type)]
    return _in_segments(load, known, numbers, lambda values: _scaled(values, 0.01))


def miles_to_km(load, known, random):
    """A number is 1.609 times as large"""
    for name in _measures(load):
        yield name, None, lambda c=name: with_column(load, c, _scaled(load[c], 1.609))


def rounded(load, known, random):
    """Fractions are rounded down"""
    for name in _measures(load):
        if pa.types.is_floating(load[name].type) and not pc.floor(load[name]).equals(load[name]):
            yield name, None, lambda c=name: with_column(load, c, pc.floor(load[c]))


def cut_short(load, known, random):
    """A text is cut short"""

    def cut(name):
        length = int(np.median(pc.utf8_length(load[name].drop_null()))) - 1
        return with_column(load, name, pc.utf8_slice_codeunits(load[name], 0, max(length, 0)))

    for name in load.column_names:
        if is_text(load[name].type) and load[name].null_count < len(load):
            yield name, None, lambda c=name: cut(c)


def creep(load, known, random):
    """NULLs grow by five points a day, for six days"""
    for name in load.column_names:
        if load[name].null_count < 0.05 * len(load):
            yield name, None, lambda c=name: with_nulls(load, c, 0.05, random)


def with_nulls(load, column, share, random):
    return with_column(
        load, column, pc.if_else(random.random(len(load)) < share, None, load[column])
    )


ALL = (
    *(half, fan_out, segment_gone, segment_merged, segment_null),
    *(segment_unit, miles_to_km, rounded, cut_short, creep),
)


def drawn(fault, load, known, random):
    """The load with the fault in up to three random places, as (column, segment, load)."""
    places = list(fault(load, known, random))
    for place in random.permutation(len(places))[:DRAWS]:
        column, segment, make = places[place]
        if not (faulty := make()).equals(load):
            yield column, segment, faulty
