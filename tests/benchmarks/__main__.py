"""`python -m tests.benchmarks [NAME ...]` prints Markdown tables. Each timed result is checked."""

import sys
from importlib import import_module

from evidc_airflow.core.jit import cores
from evidc_airflow.core.warmup import warm_up

NAMES = (
    *("verdicts", "held_out", "trust", "peers", "paper", "scale", "large", "released"),
    *("delta", "history", "loads", "postgres", "learning_cost", "engines_sql", "engines_spark"),
)


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(
            f"No benchmark is called {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}."
        )
    warm_up()
    print(f"{cores()} cores")
    for name in names or NAMES:
        for title, header, rows in import_module(f"{__package__}.{name}").run():
            lines = [header, ["---"] * len(header), *rows]
            table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
            print(f"\n### {title}\n\n{table}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
