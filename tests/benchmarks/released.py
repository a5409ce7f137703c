"""This tree beside the released one, each in its own processes. It needs the git history."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pyarrow as pa

from tests import datasets
from tests.benchmarks.measure import seconds, timed, times
from tests.benchmarks.scale import append
from tests.benchmarks.tables import tax_like

RELEASE, ROOT = "fe5b164", Path(__file__).parents[2]
REPAIR = """
import hashlib, sys, time
from evidc_airflow.core import discover, maintain
from tests import datasets
base, delta = datasets.split(sys.argv[1])
rules, times = discover(base, None), []
for _ in range(4):
    start = time.perf_counter()
    result = maintain(rules, base, delta, max_predicates=None)
    times.append(time.perf_counter() - start)
ids = str(sorted(rule.id for rule in result.rules))
print(min(times), hashlib.sha256(ids.encode()).hexdigest())
"""
LOADS = (
    ("5,000 rows on 100,000, passing", 100_000, 5000, False),
    ("5,000 rows on 100,000, failing", 100_000, 5000, True),
    ("100,000 rows on 500,000, passing", 500_000, 100_000, False),
)
COMMAND = "import sys; from evidc_airflow.cli import main; sys.exit(main(sys.argv[1:]))"


class Version:
    def __init__(self, tree, cache):
        self.tree, self.cache = tree, cache
        self.python(COMMAND, "warmup")

    def python(self, code, *arguments, cache=None, status=0):
        """Python writes its bytecode, as an installation by pip does."""
        environment = os.environ | {
            "PYTHONPATH": str(self.tree),
            "PYTHONDONTWRITEBYTECODE": "",
            "NUMBA_CACHE_DIR": str(cache or self.cache),
            "EVIDC_TEST_DATA": str(datasets.FOLDER.resolve()),
        }
        command = [sys.executable, "-c", code, *arguments]
        done = subprocess.run(
            command, cwd=self.tree, env=environment, capture_output=True, text=True
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout

    def check(self, folder, **options):
        """The time of a whole `evidc check`, from the start of its process."""
        flags = ["--url", f"duckdb:///{folder}/warehouse.duckdb", "--state", f"{folder}/state"]
        flags += ["--table", "t", "--cursor", "load"]
        return timed(lambda: self.python(COMMAND, "check", *flags, **options))[0]


def repair(versions, name):
    runs = [version.python(REPAIR, name).split() for version in versions * 2]
    assert len({rules for _, rules in runs}) == 1
    before, now = (min(float(took) for took, _ in runs[side::2]) for side in (0, 1))
    return [name, seconds(before), seconds(now), times(before / now)]


def start_up(versions, label, rows, new_rows, is_wrong):
    load = tax_like(new_rows, start=rows)
    if is_wrong:  # An old row comes again, with another city.
        wrong = tax_like(1).set_column(5, "city", pa.array(["Atlantis"]))
        load = pa.concat_tables([load, wrong])
    with tempfile.TemporaryDirectory() as root:
        work = Path(root) / "work"

        def check(number, is_cold):
            shutil.rmtree(work, ignore_errors=True)
            shutil.copytree(Path(root) / str(number), work)
            cache = work / "kernels" if is_cold else None
            return versions[number].check(work, cache=cache, status=int(is_wrong))

        for number, version in enumerate(versions):
            work.mkdir()
            append(work, [tax_like(rows)])
            version.check(work)
            append(work, [load], 1)
            work.rename(Path(root) / str(number))
        warm = [check(number, is_cold=False) for number in range(2)]
        before, now = (check(number, is_cold=True) for number in range(2))
    return [label, *map(seconds, (before, now)), f"{now / before:.2f}", *map(seconds, warm)]


def run():
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(tree := Path(folder) / "tree", filter="data")
        versions = Version(tree, Path(folder) / "before"), Version(ROOT, Path(folder) / "now")
        header = ["table", RELEASE, "now", "ratio"]
        yield "A 30% load with repair", header, [repair(versions, n) for n in ("adult", "uce")]
        header = ["load", f"{RELEASE}, cold", "now, cold", "share", f"{RELEASE}, warm", "now, warm"]
        yield "A new process", header, [start_up(versions, *load) for load in LOADS]
