"""Whole runs from the start of their process, in this tree and the last release. It needs git."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.benchmarks.measure import seconds, timed
from tests.benchmarks.scale import append, tax_slices
from tests.benchmarks.size import sized

RELEASE, ROOT = "b5651ab", Path(__file__).parents[2]
COMMAND = """
import re, sys
from evidc_airflow.cli import main
status = main(sys.argv[1:])
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""
COLD_AND_WARM = sized(((100_000, 5000), (500_000, 100_000), (0, 100_000)), ((2000, 200),))
"""Old rows and new ones. With no old rows, the run is a baseline."""
LARGEST = int(os.environ.get("EVIDC_BENCHMARK_ROWS", 50_000_000))
WARM_ONLY = sized(((10**6, 10**6, "local"), (10**7, 10_000, "sql"), (0, LARGEST, "local")), ())
WITH_SMALL_BUFFERS = "?memory_limit=256MB"
"""DuckDB lives in the same process, and by default would keep a large table in its buffers."""


class Version:
    def __init__(self, tree, cache):
        self.tree, self.cache = tree, cache

    def run(self, *arguments, cache=None):
        """Seconds and peak megabytes. Python writes its bytecode, as an installation does."""
        environment = os.environ | {"PYTHONPATH": str(self.tree), "PYTHONDONTWRITEBYTECODE": ""}
        if cache := cache or self.cache:
            environment["NUMBA_CACHE_DIR"] = str(cache)
        command = [sys.executable, "-c", COMMAND, *arguments]
        took, done = timed(
            lambda: subprocess.run(
                command, cwd=self.tree, env=environment, capture_output=True, text=True
            )
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return took, int(done.stdout.split()[-1]) // 1024

    def check(self, folder, engine, cache=None, options=""):
        url = f"duckdb:///{folder}/warehouse.duckdb{options}"
        flags = ["--url", url, "--state", f"{folder}/state"]
        flags += ["--table", "t", "--cursor", "load", "--engine", engine]
        return self.run("check", *flags, cache=cache)


def compared(versions, old_rows, new_rows, engine="local", is_cold=(False,)):
    """A cold worker has only what the installation brought, as a new pod does."""
    with tempfile.TemporaryDirectory() as root:
        work, is_huge = Path(root) / "work", new_rows >= 10**7
        options = WITH_SMALL_BUFFERS * is_huge

        def check(number, cold):
            shutil.rmtree(work, ignore_errors=True)
            shutil.copytree(Path(root) / str(number), work)
            return versions[number].check(work, engine, work / "kernels" if cold else None, options)

        for number, version in enumerate(versions):
            work.mkdir()
            if old_rows:
                append(work, tax_slices(0, old_rows))
                version.check(work, engine)
            append(work, tax_slices(old_rows, new_rows), 1)
            work.rename(Path(root) / str(number))
        label = f"{new_rows:,} rows on {old_rows:,}" if old_rows else f"baseline of {new_rows:,}"
        for cold in is_cold:
            turns = [
                [check(side, cold) for side in (0, 1)] for _ in range(1 if is_huge else sized(3, 1))
            ]
            before, after = map(min, zip(*turns, strict=True))
            figures = [f"{seconds(took)}, {peak:,} MB" for took, peak in (before, after)]
            ratios = [f"{a / b:.2f}" for a, b in zip(after, before, strict=True)]
            yield [label, engine, "cold" if cold else "warm", *figures, *ratios]


def both_versions(folder):
    this = Version(ROOT, sized(folder / "this", None))
    if sized(False, True):  # Compiling the release's kernels takes a minute.
        return this, this
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder / "tree", filter="data")
    return Version(folder / "tree", folder / "released"), this


def run():
    with tempfile.TemporaryDirectory() as folder:
        versions = both_versions(Path(folder))
        for version in versions:
            version.run("warmup")
        rows = [r for load in COLD_AND_WARM for r in compared(versions, *load, is_cold=(1, 0))]
        rows += [r for load in WARM_ONLY for r in compared(versions, *load)]
    header = ["run", "engine", "worker", RELEASE, "this tree", "of its time", "of its memory"]
    yield "A new process", header, rows
