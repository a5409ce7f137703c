"""A rule's text as tokens. A mistake is reported with its position."""

import re
from typing import NamedTuple, NoReturn

from evidc_airflow.core.rules.terms import PLAIN_NAME
from evidc_airflow.errors import RuleError

MAX_CHARACTERS = 500_000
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

    def fail(self, wanted: str, token: Token | None = None) -> NoReturn:
        token = token or self.next
        found = repr(shortened(token.text)) if token.text else "the end"
        self.refuse(f"found {found} at position {token.position + 1}. Write {wanted} there")

    def refuse(self, reason: str) -> NoReturn:
        raise RuleError(f"Cannot parse the rule {shortened(self.text)!r}: {reason}.")
