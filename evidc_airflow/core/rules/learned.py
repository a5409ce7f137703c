"""Rules whose lists and bounds are learned, and so are kept in the monitor, not in their text."""

from collections.abc import Mapping

from evidc_airflow.core.rules.named import NamedRule
from evidc_airflow.core.rules.names import identifier, quoted
from evidc_airflow.core.rules.rule import Rule
from evidc_airflow.core.rules.tokens import Tokens

# Each `{}` stands for a column, in the order of the rule's text.
_WORDS = {
    "known": "Few values of {} were never seen before.",
    "spelling": "No value of {} is a known one spelt in another way.",
    "form": "Values of {} have a usual pattern of letters, digits and signs.",
    "typed": "Values of {} are of the column's type.",
    "varied": "No one value takes over {}.",
    "in_range": "{} stays near its usual range.",
    "level": "{} has its usual size, sign, precision and length.",
    "segments": "Each usual value of {} has about its usual share of a load.",
    "related": "{} and {} go together.",
    "by_key": "{} stays near its usual level for each {}.",
    "timely": "{} places each row in or near a load.",
    "old_rows": "Earlier rows change and go no more than usual.",
    "no_copies": "No row is a copy of another.",
    "volume": "A load has about the usual number of rows.",
}
_IN_ANY_ORDER = {"related"}


class LearnedRule(NamedRule, forms=_WORDS):
    """A rule on one or two columns, or on the whole load."""

    def __init__(self, name: str, *columns: str) -> None:
        self.name = name
        ordered = sorted(columns) if name in _IN_ANY_ORDER else columns
        text, canonical = (f"{name}({', '.join(map(s, ordered))})" for s in (quoted, identifier))
        super().__init__(ordered, text, canonical)

    @classmethod
    def read(cls, form: str, tokens: Tokens) -> Rule:
        columns = [] if tokens.next.text == ")" else tokens.columns()
        wanted = _WORDS[form].count("{}")
        if not len(columns) == len(set(columns)) == wanted:
            tokens.refuse(f"it names the wrong columns. Write it like {cls(form, *'ab'[:wanted])}")
        return cls(form, *columns)

    def renamed(self, mapping: Mapping[str, str]) -> Rule:
        return LearnedRule(self.name, *(mapping.get(column, column) for column in self.columns))

    def describe(self) -> str:
        return _WORDS[self.name].format(*self.columns)
