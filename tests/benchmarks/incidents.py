"""Public feeds, version by version, with the mistakes that their publishers made."""

import csv
from dataclasses import dataclass, field

import pyarrow.compute as pc

from tests import datasets
from tests.benchmarks.in_memory import Monitored

FEEDS = ("country_codes", "sp500", "italy_regions", "atp_matches")
_APPEND_BASELINE = 10


@dataclass
class Score:
    clean: int = 0
    alarms: list = field(default_factory=list)
    incidents: list = field(default_factory=list)
    """For each, its label and the first finding that fails, if one does."""


def score(feed, versions=None, **settings):
    with (datasets.FOLDER / "incidents" / "labels.csv").open() as file:
        labels = [label for label in csv.DictReader(file) if label["feed"] == feed][:versions]
    table, found = datasets.table(f"incidents/{feed}"), Score()

    def version(label):
        return table.filter(pc.field("version") == int(label["version"]))

    if is_snapshot := labels[0]["shape"] == "snapshot":
        monitored = Monitored.baseline(version(labels.pop(0)).drop_columns("version"), **settings)
    else:
        labels = labels[_APPEND_BASELINE:]
        first = table.filter(pc.field("version") < int(labels[0]["version"]))
        monitored = Monitored.baseline(first, "version", **settings)
    for label in labels:
        rows = version(label)
        after = (
            monitored.replaced(rows.drop_columns("version"))
            if is_snapshot
            else monitored.appended(rows)
        )
        finding = after.outcome.findings[0] if after.has_failed else None
        if label["label"] == "incident":
            found.incidents.append((label, finding))
            continue
        if label["label"] == "clean":
            found.clean += 1
            found.alarms += [(label["version"], finding)] * after.has_failed
        monitored = after
    return found
