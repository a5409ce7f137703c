"""What a worker with no compiled kernels may do in place of compiling the large ones.

A fresh container checks one load and is thrown away with its cache, so up to a point it is quicker
to compare every pair. A cache that has outlasted one process will last again, so it is filled.
"""

from evidc_airflow.core.jit import is_compiled
from evidc_airflow.core.search.scan import scan_tiles

_NANOSECONDS = 4e9
"""About what compiling guided detection takes."""
_left: float | None = None


def affords(nanoseconds: float) -> bool:
    """Whether to spend that much CPU time rather than compile. If so, it counts as spent."""
    global _left
    if _left is None:
        _left = 0 if is_compiled(scan_tiles) else _NANOSECONDS
    _left -= nanoseconds
    return _left > 0


def end() -> None:
    """From now on, compile whatever is needed."""
    global _left
    _left = 0
