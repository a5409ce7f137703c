"""A rule's text as tokens. A mistake is reported with its position."""

import re
from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeVar

from evidc_airflow.core.rules.names import PLAIN_NAME, field_name
from evidc_airflow.errors import RuleError

T = TypeVar("T")
MAX_CHARACTERS, MAX_COLUMNS, MAX_KEYS = 500_000, 2_000, 10
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_SHOWN = 300
_TOKEN = re.compile(
    rf"""(?P<word>{PLAIN_NAME.pattern})
      | (?P<number>{NUMBER})
      | (?P<name>"(?:[^"]|"")*")
      | (?P<text>'(?:[^']|'')*')
      | (?P<sign>->|<=|>=|!=|<>|==|&&|\S)""",
    re.VERBOSE,
)
_SPELLINGS = {"<>": "!=", "==": "=", "≠": "!=", "≤": "<=", "≥": ">=", "∧": "and", "&&": "and"}


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def shortened(text: str) -> str:
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}..."


class Tokens:
    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise RuleError(f"A rule is text, not {text!r}. Write it like not(t.id = s.id).")
        self.text = text
        if len(text) > MAX_CHARACTERS:
            self.refuse(f"it is over {MAX_CHARACTERS:,} characters long. Split it")
        self._rest = _TOKEN.finditer(text)
        self.next = self._read()

    def _read(self) -> Token:
        if not (found := next(self._rest, None)):
            return Token("end", "", len(self.text))
        return Token(str(found.lastgroup), found.group(), found.start())

    def pop(self) -> Token:
        token, self.next = self.next, self._read()
        return token

    def take(self, *choices: str) -> str | None:
        """The next token, in lower case and in our spelling, if it is one of these."""
        word = _SPELLINGS.get(self.next.text, self.next.text.lower())
        if word not in choices:
            return None
        self.pop()
        return word

    def expect(self, *choices: str, wanted: str = "") -> str:
        taken = self.take(*choices)
        if taken is None:
            self.fail(wanted or repr(choices[0]))
        return taken

    def separated(self, item: Callable[[], T], by: str, limit: int, what: str) -> list[T]:
        items = [item()]
        while self.take(by):
            if len(items) == limit:
                self.refuse(f"it has over {limit:,} {what}. Write fewer")
            items.append(item())
        return items

    def string(self, wanted: str) -> str:
        if self.next.kind != "text":
            self.fail(wanted)
        return self.pop().text[1:-1].replace("''", "'")

    def name(self) -> str:
        if self.next.kind not in ("word", "name"):
            self.fail("a column name (in double quotes if it is not a plain word)")
        token = self.pop()
        return token.text[1:-1].replace('""', '"') if token.kind == "name" else token.text

    def keys(self) -> list[str]:
        """The keys of a nested field, as in `['tax']['rate']`."""
        keys: list[str] = []
        while self.take("["):
            if len(keys) == MAX_KEYS:
                self.refuse(f"a field is over {MAX_KEYS} keys deep. Select it in a view")
            keys.append(self.string("a field's name in single quotes, like details['tax'],"))
            self.expect("]")
        return keys

    def column(self) -> str:
        return field_name(self.name(), self.keys())

    def columns(self) -> list[str]:
        return self.separated(self.column, ",", MAX_COLUMNS, "columns")

    def fail(self, wanted: str, token: Token | None = None) -> NoReturn:
        token = token or self.next
        found = repr(shortened(token.text)) if token.text else "the end"
        self.refuse(f"found {found} at position {token.position + 1}. Write {wanted} there")

    def refuse(self, reason: str) -> NoReturn:
        raise RuleError(f"Cannot parse the rule {shortened(self.text)!r}: {reason}.")
