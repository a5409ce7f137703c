"""When a baseline stops querying, and has the worker read the table once instead.

Checking a table against itself takes dozens of joins of all its rows. A large warehouse does those
sooner than it could send the rows. A small one may take hours, and only trying shows which it is.
"""

import logging
import time

log = logging.getLogger(__name__)

ROWS = range(5_000_000, 250_000_000)
"""Fewer are soon checked anywhere, and more would not fit a worker's disk."""
SECONDS_PER_VALUE = 2e-7
"""About what it takes to read a table and check it on the worker."""


class ReadingCost:
    def __init__(self, rows: int, columns: int) -> None:
        self._seconds = rows * columns * SECONDS_PER_VALUE if rows in ROWS else float("inf")
        self._start = time.monotonic()

    def is_lower(self, done: int, known: int) -> bool:
        """Whether, at the pace so far, the known checks take longer than reading."""
        expected = (time.monotonic() - self._start) * known / done if done else 0
        if expected > self._seconds:
            log.info(
                "The warehouse would take about %d s to verify the rules. Reading the table once.",
                expected,
            )
        return expected > self._seconds
