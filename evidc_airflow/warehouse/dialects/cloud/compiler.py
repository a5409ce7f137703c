"""Writing a query for a cloud warehouse, so that the engines need not know what each refuses."""

from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

Path = tuple[str, ...]
"""A catalog, a schema and a table."""


class QualifiedTable(sa.TableClause):
    """A table that is named in full after FROM, and by its last part before a column."""

    inherit_cache = False

    def __init__(self, path: Path) -> None:
        super().__init__(sa.sql.quoted_name(path[-1], True))
        self.path, self.version = path, ""


@compiles(QualifiedTable)
def _table(
    table: QualifiedTable, compiler: SQLCompiler, asfrom: bool = False, **options: Any
) -> str:
    if not asfrom:
        return ""
    name = ".".join(map(compiler.preparer.quote_identifier, table.path))
    if not (table.version and getattr(compiler, "is_pinned", False)):
        return name
    # The warehouses disagree on whether an alias comes before the version or after it.
    is_aliased = getattr(options.get("enclosing_alias"), "element", None) is table
    return f"(SELECT * FROM {name} {table.version})" if is_aliased else f"{name} {table.version}"


class Compiler(SQLCompiler):
    """Laid over the compiler of the warehouse's own SQLAlchemy dialect."""

    operators: ClassVar[Mapping[str, str]] = {}
    """Operators that the warehouse has only as functions."""
    escapes: ClassVar[Mapping[str, str]] = {"\\": "\\\\", "'": "\\'", "\n": "\\n", "\r": "\\r"}
    quote_mark: ClassVar[str] = '"'
    is_pinned = False

    @classmethod
    def quoted(cls, name: str) -> str:
        return cls.quote_mark + name.replace(cls.quote_mark, cls.quote_mark * 2) + cls.quote_mark

    @classmethod
    def constant(cls, text: str) -> str:
        return "'" + text.translate(str.maketrans(dict(cls.escapes))) + "'"

    def render_literal_value(self, value: Any, type_: Any) -> str:
        if not isinstance(value, str):
            return super().render_literal_value(value, type_)
        text = self.constant(value)
        return text.replace("%", "%%") if self.preparer._double_percents else text

    def visit_custom_op_binary(self, element: Any, operator: Any, **options: Any) -> str:
        if operator.opstring in self.operators:
            return self._spelled(operator.opstring, element, options)
        return str(super().visit_custom_op_binary(element, operator, **options))

    def visit_bitwise_and_op_binary(self, element: Any, _: Any, **options: Any) -> str:
        return self._spelled("&", element, options)

    def _spelled(self, symbol: str, element: Any, options: dict[str, Any]) -> str:
        left, right = (self.process(side, **options) for side in (element.left, element.right))
        function = self.operators.get(symbol)
        return f"{function}({left}, {right})" if function else f"({left} {symbol} {right})"

    def visit_over(self, over: Any, **options: Any) -> str:
        text = str(super().visit_over(over, **options))
        if over.order_by is None and getattr(over.element, "name", "") == "row_number":
            return self.in_any_order(text)
        return text

    def in_any_order(self, numbering: str) -> str:
        return numbering


class Ordering(Compiler):
    """For warehouses that number rows only in an order."""

    def in_any_order(self, numbering: str) -> str:
        return f"{numbering.removesuffix(')')} ORDER BY 1)"


def compiled(
    query: sa.ClauseElement, dialect: sa.Dialect, ours: type[Compiler], is_pinned: bool
) -> str:
    bases: Any = (ours, dialect.statement_compiler)
    compiler = _combined(bases, is_pinned)
    text = str(compiler(dialect, query, compile_kwargs={"literal_binds": True}))
    return text.replace("%%", "%") if dialect.identifier_preparer._double_percents else text


@cache
def _combined(bases: tuple[type, ...], is_pinned: bool) -> type[SQLCompiler]:
    return type(bases[0].__name__, bases, {"is_pinned": is_pinned})
