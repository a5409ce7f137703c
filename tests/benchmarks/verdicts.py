"""Faults caught and false alarms on real tables, at each sensitivity, with no rule written."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from evidc_airflow.core.jit import cores
from evidc_airflow.core.tuning import SENSITIVITY
from tests import datasets
from tests.benchmarks import daily, faults, incidents, quiet_faults, real_loads
from tests.benchmarks.size import sized
from tests.benchmarks.trust import REAL_TABLES

DIALS = sized(
    tuple(os.environ.get("EVIDC_BENCHMARK_SENSITIVITY", "").split() or SENSITIVITY), ("normal",)
)
DAILY = sized(("flights", "police_stops", "pizza_orders", "pet_licences"), ("pet_licences",))


def _daily(name, dial):
    return daily.score(datasets.table(f"daily/{name}"), sized(daily.DAYS, 73), sensitivity=dial)


def _real(name, dial):
    return real_loads.score(datasets.table(f"real/{name}"), sensitivity=dial)


def _feed(name, dial):
    return incidents.score(name, sized(None, 15), sensitivity=dial)


def scored(score, names):
    """By sensitivity and table."""
    with ProcessPoolExecutor(min(cores(), len(names)), get_context("spawn")) as pool:
        jobs = {dial: {name: pool.submit(score, name, dial) for name in names} for dial in DIALS}
        return {dial: {name: job.result() for name, job in jobs[dial].items()} for dial in DIALS}


def caught(scores):
    """Each fault's share: the mean over draws, then over tables."""
    shares = {}
    for score in scores:
        for fault, draws in score.draws.items():
            shares.setdefault(fault, []).append(np.mean([draw.is_caught for draw in draws]))
    return {fault: np.mean(by_table) for fault, by_table in shares.items()}


def _cell(scores):
    alarms, runs = sum(len(s.alarms) for s in scores), sum(s.runs for s in scores)
    return f"{np.mean(list(caught(scores).values())):.0%}, {alarms} of {runs}"


def tables_of(title, found, all_faults):
    names = list(found[DIALS[0]])
    rows = [[name, *(_cell([found[dial][name]]) for dial in DIALS)] for name in names]
    rows.append(["all", *(_cell(list(found[dial].values())) for dial in DIALS)])
    yield f"{title}: faults caught, and alarms", ["table", *DIALS], rows
    shares = [caught(found[dial].values()) for dial in DIALS]
    rows = [
        [fault.__doc__, *(f"{share[fault]:.0%}" if fault in share else "" for share in shares)]
        for fault in all_faults
    ]
    yield f"{title}: by fault", ["fault", *DIALS], rows
    rows = [
        [name, load, f"`{finding.rules[0]}`", finding.figures or ""]
        for name, score in found.get("normal", {}).items()
        for load, finding in score.alarms
    ]
    yield f"{title}: the alarms at normal sensitivity", ["table", "load", "rule", "figures"], rows


def explanations(*sets):
    """Of the faults that were caught."""
    for dial in DIALS:
        scores = [score for found in sets for score in found[dial].values()]
        draws = [d for s in scores for draws in s.draws.values() for d in draws if d.is_caught]
        shares = (
            [draw.names_column for draw in draws if draw.columns],
            [draw.names_segment for draw in draws if draw.segment],
            [len(draw.failures) == 1 for draw in draws],
        )
        yield [
            dial,
            *(f"{np.mean(share):.0%} of {len(share)}" if share else "" for share in shares),
        ]


def feeds(found):
    def cell(scores):
        seen = [finding for score in scores for _, finding in score.incidents]
        alarms, clean = sum(len(s.alarms) for s in scores), sum(s.clean for s in scores)
        return f"{sum(map(bool, seen))} of {len(seen)}, {alarms} of {clean}"

    rows = [[name, *(cell([found[dial][name]]) for dial in DIALS)] for name in found[DIALS[0]]]
    rows.append(["all", *(cell(found[dial].values()) for dial in DIALS)])
    yield "Public feeds: incidents caught, and alarms", ["feed", *DIALS], rows
    rows = [
        [name, what, finding and f"`{finding.rules[0]}`", finding and finding.figures]
        for name, score in found.get("normal", {}).items()
        for what, finding in [
            *((label["what"], finding) for label, finding in score.incidents),
            *((f"Version {version} is clean.", finding) for version, finding in score.alarms),
        ]
    ]
    yield "Public feeds: first findings", ["feed", "what happened", "rule", "figures"], rows


def run():
    by_day, by_batch = scored(_daily, DAILY), scored(_real, sized(REAL_TABLES, ("pc_prices",)))
    yield from tables_of("Daily tables", by_day, quiet_faults.ALL)
    yield from tables_of("Tables in 40 batches", by_batch, faults.ALL)
    header = ["sensitivity", "right column", "right segment", "one failing finding"]
    yield "The first finding", header, list(explanations(by_day, by_batch))
    yield from feeds(scored(_feed, sized(incidents.FEEDS, ("sp500",))))
