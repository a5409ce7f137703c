"""What the gate guards, so that it never goes blind in silence."""

from collections.abc import Iterable, Sequence

from evidc_airflow.core.checks.table import VOLUME
from evidc_airflow.core.judge.outcome import Finding
from evidc_airflow.core.judge.rule_set import GATING, Entry
from evidc_airflow.core.load import Load
from evidc_airflow.core.settings import Settings

_MAX_NAMES = 20


def covered(entries: Iterable[Entry], settings: Settings) -> set[str]:
    """The columns that a gating rule names. A rule on whole rows vouches for none of them."""
    tiers = GATING[settings.fail_on] or GATING["trusted"]
    gating = (e for e in entries if e.gates(tiers) and e.role != "no_duplicates")
    return {column for entry in gating for column in entry.rule.columns} & set(settings.columns)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_NAMES:,} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(names[:_MAX_NAMES]) + more


def size_findings(
    load: Load, new_rows: int, volume: Entry | None, settings: Settings
) -> list[Finding]:
    """An emptied table, or a load below `min_rows`."""
    tiers = GATING[settings.fail_on]
    if new_rows < settings.min_rows:
        figures = f"This load has {new_rows:,} new rows; min_rows is {settings.min_rows:,}."
        fails = bool(tiers)
    elif (
        load.shrunk
        and not load.rows
        and "volume" in settings.learn
        and not (volume and volume.muted)
    ):
        figures = "The table had rows, and is now empty."
        fails = "trusted" in tiers or bool(volume and volume.gates(tiers))
    else:
        return []
    return [Finding((VOLUME,), None, 0, "fail" if fails else "warn", (), figures=figures)]
