"""The rule set: all that a monitor knows about its table's rules."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from evidc_airflow.core import records
from evidc_airflow.core.checks import Facts, check_of
from evidc_airflow.core.jit import Array
from evidc_airflow.core.judge.memory import Memory
from evidc_airflow.core.rules import TIERS, Rule, Tier
from evidc_airflow.core.search.space import Space
from evidc_airflow.core.search.trie import Trie
from evidc_airflow.core.search.witnesses import Witnesses

Role = Literal["cursor_key", "no_duplicates"]
GATING: dict[str, tuple[Tier, ...]] = {
    "any": TIERS,
    "trusted": ("declared", "trusted"),
    "declared": ("declared",),
    "never": (),
}
"""The tiers that each `fail_on` lets fail a load."""


@dataclass(frozen=True)
class Entry:
    """A rule in force."""

    rule: Rule
    tier: Tier = "candidate"
    score: float | None = None
    learned: bool = False
    """It is one of the table's minimal rules, which the trie holds."""
    role: Role | None = None
    """Set for the two rules that are tried outside discovery."""
    kept: bool = False
    """It is in force although some rows break it."""
    pinned: bool = False
    muted: bool = False
    name: str | None = None
    severity: Literal["fail", "warn"] = "fail"
    tolerance: int | float | None = None
    is_measured: bool = False
    """Its numbers are held to their past. The other rules are exact."""
    facts: Facts | None = field(default=None, hash=False)
    """What a measured rule has learned. None until the table has enough rows."""

    @property
    def description(self) -> str:
        return check_of(self.rule).describe(self.rule) if self.is_measured else self.rule.describe()

    def gates(self, tiers: tuple[Tier, ...]) -> bool:
        return self.tier in tiers and self.severity == "fail" and not self.muted


_DEFAULTS = {f.name: f.default for f in fields(Entry)[2:]}


@dataclass(frozen=True)
class _StoredRules:
    """A `RuleSet` as JSON has it."""

    entries: tuple[Entry, ...]
    reviewed: bool
    columns: list[tuple[str, str, bool]] | None
    """Each with its family, and whether it is compared in order."""
    bound: int | None
    complete: bool
    scored_rows: int
    memory: Memory
    rows: int
    traits: Mapping[str, Any]
    refuted: tuple[Role, ...]
    waivers: Mapping[str, bytes]


@dataclass(frozen=True)
class RuleSet:
    entries: tuple[Entry, ...] = ()
    reviewed: bool = False
    space: Space | None = None
    """What the rules were learned on. None until there were enough rows."""
    families: Mapping[str, str] = field(default_factory=dict)
    """The kind of value in each column of the space."""
    bound: int | None = None
    complete: bool = True
    """Whether the learned rules are all the minimal ones, which single repair does not keep up."""
    scored_rows: int = 0
    refuted: tuple[Role, ...] = ()
    waivers: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """By rule id: hashes of accepted values, with which later rows may conflict unblamed."""
    memory: Memory = field(default_factory=Memory)
    rows: int = 0
    """The table's size after the last run."""
    traits: Mapping[str, Any] = field(default_factory=dict)
    """What `TextTraits` knows."""
    witnesses: Witnesses | None = field(default=None, compare=False)

    @property
    def learned(self) -> bool:
        return self.space is not None

    @cached_property
    def compiled(self) -> tuple[Array, Trie]:
        """The learned rules as masks, and their trie."""
        space = self.space or Space((), ())
        masks = space.masks([entry.rule for entry in self.entries if entry.learned])
        return masks, Trie.of(masks)

    @property
    def key(self) -> tuple[str, ...]:
        """The shortest key that gates, if there is one."""
        keys = (
            entry.rule.columns
            for entry in self.entries
            if entry.gates(GATING["trusted"]) and not entry.role and entry.rule.predicates
            and all(p.is_plain and p.operator == "=" for p in entry.rule.predicates)
        )  # fmt: skip
        return tuple(min(keys, key=lambda names: (len(names), names), default=()))

    def column_sets(self, names: Iterable[str]) -> list[tuple[str, ...]]:
        """The sets of these columns that the rules ask old rows about, the shortest first."""
        asked: Counter[tuple[str, ...]] = Counter()
        for entry in self.entries:
            if not entry.rule.is_on_one_row:
                asked[tuple(sorted(entry.rule.columns))] += 1
            if entry.facts is not None:
                matches = check_of(entry.rule).matches(entry.rule, entry.facts)
                asked.update(tuple(sorted({*match.same, *match.filled})) for match in matches)
        known = set(names)
        return sorted(
            (n for n in asked if n and set(n) <= known), key=lambda n: (len(n), -asked[n], n)
        )

    def arrays(self) -> dict[str, Array]:
        masks, trie = self.compiled
        return {
            "masks": masks,
            **trie._asdict(),
            **(self.witnesses.arrays() if self.witnesses else {}),
        }

    def to_json(self) -> dict[str, Any]:
        space = self.space
        columns = None
        if space is not None:
            families = map(self.families.__getitem__, space.columns)
            columns = list(zip(space.columns, families, space.ordered, strict=True))
        waivers = {rule: np.array(found, "<u8").tobytes() for rule, found in self.waivers.items()}
        stored: dict[str, Any] = records.to_json(
            _StoredRules(columns=columns, waivers=waivers, **_shared(self))
        )
        stored["entries"] = [  # There may be half a million, which differ in little.
            {name: v for name, v in entry.items() if name not in _DEFAULTS or v != _DEFAULTS[name]}
            for entry in stored["entries"]
        ]
        return stored

    @classmethod
    def from_json(
        cls, stored: Mapping[str, Any], arrays: Mapping[str, Array] | None = None
    ) -> RuleSet:
        read = records.from_json(_StoredRules, stored)
        names, families, ordered = zip(*read.columns, strict=True) if read.columns else ((),) * 3
        rule_set = cls(
            space=None if read.columns is None else Space(names, ordered),
            families=dict(zip(names, families, strict=True)),
            waivers={r: tuple(np.frombuffer(b, "<u8").tolist()) for r, b in read.waivers.items()},
            **_shared(read),
        )
        if arrays:  # Copies, as kernels are compiled for writable arrays.
            witnesses = rule_set.space and Witnesses.from_arrays(rule_set.space, arrays)
            rule_set = replace(rule_set, witnesses=witnesses or None)
            trie = Trie(*(np.array(arrays[name]) for name in Trie._fields))
            vars(rule_set)["compiled"] = np.array(arrays["masks"]), trie
        return rule_set


def _shared(rules: RuleSet | _StoredRules) -> dict[str, Any]:
    names = {f.name for f in fields(_StoredRules)} - {"columns", "waivers"}
    return {name: getattr(rules, name) for name in names}
