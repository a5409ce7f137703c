"""The rules of formats 1 and 2, as today's `RuleSet.from_json` reads them."""

from collections.abc import Mapping
from typing import Any


def upgraded(book: dict[str, Any], private: Mapping[str, str]) -> dict[str, Any]:
    """`private["top"]` is the highest value of a text cursor that `volume()` had seen."""
    return book
