"""Approximate discovery: the minimal rules that at most so many pairs of rows break.

Every pair is scanned, and each distinct evidence is weighed by its number of pairs. The search is
over the atoms of `hitting_sets`, as in ADCEnum (Livshits et al.): it takes an atom that hits the
heaviest evidence still open, and tries the rule with that atom and then for good without it. A
branch ends when the evidence that no remaining atom can hit weighs too much.
"""

from __future__ import annotations

from fractions import Fraction
from numbers import Real
from typing import NamedTuple

import numpy as np

from evidc_airflow.core.jit import Array, cores, int64, kernel, lowest_bit, parallel, subkernel
from evidc_airflow.core.jit.arguments import (
    Bools,
    Int64Matrix,
    Int64s,
    UInt8Matrix,
    UInt8s,
    UInt16Matrix,
    UInt32Matrix,
    UInt64Matrix,
)
from evidc_airflow.core.search.blocks import Sides
from evidc_airflow.core.search.detection import NewRows
from evidc_airflow.core.search.evidence_set import Scanned
from evidc_airflow.core.search.hitting_sets import opposite_of, without
from evidc_airflow.core.search.repair import MAX_RULES, room_for_rules, too_many_rules
from evidc_airflow.core.search.scan import Scanner, Tiles
from evidc_airflow.core.search.space import ABSENT, WILDCARD, distinct_rules, mirrored, summed
from evidc_airflow.errors import LimitError, UsageError

MAX_ROWS = 2_000_000
MAX_EVIDENCE_BYTES = 200_000_000
_ATOM, _BEFORE, _SIZE, _USED, _SYMMETRIC = range(5)
_ONE = np.uint64(1)


def allowed_pairs(max_error: float, rows: int) -> int:
    """How many ordered pairs may break a rule."""
    if isinstance(max_error, bool) or not isinstance(max_error, Real) or not 0 <= max_error < 1:
        raise UsageError(
            f"max_error is {max_error!r}. Use a share of at least 0 and below 1, such as 0.01."
        )
    # 0.3 of 90 pairs is 27 of them, though the nearest float is a little less than 0.3.
    pairs = int(Fraction(float(max_error)) * rows * (rows - 1) * (1 + Fraction(1, 2**50)))
    if pairs and rows > MAX_ROWS:
        raise LimitError(
            f"max_error compares every pair, and {rows:,} rows are past its limit of "
            f"{MAX_ROWS:,}. Pass a random sample, in which the shares are about the same."
        )
    return min(pairs, max(rows * (rows - 1) - 1, 0))


def approximate_masks(table: NewRows, bound: int | None, allowed: int) -> Array:
    space = table.space
    evidence, pairs = _weighed_evidence(table)
    problem = _Problem.of(evidence, pairs, space.is_ordered, bound or len(space), allowed)
    parts = cores()

    def part(number: int) -> Array:
        out = np.empty((room_for_rules(space), len(space)), np.uint8)
        written = _search(problem, (number, parts), _Stack.blank(problem), out)
        if written < 0:
            raise too_many_rules()
        return out[:written]

    rules = distinct_rules(space.stacked(parallel(part, range(parts))))
    if len(rules) > MAX_RULES:
        raise too_many_rules()
    return rules


def _weighed_evidence(table: NewRows) -> tuple[Array, Array]:
    """Each distinct evidence, and how many ordered pairs have it."""
    sides, ordered = Sides(table.codes, table.codes, True), table.space.is_ordered
    distinct = min(table.distinct, table.pairs(None))
    most = MAX_EVIDENCE_BYTES // (len(ordered) + 8)

    def part(tiles: Tiles) -> tuple[Array, Array]:
        scanner, found = Scanner(sides, ordered, distinct, counted=True), None

        def added(some: Scanned) -> tuple[Array, Array]:
            evidence, pairs = summed([(some.evidence, some.counts), *([found] if found else [])])
            if len(evidence) > most:
                raise LimitError(
                    f"The pairs of rows compare in over {most:,} different ways, the limit of "
                    "max_error. Pass fewer columns, or a random sample of the rows."
                )
            return evidence, pairs

        for some in scanner.scan(tiles):
            found = added(some)
        return added(scanner.found())

    found = parallel(part, Tiles.covering(sides, table.equal, cores()))
    return summed(found + [(mirrored(evidence), pairs) for evidence, pairs in found])


class _Problem(NamedTuple):
    hit_by: UInt64Matrix
    """For each evidence, the heaviest first, the atoms that hit it, as words of bits."""
    pairs: Int64s
    atoms: UInt64Matrix
    """For each column, its atoms, likewise."""
    ordered: Bools
    max_used: int
    allowed: int

    @classmethod
    def of(
        cls, evidence: Array, pairs: Array, ordered: Array, bound: int, allowed: int
    ) -> _Problem:
        exists = np.array([True, True, False]) | ordered[:, None]

        def words(masks: Array) -> Array:
            hits = (masks[:, :, None] & (ABSENT | np.array([1, 2, 4], np.uint8)) != 0) & exists
            bits = np.packbits(hits.reshape(len(masks), -1), axis=1, bitorder="little")
            return np.pad(bits, [(0, 0), (0, -bits.shape[1] % 8)]).view(np.uint64)

        order = np.argsort(-pairs, kind="stable")
        atoms = words(np.eye(len(ordered), dtype=np.uint8) * np.uint8(ABSENT))
        return cls(words(evidence[order]), pairs[order], atoms, ordered, bound, allowed)


class _Stack(NamedTuple):
    """Level 0 is the empty rule, and each further level has one more atom."""

    rule: UInt8s
    levels: Int64Matrix
    usable: UInt64Matrix
    """For each level, the atoms that may still be added."""
    listed: UInt32Matrix
    owners: UInt16Matrix
    """For each level, the evidence that at most one atom hits, and that atom's level or else 0."""
    weights: Int64s

    @classmethod
    def blank(cls, problem: _Problem) -> _Stack:
        columns, (evidence, words) = len(problem.ordered), problem.hit_by.shape
        levels = min(2 * min(columns, problem.max_used), evidence) + 2
        stack = cls(
            np.full(columns, WILDCARD, np.uint8),
            np.zeros((levels, 5), np.int64),
            np.zeros((levels, words), np.uint64),
            np.empty((levels, evidence + 1), np.uint32),
            np.zeros((levels, evidence + 1), np.uint16),
            np.zeros(levels, np.int64),
        )
        stack.listed[0] = np.arange(evidence + 1)
        stack.levels[0, _SIZE], stack.levels[0, _SYMMETRIC] = evidence, True
        stack.usable[0] = np.bitwise_or.reduce(problem.atoms)
        return stack


@kernel
def _search(problem: _Problem, share: tuple[int, int], stack: _Stack, out: UInt8Matrix) -> int:
    """Write the rules, and return their number, or -1 if `out` is full.

    `share` is (part, parts): threads divide the rules of three atoms, and all that lies below.
    """
    rule, depth, written, turn = stack.rule, int64(0), 0, 0
    while depth >= 0:
        level, below, usable = stack.levels[depth], stack.levels[depth + 1], stack.usable[depth]
        atom = _next_atom(problem, depth, stack)
        if atom < 0:
            if depth:
                rule[level[_ATOM] // 3] = level[_BEFORE]
            depth -= 1
            continue
        column, opposite = atom // 3, opposite_of(atom, problem.ordered)
        usable[atom >> 6] &= ~(_ONE << np.uint64(atom & 63))
        for word in range(len(usable)):
            stack.usable[depth + 1, word] = usable[word]
        if level[_SYMMETRIC]:  # A rule with the opposite atom mirrors one that has this one.
            usable[opposite >> 6] &= ~(_ONE << np.uint64(opposite & 63))
        turn += depth == 2
        if depth == 2 and turn % share[1] != share[0]:
            continue

        below[_ATOM], below[_BEFORE] = atom, rule[column]
        below[_USED] = level[_USED] + (rule[column] == WILDCARD)
        below[_SYMMETRIC] = level[_SYMMETRIC] & (opposite == atom)
        breaking = _add_atom(problem, depth + 1, stack)
        if breaking < 0:
            continue
        rule[column] = without(rule[column], atom, problem.ordered[column])
        if breaking > problem.allowed:
            depth += 1
            _limit_atoms(problem, depth, stack)
            continue
        if written == len(out):
            return -1
        for place in range(len(rule)):
            out[written, place] = rule[place]
        written += depth >= 2 or share[0] == 0
        rule[column] = below[_BEFORE]
    return written


@subkernel
def _next_atom(problem: _Problem, depth: int, stack: _Stack) -> int:
    """A usable atom of the heaviest open evidence that has one, or -1 if too much has none."""
    usable, listed, owners = stack.usable[depth], stack.listed[depth], stack.owners[depth]
    atom, lost = -1, 0
    for i in range(stack.levels[depth, _SIZE]):
        evidence, hits = listed[i], np.uint64(0)
        for word in range(len(usable)):
            hits |= problem.hit_by[evidence, word] & usable[word]
            if atom < 0 and hits and not owners[i]:
                atom = 64 * word + lowest_bit(hits)
        lost += problem.pairs[evidence] * ((hits | owners[i]) == 0)
        if lost > problem.allowed:
            return -1
    return atom


@subkernel
def _add_atom(problem: _Problem, depth: int, stack: _Stack) -> int:
    """Make the level's list. Returns the pairs that break its rule, or -1 if an atom is spare."""
    atom, weights, size = stack.levels[depth, _ATOM], stack.weights, np.uint32(0)
    word, bit = np.uint32(atom >> 6), np.uint64(atom & 63)
    old, old_owners = stack.listed[depth - 1], stack.owners[depth - 1]
    listed, owners = stack.listed[depth], stack.owners[depth]
    for owner in range(depth + 1):
        weights[owner] = 0
    for i in range(stack.levels[depth - 1, _SIZE]):
        evidence = old[i]
        is_hit = problem.hit_by[evidence, word] >> bit & _ONE != 0
        listed[size], owners[size] = evidence, depth if is_hit else old_owners[i]
        size = np.uint32(size + ((old_owners[i] == 0) | (not is_hit)))
    for i in range(size):
        weights[owners[i]] += problem.pairs[listed[i]]
    stack.levels[depth, _SIZE] = size
    for owner in range(1, depth + 1):  # More atoms only lower both weights.
        if not weights[owner] or weights[0] + weights[owner] <= problem.allowed:
            return -1
    return weights[0]


@subkernel
def _limit_atoms(problem: _Problem, depth: int, stack: _Stack) -> None:
    """Rule out the atoms that would contradict a predicate, or make too many."""
    is_full = stack.levels[depth, _USED] >= problem.max_used
    for column in range(len(stack.rule)):
        mask = stack.rule[column]
        if is_full if mask == WILDCARD else not problem.ordered[column] or not mask & mask - 1:
            for word in range(problem.atoms.shape[1]):
                stack.usable[depth, word] &= ~problem.atoms[column, word]
