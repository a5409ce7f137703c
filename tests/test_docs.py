"""Runs the samples of README.md and docs/, in each page's order, beside a table of orders.

A block whose first line is a comment with a file's name is saved as that. Other `python` blocks
are run. So is each `$` line of a `console` block: it must exit with 0, or as its comment says, and
print the lines that are shown, in which `...` is any text. `sh` blocks are for installing.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from dags.demo.local_airflow import outside_airflow
from tests.orders import Orders

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
RUNNABLE = re.compile(r"^```(python|console|sh|yaml|json)$", re.MULTILINE)


class Terminal:
    def __init__(self, folder, url):
        self.folder, self.exports = folder, []
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self.env = outside_airflow() | {"PATH": path, "EVIDC_URL": url}
        self.env |= {"AIRFLOW_HOME": str(folder), "AWS_EC2_METADATA_DISABLED": "true"}

    def run(self, command, shown=()):
        if command.startswith("export "):
            self.exports.append(command)
            return
        script = "\n".join(["exec 2>&1", *self.exports, command])
        done = subprocess.run(
            ["bash", "-c", script], cwd=self.folder, env=self.env, capture_output=True, text=True
        )
        status = re.search(r"# exits with (\d)$", command)
        assert done.returncode == (int(status[1]) if status else 0), f"{command}\n{done.stdout}"
        printed = (" ".join(line.split()) for line in done.stdout.splitlines())
        for line in shown:
            parts = (re.escape(" ".join(part.split())) for part in line.split("..."))
            assert any(map(re.compile(".*".join(parts)).fullmatch, printed)), done.stdout

    def save(self, name, text):
        (file := self.folder / name).parent.mkdir(exist_ok=True)
        file.write_text(text)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if RUNNABLE.search(page.read_text())], ids=lambda p: p.name
)
def test_samples_do_what_the_page_shows(page, tmp_path):
    orders = Orders(f"sqlite:///{tmp_path}/warehouse.db")
    for _ in range(20):
        orders.load()
    terminal = Terminal(tmp_path, str(orders.url))
    for language, block in BLOCK.findall(page.read_text()):
        if file := re.match(r"# (\S+\.\w+)\n", block):
            terminal.save(file[1], block)
        elif language == "python":
            terminal.save("sample.py", block)
            terminal.run("python sample.py")
        elif language == "console":
            for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
                command, *shown = step.splitlines()
                terminal.run(command, shown)
        elif language == "sh":
            assert not re.search("^(evidc|airflow) ", block, re.MULTILINE), "Use a console block."
        elif language == "json":
            json.loads(block)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {"", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)", BLOCK.sub("", page.read_text())):
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), target
        assert file.suffix != ".md" or anchor in anchors(file), target
