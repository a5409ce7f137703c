"""A baseline, clean loads, a quiet fault that stops `publish`, the fix, and the audit rows."""

import shutil
import sqlite3
import sys
from contextlib import closing

from dags.demo import DAGS, ENVIRONMENT, FOLDER, HOME, WAREHOUSE
from dags.demo.local_airflow import Airflow
from evidc_airflow.cli.terminal import print_table

STEPS = [
    ("Two weeks of flights: the gate learns its rules", False, "baseline"),
    ("15 October, clean", False, "passed"),
    ("16 October, clean", False, "passed"),
    ("17 October, clean", False, "passed"),
    ("18 October, on which one airport reports its air times in seconds", True, "failed"),
    ("The fix: 18 October, loaded again", False, "passed"),
    ("19 October, as corrupt: left for you to decide on under make ui", True, "failed"),
]
FAILED_RUN = "(SELECT run_key FROM evidc_runs WHERE status = 'failed' ORDER BY started_at LIMIT 1)"
AUDIT = {
    "evidc_runs": """
        SELECT status, delta_rows, rules, blamed_rows
        FROM evidc_runs ORDER BY started_at""",
    "evidc_violations: some of the rows that 18 October is blamed for": f"""
        SELECT row_key, row_values
        FROM evidc_violations JOIN evidc_findings USING (run_key, finding)
        WHERE run_key = {FAILED_RUN} AND severity = 'fail' ORDER BY seq LIMIT 5""",
    "evidc_incidents": """
        SELECT message, failed_runs, coalesce(resolution, 'still open') AS resolution
        FROM evidc_incidents ORDER BY opened_at""",
}


def main(folder=FOLDER):
    shutil.rmtree(folder, ignore_errors=True)
    home, warehouse = folder / HOME.name, folder / WAREHOUSE.name
    env = {name: value.replace(str(FOLDER), str(folder)) for name, value in ENVIRONMENT.items()}
    print("Starting Airflow...", flush=True)
    with Airflow(home, DAGS, env) as airflow:
        for number, (title, corrupt, expected) in enumerate(STEPS, 1):
            print(f"\n{number}. {title}", flush=True)
            run = airflow.run("flights_gate", conf={"corrupt": corrupt})
            if _narrate(run) != expected:
                sys.exit(f'The gate should have said "{expected}". See {airflow.log_file}.')

    with closing(sqlite3.connect(warehouse)) as database:
        for title, query in AUDIT.items():
            print(f"\n{title}")
            rows = database.execute(query)
            print_table([column[0] for column in rows.description], rows)
    print(f"\nThe warehouse and its audit tables: {warehouse}")
    print(f"Airflow's log: {airflow.log_file}")
    print("To browse these runs in Airflow: make ui")


def _narrate(run):
    print("   " + ", ".join(f"{task} {run.states[task]}" for task in ("load", "check", "publish")))
    summary = run.xcoms["check"].get("return_value")
    if not summary:
        return None
    print(
        "   {status}: {delta_rows:,} new rows, {rules:,} rules ({trusted_rules:,} trusted), "
        "{seconds:.1f} s".format(**summary)
    )
    for finding in run.xcoms["check"]["evidc_findings"]:
        if finding["severity"] == "fail":
            print(f"   {finding['message']}")
    return summary["status"]
