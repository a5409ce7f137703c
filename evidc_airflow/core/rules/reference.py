"""`references(customer -> sales.customers.id)`: a foreign key."""

from collections.abc import Iterable, Mapping

from evidc_airflow.core.rules.named import NamedRule
from evidc_airflow.core.rules.names import field_name, identifier, quoted
from evidc_airflow.core.rules.rule import Rule
from evidc_airflow.core.rules.tokens import Tokens
from evidc_airflow.core.rules.words import listed

_MAX_PARTS = 3  # catalog, schema and table


class Reference(NamedRule, forms=["references"]):
    """Where none of `columns` is NULL, a row of `table` has their values in `targets`."""

    def __init__(
        self, columns: Iterable[str], table: Iterable[str], targets: Iterable[str]
    ) -> None:
        ours, self.targets = zip(*sorted(zip(columns, targets, strict=True)), strict=True)
        self.table = tuple(table)
        """The parts of the other table's name."""
        theirs = ", ".join(map(quoted, self.targets))
        theirs = f".{theirs}" if len(ours) == 1 else f"({theirs})"
        text = f"references({', '.join(map(quoted, ours))} -> {self.table_name}{theirs})"
        super().__init__(ours, text, text)

    @property
    def table_name(self) -> str:
        return ".".join(map(identifier, self.table))

    @classmethod
    def read(cls, form: str, tokens: Tokens) -> Rule:
        """`a -> table.x`, or for a key of several columns `a, b -> table(x, y)`."""
        columns = tokens.columns()
        tokens.expect("->", wanted="'->' and the other table's column, like -> customers.id,")
        table = tokens.separated(tokens.name, ".", _MAX_PARTS + 1, "parts in a name")
        if tokens.take("("):
            targets = tokens.columns()
            tokens.expect(")", wanted="',' or ')'")
        else:
            targets = [field_name(table.pop(), tokens.keys())]
        if not 0 < len(table) <= _MAX_PARTS:
            tokens.refuse("it needs a table and its column. Write them like sales.customers.id")
        if not len(columns) == len(set(columns)) == len(targets):
            example = "references(a, b -> other(x, y))"
            tokens.refuse(f"each column needs one of the other table. Write it like {example}")
        return cls(columns, table, targets)

    def renamed(self, mapping: Mapping[str, str]) -> Rule:
        columns = (mapping.get(column, column) for column in self.columns)
        return Reference(columns, self.table, self.targets)

    def describe(self) -> str:
        table = ".".join(self.table)
        if len(self.columns) == 1:
            return f"Every value of {self.columns[0]} is in {table}.{self.targets[0]}."
        return f"{listed(self.columns)} match {listed(self.targets)} in a row of {table}."
