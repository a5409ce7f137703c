"""Making sure, ahead of the first run, that no kernel is left to compile."""

from evidc_airflow.core.jit.kernels import all_kernels


def warm_up() -> None:
    for kernel in all_kernels():
        _ = kernel.entry
