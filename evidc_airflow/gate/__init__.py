"""One run, start to end. The operator and the command line are thin shells over it.

The functions load on first use, so that importing the settings stays light.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from evidc_airflow.core.settings import RunInfo, Settings
from evidc_airflow.gate.result import Result

if TYPE_CHECKING:
    from evidc_airflow.gate.backtesting import backtest
    from evidc_airflow.gate.run import blamed_rows, check
    from evidc_airflow.warehouse.audit import current_rules

__all__ = ["Result", "RunInfo", "Settings", "backtest", "blamed_rows", "check", "current_rules"]

_HOMES = {
    "backtest": "gate.backtesting",
    "blamed_rows": "gate.run",
    "check": "gate.run",
    "current_rules": "warehouse.audit",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"evidc_airflow.{_HOMES[name]}"), name)
