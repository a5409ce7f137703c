"""Compiled kernels in the places where workers run them."""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from evidc_airflow.core import discover
from evidc_airflow.core.tables.hash_index import HashIndex
from evidc_airflow.core.warmup import warm_up
from tests.benchmarks.tables import tax_like

ROOT = Path(__file__).parents[2]
NEW_KERNEL = """
from evidc_airflow.core.jit import kernel
from evidc_airflow.core.jit.arguments import Int64s

@kernel
def scale(values: Int64s, by: float) -> int:
    for place in range(len(values)):
        values[place] = values[place] * by + {}
    return len(values)
"""
# A file where the package's folder should be stops even root from writing there.
USE_IN_A_READ_ONLY_PACKAGE = """
import pathlib, numpy, new_kernel
from evidc_airflow.core.jit import code_files, kernels
code_files.IN_PACKAGE, kernels.all_kernels = pathlib.Path("new_kernel.py"), set
values = numpy.arange(4)
print(new_kernel.scale(values[::2], 2.5), values.tolist())
"""


def python(code, folder=ROOT, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    command = [sys.executable, "-Bc", code]
    done = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), "Compiling the kernels" in done.stderr


def test_a_new_worker_neither_compiles_nor_imports_numba():
    warm_up()
    code = """
import sys
from evidc_airflow.core import discover, warmup
warmup.warm_up()
print("numba" in sys.modules)
"""
    assert python(code) == ("False", False)


def test_a_kernel_is_compiled_once_and_again_if_it_is_damaged_or_edited(tmp_path):
    def run():
        return python(USE_IN_A_READ_ONLY_PACKAGE, tmp_path, NUMBA_CACHE_DIR=str(tmp_path))

    (tmp_path / "new_kernel.py").write_text(NEW_KERNEL.format(0))
    assert run() == ("2 [0, 1, 5, 3]", True)
    assert run() == ("2 [0, 1, 5, 3]", False)
    (file,) = tmp_path.glob("evidc-kernels/*")
    file.write_bytes(file.read_bytes()[:-100])
    assert run() == ("2 [0, 1, 5, 3]", True)
    (tmp_path / "new_kernel.py").write_text(NEW_KERNEL.format(10))
    assert run() == ("2 [10, 1, 15, 3]", True)


def test_a_kernel_is_compiled_with_no_writable_cache(tmp_path):
    (file := tmp_path / "new_kernel.py").write_text(NEW_KERNEL.format(0))
    found = python(USE_IN_A_READ_ONLY_PACKAGE, tmp_path, NUMBA_CACHE_DIR=str(file))
    assert found == ("2 [0, 1, 5, 3]", True)


def test_a_kernel_refuses_an_array_of_another_type():
    with pytest.raises(TypeError, match="hashes must be 1-dimensional uint64"):
        HashIndex(np.arange(3, dtype=np.int32))


def test_kernels_run_after_a_fork():
    table = tax_like(3000)
    rules = discover(table)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(discover, (table,)).get(60) == rules
