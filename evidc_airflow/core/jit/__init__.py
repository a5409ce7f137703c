"""Kernels: hot loops, written in Python and compiled by numba ahead of the run.

Building the wheel compiles them, so a run only loads machine code and never imports numba.
"""

from evidc_airflow.core.jit.arguments import Array
from evidc_airflow.core.jit.kernels import int64, kernel, lowest_bit, subkernel, word_at
from evidc_airflow.core.jit.threads import collector_paused, cores, limit_cores, parallel

__all__ = [
    "Array",
    "collector_paused",
    "cores",
    "int64",
    "kernel",
    "limit_cores",
    "lowest_bit",
    "parallel",
    "subkernel",
    "word_at",
]
