"""All that a monitor remembers of the rows it has checked."""

from __future__ import annotations

from dataclasses import dataclass, replace

from evidc_airflow.history.cache.manifest import Manifest
from evidc_airflow.history.ledger import Ledger
from evidc_airflow.warehouse.watermark import Watermark


@dataclass(frozen=True)
class CheckedRows:
    ledger: Ledger
    watermark: Watermark | None = None
    cache: Manifest | None = None

    @property
    def is_private(self) -> bool:
        """Whether it has text of the table or the cache's key, which only the audit may hold."""
        return self._has_text_watermark or self.ledger.ranges.has_text or bool(self.cache)

    def public(self) -> CheckedRows:
        """A run that has only this reads more, and finds the same rows."""
        return CheckedRows(
            self.ledger.without_text(),
            None if self._has_text_watermark else self.watermark,
            self.cache and replace(self.cache, cipher_key=""),
        )

    @property
    def _has_text_watermark(self) -> bool:
        return bool(self.watermark and self.watermark.kind == "text")
