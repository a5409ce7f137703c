"""What a run does about stamps, the columns that a rebuild writes anew in every row."""

from collections.abc import Sequence
from dataclasses import replace

from evidc_airflow.core.judge import Outcome
from evidc_airflow.core.judge.coverage import listed
from evidc_airflow.core.load import SAMPLE_ROWS
from evidc_airflow.core.rules import Freshness
from evidc_airflow.core.settings import Settings
from evidc_airflow.engines import Request, Scan
from evidc_airflow.history.cache import CacheMiss
from evidc_airflow.history.stamps import PossibleStamps


def without_stamps(settings: Settings, stamps: Sequence[str]) -> Settings:
    if not stamps:
        return settings
    is_cursor = (settings.cursor or "").lower() in map(str.lower, stamps)
    excluded = (*settings.exclude_columns, *stamps)
    return replace(
        settings, exclude_columns=excluded, cursor=None if is_cursor else settings.cursor
    )


class StampsFound(Exception):
    """The table must be read again, without these columns."""

    def __init__(self, names: tuple[str, ...], rows_read: int) -> None:
        self.names, self.rows_read = names, rows_read


def look_for_stamps(possible: PossibleStamps, scan: Scan, request: Request) -> None:
    if not (names := possible.rewritten(table := scan.summariser)):
        return
    may_be_cached = request.cache_folder and request.checked and request.checked.cache
    if possible.ledger.function != table.function and may_be_cached and not request.reads_all:
        raise CacheMiss("every row has changed")
    if possible.are_confirmed(table):
        raise StampsFound(names, scan.rows_read)


def possible_stamps(scan: Scan, settings: Settings, outcome: Outcome) -> PossibleStamps | None:
    """A column that the user wants checked or shown stays part of each row."""
    if settings.where or settings.staging_table:
        return None
    declared = (entry.rule for entry in outcome.rule_set.entries if entry.tier == "declared")
    needed = {name for rule in declared if not isinstance(rule, Freshness) for name in rule.columns}
    needed |= {*scan.roles.key, *settings.sample_columns}
    return PossibleStamps.of(scan.summariser, scan.load.sample(SAMPLE_ROWS), scan.load.rows, needed)


def with_stamps_noted(outcome: Outcome, stamps: Sequence[str]) -> Outcome:
    """To a review they look like dropped columns."""
    dropped = {f'The column "{name}" was dropped.' for name in stamps}
    warning = (
        f"Every row has a new value of {listed(stamps)}, so from now on rows are compared without "
        "it, and no learned rule covers it. Run with rediscover to undo this."
    )
    return replace(
        outcome,
        events=tuple(event for event in outcome.events if event.description not in dropped),
        findings=tuple(
            f for f in outcome.findings if f.column not in stamps or f.severity == "fail"
        ),
        warnings=(warning, *outcome.warnings),
    )
