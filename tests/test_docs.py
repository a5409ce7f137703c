"""Runs the samples of README.md and docs/ beside a small table of orders.

`python` blocks and the `$ evidc` lines of `console` blocks really run, in the page's order.
`evidc` lines of `sh` blocks are parsed, and so are rule files and JSON.
"""

import json
import re
import shlex
from contextlib import chdir, redirect_stdout
from io import StringIO
from itertools import takewhile
from pathlib import Path

import pytest

from dags.demo.local_airflow import Airflow
from evidc_airflow.cli import main
from evidc_airflow.cli.arguments import build_parser
from evidc_airflow.core.rules import read_rules
from tests.orders import Orders

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
RUNNABLE = re.compile(r"^```(python|console|sh|yaml|json)$", re.MULTILINE)


def commands(block, prompt):
    """Each `evidc` command's arguments, and the file that its output is sent to."""
    for line in block.replace("\\\n", " ").splitlines():
        if line.startswith(f"{prompt}evidc "):
            words = shlex.split(line.removeprefix(prompt), comments=True)[1:]
            arguments = list(takewhile(lambda word: word not in (">", "|"), words))
            yield arguments, words[-1] if ">" in words else None


def run_samples(text, folder):
    namespace = {"__name__": "sample"}
    with chdir(folder):
        for language, block in BLOCK.findall(text):
            if language == "python":
                file = folder / f"sample_{len(namespace)}.py"
                file.write_text(block)  # Airflow's decorators read a function's source
                exec(compile(block, file, "exec"), namespace)
            elif language == "console":
                for arguments, file in commands(block, "$ "):
                    with redirect_stdout(StringIO()) as output:
                        assert main(arguments) in (0, 1), arguments
                    if file:
                        Path(file).write_text(output.getvalue())
            elif language == "sh":
                for arguments, _ in commands(block, ""):
                    build_parser().parse_args(arguments)
            elif language == "yaml" and block.startswith("rules:"):
                assert read_rules(block.encode(), "the sample")
                Path("rules.yaml").write_text(block)
            elif language == "json":
                json.loads(block)


@pytest.fixture(scope="module")
def airflow(tmp_path_factory):
    with Airflow(tmp_path_factory.mktemp("airflow"), tmp_path_factory.mktemp("dags")) as running:
        yield running


@pytest.mark.parametrize(
    "page", [page for page in PAGES if RUNNABLE.search(page.read_text())], ids=lambda p: p.name
)
def test_samples_run(page, airflow, tmp_path):
    orders = Orders(f"sqlite:///{tmp_path}/warehouse.db")
    for _ in range(20):
        orders.load()
    airflow.call(run_samples, page.read_text(), tmp_path, env={"EVIDC_URL": str(orders.url)})


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
