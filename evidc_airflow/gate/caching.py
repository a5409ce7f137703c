"""Whether a monitor keeps a history cache, and what its log says of that."""

import logging

from evidc_airflow.core.settings import Settings
from evidc_airflow.errors import UsageError
from evidc_airflow.gate.monitor_state import MonitorState
from evidc_airflow.gate.result import Summary
from evidc_airflow.state import PathStore, Store

log = logging.getLogger(__name__)

_FAR_MORE, _MANY_ROWS = 10, 5000


def wants_cache(settings: Settings, state: MonitorState, store: Store) -> bool:
    has_files = isinstance(store, PathStore)
    if settings.history_cache is True and not has_files:
        raise UsageError(
            "history_cache needs files, which XCom cannot hold; set state to a folder or a bucket."
        )
    if settings.history_cache != "auto":
        return bool(settings.history_cache)
    return has_files and state.wants_cache is not False


def point_to_cache(settings: Settings, summary: Summary, store: Store) -> None:
    """For a run without one."""
    if settings.lookback is not None:
        log.info("This run read every row, so it looked further back than lookback asks.")
    is_far_more = summary["rows_read"] >= max(_FAR_MORE * summary["delta_rows"], _MANY_ROWS)
    if is_far_more and settings.history_cache == "auto":
        log.info(
            "This run read %s rows to check %s. With a history cache it would read only the new "
            "ones: set %shistory_cache=True.",
            f"{summary['rows_read']:,}",
            f"{summary['delta_rows']:,}",
            "" if isinstance(store, PathStore) else "state to a folder or a bucket, and ",
        )
