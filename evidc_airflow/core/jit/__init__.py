"""Kernels: hot loops, written in Python and compiled by numba ahead of the run.

Building the wheel compiles them, so a run only loads machine code and never imports numba.
"""

from evidc_airflow.core.jit.arguments import Array
from evidc_airflow.core.jit.kernels import int64, kernel, lowest_bit, subkernel, word_at
from evidc_airflow.core.jit.threads import (
    cores,
    in_parallel,
    limit_cores,
    parallel,
    rare_collections,
)

__all__ = [
    "Array",
    "cores",
    "in_parallel",
    "int64",
    "kernel",
    "limit_cores",
    "lowest_bit",
    "parallel",
    "rare_collections",
    "subkernel",
    "word_at",
]
