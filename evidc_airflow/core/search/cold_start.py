"""How long a worker with no compiled kernels may do without the largest ones.

A fresh container checks one load and is thrown away with its cache. Up to a point it is then
quicker to compare every pair than to compile guided detection, and to repair rules and list their
conflicts with numpy than to compile those searches. A cache that has outlasted one process will
last again, so the next process fills it.
"""

from typing import Literal

from evidc_airflow.core.jit import is_compiled
from evidc_airflow.core.search.scan import scan_tiles

Work = Literal["detection", "repair", "conflicts"]
_COMPILING: dict[Work, float] = {"detection": 6e9, "repair": 3e9, "conflicts": 2e9}
"""About how many nanoseconds each takes to compile."""
_left: dict[Work, float] = {}


def affords(work: Work, nanoseconds: float) -> bool:
    """Whether to spend that much CPU time rather than compile. If so, it counts as spent."""
    if not _left:
        _left.update(dict.fromkeys(_COMPILING, 0) if is_compiled(scan_tiles) else _COMPILING)
    _left[work] -= nanoseconds
    return _left[work] > 0


def end() -> None:
    """From now on, compile whatever is needed."""
    _left.update(dict.fromkeys(_COMPILING, 0))
