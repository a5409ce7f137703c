"""The minimal ways to strengthen a rule until no evidence breaks it.

An *atom* forbids one direction of one column (and NULL with it): `<=` is one atom and `<` is two.
A rule is a set of atoms, it implies its supersets, and it holds if each evidence is hit by one of
its atoms. So minimal rules are minimal hitting sets, found here by MMCS (Murakami and Uno).

Sets of evidence are bit sets, kept as lists of their non-zero words. Each level of the search
has one list of the evidence not yet hit, and for each added atom one of the evidence that it
alone hits. When one of those runs empty, the rule is no longer minimal.

The evidence comes with its mirror images, so one of each rule and its mirror image is enough. While
the rule so far is its own mirror image, whatever bans an atom can therefore ban the opposite one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, int64, kernel, lowest_bit, subkernel
from evidc_airflow.core.jit.arguments import (
    Bools,
    Int64Matrix,
    Int64s,
    UInt8Matrix,
    UInt8s,
    UInt32s,
    UInt64Matrix,
    UInt64s,
)
from evidc_airflow.core.rules.predicate import UNEQUAL
from evidc_airflow.core.search.space import ABSENT, WILDCARD

_ATOM, _BEFORE, _SOURCE, _OPEN, _START, _NEXT, _FIRST, _END = range(8)
_USED, _CHANGED, _SYMMETRIC = range(8, 11)
_TRIES = 192


class Problem(NamedTuple):
    evidence: UInt8Matrix
    hits: UInt64Matrix
    """For atom `3 * column + direction`, the bit set of the evidence that it hits."""
    everything: UInt64s
    ordered: Bools
    max_used: int
    """The most columns a rule may use."""
    max_changed: int
    """The most columns in which it may differ from the rule it repairs."""

    @classmethod
    def of(cls, evidence: Array, ordered: Array, max_used: int, max_changed: int) -> Problem:
        padded = np.zeros((len(ordered), -(-len(evidence) // 64) * 64), np.uint8)
        padded[:, : len(evidence)] = evidence.T

        def bits(flags: Array) -> Array:
            return np.packbits(flags, axis=-1, bitorder="little").view(np.uint64)

        hits = np.stack([bits(padded & (ABSENT | 1 << d)) for d in range(3)], axis=1)
        hits = hits.reshape(3 * len(ordered), -1)
        everything = bits(np.arange(padded.shape[1]) < len(evidence))
        return cls(evidence, hits, everything, ordered, max_used, max_changed)


class SearchSpace(NamedTuple):
    rule: UInt8s
    banned: Bools
    opposed: Int64s
    """For each atom, how many branches still to come are on its opposite."""
    levels: Int64Matrix
    branches: Int64s
    usable: UInt32s
    places: UInt32s
    bits: UInt64s
    bounds: Int64Matrix
    """List j of a level is `bounds[level, j]` to `bounds[level, j + 1]` in `places` and `bits`."""

    @classmethod
    def blank(cls, problem: Problem) -> SearchSpace:
        columns, words = len(problem.ordered), len(problem.everything)
        levels = min(2 * min(columns, problem.max_used), len(problem.evidence)) + 2
        room = words * sum(min(level + 1, 64) for level in range(levels)) + 1
        return cls(
            np.empty(columns, np.uint8),
            np.zeros(3 * columns, np.bool_),
            np.zeros(3 * columns, np.int64),
            np.zeros((levels, 11), np.int64),
            np.empty(3 * columns * levels, np.int64),
            np.empty(3 * columns, np.uint32),
            np.empty(room, np.uint32),
            np.empty(room, np.uint64),
            np.zeros((levels, levels + 1), np.int64),
        )


@kernel
def strengthen(
    problem: Problem,
    broken: UInt8Matrix,
    share: tuple[int, int],
    space: SearchSpace,
    out: UInt8Matrix,
) -> int:
    """Write the minimal extensions of each rule. Returns their number, or -1 if `out` is full.

    `share` is (part, parts): threads divide the nodes at one depth of each search.
    """
    rule, levels, written, turn = space.rule, space.levels, 0, 0
    shared_depth = 4 if problem.max_used > 4 else 3  # Deeper is more even, where there is depth.
    for number in range(len(broken)):
        _start(problem, broken[number], space)
        depth, entered = int64(0), True
        while depth >= 0:
            level = levels[depth]
            if entered:
                entered = False
                if level[_OPEN]:
                    _choose_branches(problem, broken[number], depth, space)
                else:
                    level[_NEXT] = level[_END] = level[_FIRST]
                    if depth >= shared_depth or share[0] == 0:
                        if written == len(out):
                            return -1
                        for column in range(len(rule)):
                            out[written, column] = rule[column]
                        written += 1
            if level[_NEXT] == level[_END]:
                for branch in range(level[_FIRST], level[_END]):
                    space.banned[space.branches[branch]] = False
                if depth:
                    rule[level[_ATOM] // 3] = level[_BEFORE]
                    space.banned[level[_ATOM]] = False
                depth -= 1
                continue

            # An atom is banned until its own branch is done, so that no set is reached twice.
            atom = space.branches[level[_NEXT]]
            level[_NEXT] += 1
            opposite = opposite_of(atom, problem.ordered)
            space.opposed[opposite] -= level[_SYMMETRIC] & (opposite != atom)
            turn += depth + 1 == shared_depth
            if depth + 1 == shared_depth and turn % share[1] != share[0]:
                space.banned[atom] = False
                continue
            column, below = atom // 3, levels[depth + 1]
            below[_ATOM], below[_BEFORE], below[_FIRST] = atom, rule[column], level[_END]
            below[_USED] = level[_USED] + (rule[column] == WILDCARD)
            below[_CHANGED] = level[_CHANGED] + (rule[column] == broken[number, column])
            below[_SYMMETRIC] = level[_SYMMETRIC] & (opposite == atom)
            rule[column] = without(rule[column], atom, problem.ordered[column])
            depth, entered = depth + 1, True
            _narrow(problem, depth, space)
    return written


@subkernel
def without(mask: int, atom: int, ordered: bool) -> int:
    return mask & 7 & ~(1 << atom % 3 if ordered or atom % 3 == 1 else UNEQUAL)


@subkernel
def opposite_of(atom: int, ordered: Array) -> int:
    return atom + 2 - 2 * (atom % 3) if ordered[atom // 3] else atom


@subkernel
def _start(problem: Problem, broken: Array, space: SearchSpace) -> None:
    """List the evidence that breaks the rule."""
    bits, level = space.bits[: len(problem.everything)], space.levels[0]
    for word in range(len(bits)):
        bits[word] = problem.everything[word]
    level[_USED], level[_SYMMETRIC], size = 0, 1, 0
    for column in range(len(broken)):
        space.rule[column] = broken[column]
        if broken[column] != WILDCARD:
            level[_USED] += 1
            level[_SYMMETRIC] &= broken[column] & 1 == broken[column] >> 2
            for direction in range(3):
                if not broken[column] >> direction & 1:
                    hits = problem.hits[3 * column + direction]
                    for word in range(len(bits)):
                        bits[word] &= ~hits[word]
    for word in range(len(bits)):
        if bits[word]:
            space.places[size], bits[size] = word, bits[word]
            size += 1
    level[_OPEN] = space.bounds[0, 1] = size


@subkernel
def _unhit(problem: Problem, i: int, source: int, depth: int, skip: int, space: SearchSpace) -> Any:
    """Entry i of a level's lists, less what the atoms added since then hit, one aside."""
    bits, word = space.bits[np.uint32(i)], space.places[np.uint32(i)]
    for later in range(source + 1, depth + 1):
        hits = problem.hits[np.uint32(space.levels[later, _ATOM]), word]
        bits &= hits if later == skip else ~hits
    return bits


@subkernel
def _narrow(problem: Problem, depth: int, space: SearchSpace) -> None:
    """Make this level's lists, now that it has its atom."""
    level, above = space.levels[depth], space.levels[depth - 1]
    source, first = above[_SOURCE], above[_START]
    old, new = space.bounds[source], space.bounds[depth]
    while first < old[1] and not _unhit(problem, first, source, depth, source, space):
        first += 1
    level[_SOURCE], level[_START], level[_OPEN] = source, first, first < old[1]
    full = level[_USED] >= problem.max_used or level[_CHANGED] >= problem.max_changed
    if full or first == old[1]:  # Little or nothing lies below, so new lists would not pay.
        return
    hits, places, bits, end = problem.hits[level[_ATOM]], space.places, space.bits, old[depth]
    new[0] = end
    for j in range(depth + 1):
        part, flip = (j, ~np.uint64(0)) if j < depth else (0, np.uint64(0))
        for i in range(old[part], old[part + 1]):
            word = places[np.uint32(i)]
            left = bits[np.uint32(i)] & (hits[word] ^ flip)
            places[np.uint32(end)], bits[np.uint32(end)] = word, left
            end += left != 0
        new[j + 1] = end
    level[_SOURCE], level[_START] = depth, new[0]


@subkernel
def _stays_minimal(problem: Problem, depth: int, atom: int, space: SearchSpace) -> bool:
    """Whether each atom added so far still has evidence of its own if `atom` joins."""
    source, newest = space.levels[depth, _SOURCE], problem.hits[atom]
    bounds = space.bounds[source]
    for added in range(depth, 0, -1):
        part = added if added <= source else 0
        for i in range(bounds[part], bounds[part + 1]):
            if (
                _unhit(problem, i, source, depth, added, space)
                & ~newest[space.places[np.uint32(i)]]
            ):
                break
        else:
            return False
    return True


@subkernel
def _choose_branches(problem: Problem, broken: Array, depth: int, space: SearchSpace) -> None:
    """List the atoms of some evidence that is not yet hit and has few atoms left to hit it."""
    level, rule = space.levels[depth], space.rule
    source, end, usable = level[_SOURCE], level[_FIRST], 0
    may_use, may_change = level[_USED] < problem.max_used, level[_CHANGED] < problem.max_changed
    for column in range(len(rule)):
        mask, ordered = rule[column], problem.ordered[column]
        if (mask == WILDCARD and not may_use) or (mask == broken[column] and not may_change):
            continue
        for atom in range(3 * column, 3 * column + 2 + ordered):
            is_banned = space.banned[atom] | (space.opposed[atom] > 0)
            if is_banned or not 0 < without(mask, atom, ordered) != mask:
                continue
            if _stays_minimal(problem, depth, atom, space):
                space.usable[usable] = atom
                usable += 1
            else:  # More atoms cannot mend that, so it is banned for as long as this level lasts.
                space.branches[end], space.banned[atom] = atom, True
                end += 1

    # Count the usable atoms of 64 evidences at a time, in four bit planes.
    size = space.bounds[source, 1] - level[_START]
    tries = min(size, _TRIES) if source == depth else 1
    best_word, best_bit, fewest = 0, 0, 1 << 30
    for attempt in range(tries):
        i = level[_START] + attempt * size // tries
        word, best = space.places[i], _unhit(problem, i, source, depth, source, space)
        ones = twos = fours = more = np.uint64(0)
        for place in range(usable):
            carry = problem.hits[space.usable[place], word]
            ones, carry = ones ^ carry, ones & carry
            twos, carry = twos ^ carry, twos & carry
            fours, more = fours ^ carry, more | fours & carry
        count = 0
        for plane in (more, fours, twos, ones):
            count = 2 * count + (best & ~plane == 0)
            best = best & ~plane if best & ~plane else best
        if count < fewest:
            best_word, best_bit, fewest = int64(word), lowest_bit(best), count
            if count <= 1:
                break

    level[_NEXT] = end
    for place in range(usable):
        atom = int64(space.usable[place])
        if problem.hits[atom, best_word] >> np.uint64(best_bit) & np.uint64(1):
            space.branches[end], space.banned[atom] = atom, True
            end += 1
            opposite = opposite_of(atom, problem.ordered)
            space.opposed[opposite] += level[_SYMMETRIC] & (opposite != atom)
    level[_END] = end
