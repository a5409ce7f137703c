"""The one query behind detection: which rows of a large set conflict with a small one.

The small set is summarised into boxes, the least and greatest values of some of its rows. Each
row of the large set is read once, and looks up the boxes that have its values in the `=` columns.

With at most one other predicate, one box for each key answers exactly. With more, the boxes form a
tree, and a row is joined to the children of only those boxes that it might conflict with. So a
row meets a few boxes at each level, however few keys there are, and even if there is no key.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from evidc_airflow.engines.sql.checks import Link, Operand, RuleGroup
from evidc_airflow.engines.sql.probe import Probe
from evidc_airflow.warehouse.columns import Expression
from evidc_airflow.warehouse.dialects.generic.predicates import COMPARE, Translator
from evidc_airflow.warehouse.expressions import Form, all_of, any_of, flag, number, shifted, unless
from evidc_airflow.warehouse.rows import Row, Rows

BITS = 3
"""A box has 2**BITS children."""
_FEW_VALUES = (300_000, 10_000_000)
"""Below this, dropping repeats is cheaper than looking them up: in one box, and in a tree."""

Carry = Callable[[Row], Mapping[str, Expression]]


class Pairs:
    """The conflicts between `boxed` and `probing` rows, or with `None` among the boxed rows."""

    def __init__(
        self, check: RuleGroup, boxed: Rows, probing: Rows | None, extras: Sequence[str] = ()
    ) -> None:
        """A leaf of the tree also has, and tells apart, the values of the `extras` columns."""
        self.join, self._ways, self.table = check.join, check.ways, boxed.table
        self._within = probing is None
        self._boxed = boxed.where(lambda row: row.passes(self.join.filters_of("t")))
        self._probing = (probing or boxed).where(lambda row: row.passes(self.join.filters_of("s")))
        others = self.join.tree or dict.fromkeys(link for way in self._ways for link, _ in way)
        self._keys = {f"k{i}": link for i, link in enumerate(self.join.keys)}
        self._others = {f"x{i}": link for i, link in enumerate(others)}
        self._links = self._keys | self._others
        self._extras = {f"e{i}": name for i, name in enumerate(extras)}

    @property
    def is_filtered_by_key(self) -> bool:
        """Whether the boxes alone show if there is a conflict."""
        is_plain = not self.join.filters and all(t == s for t, s in self._links.values())
        return self._within and is_plain and self.join.tree is None

    def exist(self) -> bool:
        """Reads only the columns that the rules name."""
        if self.join.tree is not None and not self._shape[1]:
            return False
        is_few = self._expected_values() < _FEW_VALUES[self.join.tree is not None]
        return len(self.table.integers(self.first(distinct=is_few))) > 0

    def first(self, distinct: bool, label: int = 1) -> sa.Select[Any]:
        """A row with the label, if there is a conflict."""
        probes = self._probes(lambda row: {})
        found = self._descend(sa.select(probes).distinct().subquery() if distinct else probes)
        return found.with_only_columns(number(label).label("label")).limit(number(1))

    def look_up(self, row: Row) -> tuple[sa.FromClause, Expression, Expression]:
        """With no tree: the boxes, how to join them to the row, and whether it may conflict."""
        boxes, values = self._key_boxes(), {n: _key(row, s) for n, (_, s) in self._links.items()}
        same = all_of(boxes.c[name] == values[name] for name in self._keys)
        return boxes, same, sa.and_(boxes.c.size > number(0), self._allows(values, boxes))

    @property
    def depth(self) -> int:
        """The levels of the tree above its leaves."""
        if self.join.tree is None:
            return 0
        return max((self._shape[0] - 1).bit_length() - 1, 0) // BITS

    def _expected_values(self) -> float:
        _, distinct, rows = self._shape
        return expected_values(distinct, rows)

    def select(self, carry: Carry, numbered: bool = False) -> sa.Select[Any]:
        """The carried columns of each probing row, once for each leaf that it conflicts with.

        With `numbered` they include its `place`. Then come the leaf's values as `p0`, `p1` and so
        on, and its extras as `e0`, `e1` and so on.
        """
        probes = self._probes(carry)
        if numbered:
            probes = sa.select(probes, sa.func.row_number().over().label("place")).subquery()
        return self._descend(probes)

    def _probes(self, carry: Carry) -> sa.Subquery:
        def columns(row: Row) -> dict[str, Expression]:
            found = {**carry(row), **{name: _key(row, s) for name, (_, s) in self._links.items()}}
            if self._within:
                found["is_boxed"] = flag(row.passes(self.join.filters_of("t")))
                found |= {f"own_{n}": _key(row, t) for n, (t, s) in self._links.items() if t != s}
            return found or {"one": number(1)}

        return self._probing.select(columns)

    def _descend(self, probes: sa.FromClause) -> sa.Select[Any]:
        *inner, leaves = [self._key_boxes()] if self.join.tree is None else self._levels()
        for boxes in inner:
            kept = [column for column in probes.c if column.name != "box"]
            joined = Probe(probes, boxes, self._meets(probes, boxes))
            probes = sa.select(*kept, boxes.c.box).select_from(joined).cte()
        point = [leaves.c[name] for name in self._keys]
        if self.join.tree is not None:
            point += [leaves.c[f"low_{name}"] for name in self._others]
        meets = self._meets(probes, leaves)
        if self._within and not self.is_filtered_by_key:
            own = [probes.c.get(f"own_{name}", probes.c[name]) for name in self._links]
            alike = [mine == its for mine, its in zip(own, point, strict=False)]
            is_alone = [leaves.c.size == number(1), probes.c.is_boxed == number(1), *alike]
            meets = sa.and_(meets, unless(all_of(is_alone)))
        elif self._within and () in self._ways:
            meets = sa.and_(meets, leaves.c.size > number(1))
        labelled = (value.label(f"p{i}") for i, value in enumerate(point))
        extras = (leaves.c[name] for name in self._extras)
        return sa.select(probes, *labelled, *extras).select_from(Probe(probes, leaves, meets))

    def _meets(self, probes: sa.FromClause, boxes: sa.FromClause) -> Expression:
        """Whether the box may hold a row that conflicts with the probing one."""
        same = [boxes.c[name] == probes.c[name] for name in self._keys]
        if "parent" in boxes.c:
            same = [boxes.c.parent == probes.c.box]
        return all_of([*same, self._allows(dict(probes.c.items()), boxes)])

    def _allows(self, values: Mapping[str, Expression], boxes: sa.FromClause) -> Expression:
        names = {link: name for name, link in self._others.items()}

        def allows(link: Link, operator: str) -> Expression:
            name = names[link]
            low, high, value = boxes.c[f"low_{name}"], boxes.c[f"high_{name}"], values[name]
            if operator == "!=":
                return sa.or_(low != value, high != value)
            found: Expression = COMPARE[operator](low if operator[0] == "<" else high, value)
            return found

        # As a flag, or a planner might join by an inequality in place of the keys.
        some_way = any_of(all_of(allows(*term) for term in way) for way in self._ways)
        return flag(some_way) > number(0)

    def _values(self, needed: Iterable[str]) -> tuple[sa.Subquery, Expression]:
        columns = {name: t for name, (t, _) in self._links.items()} | self._extras
        values = self._boxed.select(
            lambda row: {name: _key(row, t) for name, t in columns.items()} or {"one": number(1)}
        )
        return values, all_of(values.c[name].is_not(None) for name in needed)

    def _extremes(self, values: sa.FromClause) -> list[Expression]:
        ends: dict[str, Any] = {"low": sa.func.min, "high": sa.func.max}
        return [f(values.c[n]).label(f"{end}_{n}") for n in self._others for end, f in ends.items()]

    def _key_boxes(self) -> sa.FromClause:
        values, is_known = self._values(self._keys)
        keys, size = [values.c[name] for name in self._keys], sa.func.count()
        boxes = sa.select(*keys, *self._extremes(values), size.label("size")).select_from(values)
        having = size > number(0)
        if self.is_filtered_by_key:
            varied = (sa.func.min(values.c[n]) < sa.func.max(values.c[n]) for n in self._others)
            having = size > number(1) if () in self._ways else any_of(varied)
        return boxes.where(is_known).group_by(*keys).having(having).subquery()

    @cached_property
    def _points(self) -> sa.CTE:
        """The distinct boxed values."""
        values, is_known = self._values(self._keys if self._extras else self._links)
        columns, size = [values.c[name] for name in [*self._links, *self._extras]], sa.func.count()
        points = sa.select(*columns, size.label("size")).select_from(values).where(is_known)
        return points.group_by(*columns).having(size > number(0)).cte()

    @cached_property
    def _shape(self) -> Sequence[int]:
        """The most points that one key has, all points, and all rows. None is too low."""
        sides = dict.fromkeys([*(t for t, _ in self._links.values()), *self._extras.values()])
        names, known = [side for side in sides if isinstance(side, str)], self._boxed.known
        if known is not None and len(known) and names and len(names) == len(sides):
            found = known.select(names).group_by(names).aggregate([])
            by = list(dict.fromkeys(t for t, _ in self._keys.values()))
            sizes = found.group_by(by).aggregate([([], "count_all")]).columns[-1]
            return [int(sizes.to_numpy().max()), len(found), len(known)]
        points, f = self._points, sa.func
        keys = sa.select(f.count().label("points"), f.sum(points.c.size).label("size"))
        each = keys.group_by(*(points.c[name] for name in self._keys)).subquery().c
        query = sa.select(f.max(each.points), f.sum(each.points), f.sum(each.size))
        return list(self.table.integers(query)[0].tolist())

    def _levels(self) -> list[sa.FromClause]:
        """The tree from its top down. The last level has one box for each point."""
        depth = self.depth
        points = self._apart_by_key(self._in_cells(depth), depth) if depth else self._points
        levels: list[sa.FromClause] = []
        for level in range(depth):
            box = shifted(points.c.cell, BITS * (depth - level - 1)).label("box")
            placed = sa.select(points, box).subquery()
            group = [*(placed.c[name] for name in self._keys), placed.c.box]
            boxes = sa.select(*group, *self._extremes(placed)).group_by(*group).subquery()
            parent = [shifted(boxes.c.box, BITS).label("parent")] if level else []
            levels.append(self.table.syntax.once(sa.select(boxes, *parent)).subquery())
        ends = [points.c[n].label(f"{end}_{n}") for n in self._others for end in ("low", "high")]
        parent = [points.c.cell.label("parent")] if depth else []
        leaves = sa.select(
            *(points.c[name] for name in [*self._keys, *self._extras]),
            *ends,
            points.c.size,
            *parent,
        )
        return [*levels, leaves.subquery()]

    def _apart_by_key(self, points: sa.CTE, depth: int) -> sa.CTE:
        """Give each key its own cell numbers, since MariaDB would index either keys or numbers."""
        if not self._keys:
            return points
        key = sa.func.dense_rank().over(order_by=[points.c[name] for name in self._keys])
        cell = Form(f"({{}} * {2 ** (BITS * depth)} + {{}})", key, points.c.cell)
        kept = [column for column in points.c if column.name != "cell"]
        return sa.select(*kept, cell.label("cell")).cte()

    def _in_cells(self, depth: int) -> sa.CTE:
        """Number the points so that those whose numbers share a prefix lie close together."""
        points, names = self._points, list(self._others)
        extras = list(self._extras)
        if len(names) < 3:  # In one order, at most one box of a level is in doubt.
            place = sa.func.row_number().over(
                partition_by=[points.c[name] for name in self._keys] or None,
                order_by=[points.c[name] for name in names + extras] or None,
            )
            cell = shifted(place - number(1), BITS)
            return sa.select(points, cell.label("cell")).cte()
        for level in range(depth):  # A k-d tree: each level splits by the next column.
            turn = level % len(names)
            above: list[Expression] = [points.c.cell] if level else []
            tile = sa.func.ntile(number(2**BITS)).over(
                partition_by=[*(points.c[name] for name in self._keys), *above] or None,
                order_by=[points.c[name] for name in names[turn:] + names[:turn] + extras],
            )
            cell = Form(f"({{}} * {2**BITS} + {{}} - 1)", *(above or [number(0)]), tile)
            kept = [points.c[name] for name in [*self._links, *extras, "size"]]
            points = sa.select(*kept, cell.label("cell")).cte()
        return points


def expected_values(distinct: int, rows: int) -> float:
    """How many distinct values the table has, to judge by the repeats among some of its rows."""
    return distinct * rows / (2 * (rows - distinct)) if rows > distinct else math.inf


def _key(row: Row, side: str | Operand) -> Expression:
    if isinstance(side, str):
        return row.key(side)
    term, beside, part = side
    translator = Translator(row.table.syntax, lambda cell: row.cell(cell.column), (term, beside))
    if part == "filled":
        return translator.filled_key(term, beside)
    key = translator.key(term, beside)
    return key if part == "value" else flag(key.is_(None))
