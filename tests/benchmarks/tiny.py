"""Every benchmark runs at a tiny size, so that none rots. No time is asserted."""

import os
import subprocess
import sys

import pytest

from tests import datasets
from tests.benchmarks.__main__ import NAMES
from tests.benchmarks.size import TINY


@pytest.mark.parametrize("name", NAMES)
def test_a_benchmark_prints_its_tables(name):
    if name in ("verdicts", "trust", "peers", "paper") and not datasets.FOLDER.is_dir():
        pytest.skip(datasets.MISSING)
    command = [sys.executable, "-m", "tests.benchmarks", name]
    done = subprocess.run(command, env=os.environ | {TINY: "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "| --- |" in done.stdout
