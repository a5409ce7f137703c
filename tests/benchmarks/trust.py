"""False alarms, catches and blame, with default settings, through the gate's own review."""


import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core.review import RuleSet, StreamedLoad, replay, review
from evidc_airflow.core.settings import Settings
from tests import datasets, naive

SEEDS = range(20, 28)
TRIALS = 40


def settings_for(table, cursor="load"):
    return Settings(
        table="table", columns=tuple(c for c in table.column_names if c != cursor), cursor=cursor
    )


def shuffled(name, seed, loads=20):
    """The table in random order, with half as load 0, and where each load ends."""
    table = datasets.table(name)
    table = table.take(np.random.default_rng(seed).permutation(len(table)))
    cuts = np.linspace(len(table) // 2, len(table), loads + 1).astype(int)
    load = np.searchsorted(cuts, np.arange(len(table)), "right")
    return table.append_column("load", pa.array(load)), cuts.tolist()


def daily_flights(baseline_days=14):
    table = datasets.table("flights")
    day = np.unique(table["month"].to_numpy() * 32 + table["day"].to_numpy(), return_inverse=True)[
        1
    ]
    cuts = np.cumsum(np.bincount(day))[baseline_days - 1 :]
    return table.append_column("load", pa.array(day)), cuts.tolist()


def alarms(table, cuts):
    """For each failed load after the baseline, its number and its first rule."""
    outcomes = enumerate(replay(table, cuts, settings_for(table)))
    return [(n, o.findings[0].rules[0]) for n, o in outcomes if o.status == "failed"]


def clean_loads(name, seeds=SEEDS):
    failed = [alarm for seed in seeds for alarm in alarms(*shuffled(name, seed))]
    return failed, 20 * len(seeds)


def baseline(table):
    return review(RuleSet(), StreamedLoad(table.schema, table, list), settings_for(table)).rule_set


def check(rule_set, history, delta):
    return review(
        rule_set, StreamedLoad(history.schema, delta, [history].copy), settings_for(history)
    )


def reference_rules_implied(seed):
    table, cuts = shuffled("tax", seed)
    entries = baseline(table.slice(0, cuts[0])).entries
    trusted = naive.read(entry.rule for entry in entries if entry.tier == "trusted")
    golden = naive.read(datasets.rules("tax", "golden"))
    return sum(any(naive.implies(rule, wanted) for rule in trusted) for wanted in golden)


def hospital_blame(seed):
    """Precision, recall outside Score and Sample, and how often the suspect column has a typo."""
    clean, dirty = datasets.table("hospital"), datasets.table("hospital_dirty")
    order = np.random.default_rng(seed).permutation(len(clean))
    old, new = order[:500], order[500:]
    typos = {c: pc.not_equal(clean[c], dirty[c]).to_numpy() for c in clean.column_names}
    wrong = {row for row in new if any(typo[row] for typo in typos.values())}
    covered = {
        r for r in wrong if any(t[r] for c, t in typos.items() if c not in ("Score", "Sample"))
    }

    def numbered(table, rows, load):
        table = table.take(rows).append_column("load", pa.array([load] * len(rows)))
        return table.append_column("row", pa.array(rows))

    history, delta = numbered(clean, old, 0), numbered(dirty, new, 1)
    settings = settings_for(history.drop_columns("row"))
    rule_set = review(RuleSet(), StreamedLoad(history.schema, history, list), settings).rule_set
    outcome = review(rule_set, StreamedLoad(history.schema, delta, [history].copy), settings)
    suspects = {pair.row["row"]: f.column for f in outcome.findings for pair in f.pairs}
    assert len(suspects) == outcome.blamed_rows
    named = [typos[column][row] for row, column in suspects.items() if column]
    blamed = suspects.keys()
    return len(blamed & wrong) / len(blamed), len(blamed & covered) / len(covered), np.mean(named)


def run():
    rows = []
    for name in ("tax", "airport", "adult", "hospital"):
        failed, loads = clean_loads(name)
        rows.append([f"{name}, shuffled", loads, len(failed), f"{len(failed) / loads:.1%}"])
    table, cuts = daily_flights()
    failed = alarms(table, cuts)
    rows.append(
        ["flights, day by day", len(cuts) - 1, len(failed), f"{len(failed) / (len(cuts) - 1):.1%}"]
    )
    yield "False alarms", ["table", "clean loads", "failed", "share"], rows

    implied = [reference_rules_implied(seed) for seed in SEEDS]
    scores = np.array([hospital_blame(seed) for seed in SEEDS])
    names = ("precision of blamed rows", "typos found", "suspect column is right")
    rows = [["Tax: reference rules implied, of 17", f"{np.mean(implied):.1f}", min(implied)]]
    rows += [
        [f"Hospital: {n}", f"{s.mean():.3f}", f"{s.min():.3f}"]
        for n, s in zip(names, scores.T, strict=True)
    ]
    yield "Rules found and rows blamed", ["measure", "mean", "worst seed"], rows
