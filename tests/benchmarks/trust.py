"""False alarms on shuffled tables, and the rows that are blamed, with default settings."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evidc_airflow.core import discover
from evidc_airflow.core.judge import RuleSet, replay, review
from evidc_airflow.core.load import StreamedLoad
from evidc_airflow.core.settings import Settings
from tests import datasets, naive
from tests.benchmarks import faults
from tests.benchmarks.size import sized

SEEDS = sized(range(20, 28), range(20, 21))
REAL_TABLES = (
    *("sp500", "police_stops", "storms", "polls", "hotel_bookings", "mlb_teams"),
    *("covid_tests", "gapminder", "pc_prices", "pet_licences", "pizza_orders", "rodent_surveys"),
)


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


def named_rows(history, load, columns):
    """The outcome of a load, and the suspect column of each `row` that it names."""
    history, load = (
        t.append_column("load", pa.array([n] * len(t))) for n, t in enumerate((history, load))
    )
    settings = Settings(table="table", columns=tuple(columns), cursor="load", max_samples=100_000)
    rule_set = review(RuleSet(), StreamedLoad(history.schema, history, list), settings).rule_set
    outcome = review(rule_set, StreamedLoad(history.schema, load, [history].copy), settings)
    found = [finding for finding in outcome.findings if not finding.is_earlier]
    return outcome, {pair.row["row"]: f.column for f in found for pair in f.pairs}


def blame_scores(clean, dirty, seed, history_share, is_history_dirty, unscored=()):
    """Precision, recall, how often the suspect column has a typo, and whether the load passed."""
    columns, order = clean.column_names, np.random.default_rng(seed).permutation(len(clean))
    old, new = np.split(order, [int(len(clean) * history_share)])
    typos = {c: pc.not_equal(clean[c], dirty[c]).fill_null(False).to_numpy() for c in columns}
    wrong = set(new[np.any([typo[new] for typo in typos.values()], axis=0)].tolist())
    covered = {row for row in wrong if any(typos[c][row] for c in columns if c not in unscored)}
    history = (dirty if is_history_dirty else clean).take(old).append_column("row", pa.array(old))
    outcome, suspects = named_rows(
        history, dirty.take(new).append_column("row", pa.array(new)), columns
    )
    right = [typos[column][row] for row, column in suspects.items() if column]
    named = suspects.keys()
    precision, recall = (
        len(named & wrong) / max(len(named), 1),
        len(named & covered) / max(len(covered), 1),
    )
    return precision, recall, np.mean(right), outcome.status == "passed"


def hospital_blame(seed, is_history_dirty=False):
    clean, dirty = datasets.table("hospital"), datasets.table("hospital_dirty")
    share = 0.7 if is_history_dirty else 0.5
    return blame_scores(clean, dirty, seed, share, is_history_dirty, ("Score", "Sample"))


def dependent_text(table):
    """The text columns that a column with at most a tenth as many values as rows determines."""
    found = set()
    for rule in discover(table, 2):
        by_operator = {p.operator: table[p.left.column] for p in rule.predicates}
        if by_operator.keys() != {"=", "!="} or by_operator["!="].type != pa.string():
            continue
        same = by_operator["="]
        if same.null_count < len(table) / 2 and len(same.unique()) <= len(table) / 10:
            found.update(p.left.column for p in rule.predicates if p.operator == "!=")
    return sorted(found)


def typo_blame(name, seed):
    """With 1% typos in the dependent text columns of history and load. None if there are none."""
    dirty = clean = datasets.table(f"real/{name}").drop_columns("batch")
    random = np.random.default_rng([seed, 1])
    for column in dependent_text(clean):
        dirty = faults.typos(dirty, random, column)
    return None if dirty is clean else blame_scores(clean, dirty, seed, 0.7, True)


def false_alarms():
    rows = []
    for name in sized(("tax", "airport", "adult", "hospital"), ("hospital",)):
        failed, loads = clean_loads(name)
        rows.append([f"{name}, shuffled", loads, len(failed), f"{len(failed) / loads:.1%}"])
    table, cuts = daily_flights()
    cuts = cuts[: sized(None, 3)]
    failed, loads = alarms(table, cuts), len(cuts) - 1
    rows.append(["flights, day by day", loads, len(failed), f"{len(failed) / loads:.1%}"])
    yield "False alarms", ["table", "clean loads", "failed", "share"], rows


def blame():
    trials = {
        "Hospital, clean history": [hospital_blame(seed) for seed in SEEDS],
        "Hospital, dirty history": [hospital_blame(seed, True) for seed in SEEDS],
    }
    for name in sized(REAL_TABLES, ("polls",)):
        if scores := typo_blame(name, SEEDS[0]):
            trials[f"{name}, 1% typos"] = [scores]
    rows = []
    for name, scores in trials.items():
        means, worst = np.mean(scores, axis=0), np.min(scores, axis=0)
        cells = [
            f"{a:.3f}" + f" ({b:.3f})" * (len(scores) > 1)
            for a, b in zip(means[:3], worst, strict=False)
        ]
        rows.append([name, *cells, f"{means[3] * len(scores):.0f} of {len(scores)}"])
    yield "Rows named", ["table", "precision", "recall", "suspect is right", "passed"], rows
    implied = [reference_rules_implied(seed) for seed in SEEDS]
    yield (
        "Tax: reference rules implied, of 17",
        ["mean", "worst seed"],
        [[np.mean(implied), min(implied)]],
    )


def run():
    for part in (false_alarms, blame):
        yield from part()
