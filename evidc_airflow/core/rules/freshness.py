"""`fresh(loaded_at, '6h')`: a limit on the age of a column's newest value."""

import re
from collections.abc import Mapping
from datetime import timedelta

from evidc_airflow.core.rules.named import NamedRule
from evidc_airflow.core.rules.names import quoted
from evidc_airflow.core.rules.rule import Rule
from evidc_airflow.core.rules.tokens import Tokens

_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3_600, "minute": 60, "second": 1}
_UNITS = {spelling: unit for unit in _SECONDS for spelling in (unit, f"{unit}s", unit[0])}
_UNITS |= {"min": "minute", "sec": "second"}
_PART = re.compile(r"\s*([0-9]{1,7}(?:\.[0-9]{1,3})?)\s*([a-z]+)\s*")
_AGE = re.compile(rf"(?:{_PART.pattern}){{1,5}}")


class Freshness(NamedRule, forms=["fresh"]):
    def __init__(self, column: str, age: str) -> None:
        """`age` is a text such as `6h`, `1h30m` or `2 days`. Any other raises `ValueError`."""
        self.age = " ".join(age.lower().split())
        parts = _PART.findall(self.age) if _AGE.fullmatch(self.age) else []
        if any(unit not in _UNITS for _, unit in parts):
            raise ValueError(age)
        self._parts = [(amount, _UNITS[unit]) for amount, unit in parts]
        seconds = round(sum(float(amount) * _SECONDS[unit] for amount, unit in self._parts))
        if seconds <= 0:
            raise ValueError(age)
        self.max_age = timedelta(seconds=seconds)
        text, canonical = (f"fresh({quoted(column)}, '{a}')" for a in (self.age, f"{seconds}s"))
        super().__init__([column], text, canonical)

    @classmethod
    def read(cls, form: str, tokens: Tokens) -> Rule:
        column, wanted = tokens.column(), "an age in quotes, like '90m', '6h', '2d' or '1w',"
        tokens.expect(",", wanted=f"a comma and {wanted}")
        start = tokens.next
        try:
            return cls(column, tokens.string(wanted))
        except ValueError:
            tokens.fail(wanted, start)

    def renamed(self, mapping: Mapping[str, str]) -> Rule:
        return Freshness(mapping.get(self.columns[0], self.columns[0]), self.age)

    def describe(self) -> str:
        age = " ".join(f"{amount} {unit}{'s' * (amount != '1')}" for amount, unit in self._parts)
        return f"The newest value of {self.columns[0]} is at most {age} old."
