"""`EviDCOperator`. DAG files import it, so whatever is heavy loads only when a task runs."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import fields
from datetime import datetime
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from airflow.providers.common.compat.sdk import (
    AirflowFailException,
    Asset,
    BaseOperator,
    Stats,
    redact,
)

from evidc_airflow import gate
from evidc_airflow.core.jit import rare_collections
from evidc_airflow.core.settings import SPARK_SOURCES
from evidc_airflow.errors import EviDCError, UsageError
from evidc_airflow.plugin.link import ERROR_KEY, FINDINGS_KEY, DataRulesLink

if TYPE_CHECKING:
    from airflow.providers.openlineage.extractors import OperatorLineage
    from airflow.sdk import Context, ObjectStoragePath

    from evidc_airflow.core.settings import Names
    from evidc_airflow.warehouse.cancellation import Cancellation

GAUGES = ("delta_rows", "rules", "invalidated", "repaired", "blamed_rows", "seconds")


class EviDCOperator(BaseOperator):
    """Check a table's new rows against its rules, and fail the task if they break one.

    The first run discovers the rules. Each run writes to the audit tables and returns a small
    summary. `conn_id`, `table` and `cursor` are enough; docs/operator.md has the other arguments.
    """

    template_fields: Sequence[str] = (
        "conn_id",
        "table",
        "cursor",
        "key",
        "where",
        "staging_table",
        "columns",
        "exclude_columns",
        "categorical",
        "rules",
        "rules_file",
        "fail_on",
        "sample_columns",
        "state",
        "state_conn_id",
        "audit_conn_id",
        "audit_schema",
        "engine",
        "spark_conn_id",
        "monitor",
        "orders",
        "sensitivity",
        "segment_by",
        "quarantine_table",
    )
    template_fields_renderers: ClassVar[dict[str, str]] = {"where": "sql", "orders": "json"}
    operator_extra_links = (DataRulesLink(),)
    ui_color = "#d7ecd9"

    def __init__(
        self,
        *,
        conn_id: str | None = None,
        table: str,
        cursor: str | None = None,
        key: Names = None,
        where: str | None = None,
        staging_table: str | None = None,
        staging_mode: Literal["append", "merge"] = "append",
        columns: Names = None,
        exclude_columns: Names = None,
        categorical: Names = None,
        rules: Any = None,
        rules_file: str | os.PathLike[str] | None = None,
        max_predicates: int | Literal["auto"] | None = "auto",
        repair: Literal["complete", "single"] = "complete",
        fail_on: str = "trusted",
        tolerance: int | float = 0,
        max_samples: int = 1000,
        sample_columns: Names = None,
        state: str | os.PathLike[str] | ObjectStoragePath = "xcom",
        state_conn_id: str | None = None,
        audit_conn_id: str | None = None,
        audit_schema: str | None = None,
        engine: str = "auto",
        spark_conn_id: str | None = None,
        monitor: str | None = None,
        orders: Mapping[str, Any] | None = None,
        learn: Names = None,
        min_rows: int = 0,
        history_cache: bool | Literal["auto"] = "auto",
        lookback: int | None = None,
        sensitivity: str = "normal",
        segment_by: Names = "auto",
        quarantine_table: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.conn_id = conn_id
        self.table = table
        self.cursor = cursor
        self.key = key
        self.where = where
        self.staging_table = staging_table
        self.staging_mode = staging_mode
        self.columns = columns
        self.exclude_columns = exclude_columns
        self.categorical = categorical
        self.rules = rules
        self.rules_file = rules_file
        self.max_predicates = max_predicates
        self.repair = repair
        self.fail_on = fail_on
        self.tolerance = tolerance
        self.max_samples = max_samples
        self.sample_columns = sample_columns
        self.state = state
        self.state_conn_id = state_conn_id
        self.audit_conn_id = audit_conn_id
        self.audit_schema = audit_schema
        self.engine = engine
        self.spark_conn_id = spark_conn_id
        self.monitor = monitor
        self.orders = orders
        self.learn = learn
        self.min_rows = min_rows
        self.history_cache = history_cache
        self.lookback = lookback
        self.sensitivity = sensitivity
        self.segment_by = segment_by
        self.quarantine_table = quarantine_table
        self._result: gate.Result | None = None
        self._cancellation: Cancellation | None = None
        self._is_killed = False

    def execute(self, context: Context) -> dict[str, Any]:
        self._result, self._is_killed = None, False
        try:
            with rare_collections():
                result = self._result = self._check(context)
        except Exception as error:
            _note_error(context["ti"], error)
            if isinstance(error, UsageError):
                raise AirflowFailException(str(error)) from None
            raise
        finally:
            self._cancellation = None  # Airflow copies operators, and a lock cannot be copied
        summary: dict[str, Any] = dict(result.summary)
        context["ti"].xcom_push(FINDINGS_KEY, list(result.findings))
        _emit_metrics(summary)
        if result.failed:
            context["ti"].xcom_push("return_value", summary)
            raise self._failure(result)
        for outlet in self.outlets:
            if isinstance(outlet, Asset):
                context["outlet_events"][outlet].extra.update(summary)
        return summary

    def on_kill(self) -> None:
        """Cancel the running query or Spark job. The run then commits nothing."""
        self._is_killed = True
        if self._cancellation:
            self._cancellation.cancel()

    def get_openlineage_facets_on_complete(self, task_instance: Any) -> OperatorLineage | None:
        from evidc_airflow.operators.lineage import describe

        if self._result is None:
            return None
        return describe(self._result, self._warehouse_conn_id(), self.staging_table or self.table)

    get_openlineage_facets_on_failure = get_openlineage_facets_on_complete

    def _check(self, context: Context) -> gate.Result:
        from evidc_airflow.connections import open_engine
        from evidc_airflow.operators.orders import read_orders
        from evidc_airflow.operators.stores import open_store
        from evidc_airflow.warehouse.cancellation import Cancellation

        cancellation = self._cancellation = Cancellation()
        if self._is_killed:  # during the imports
            cancellation.cancel()
        ti = context["ti"]
        settings = self._settings(context["dag"].folder)
        orders = read_orders(context, (self.task_id, settings.monitor_name), self.orders)
        store = open_store(self.state, self.state_conn_id, ti)
        run = gate.RunInfo(
            dag_id=ti.dag_id,
            task_id=ti.task_id,
            run_id=ti.run_id,
            map_index=ti.map_index,
            try_number=ti.try_number,
            audit_conn_id=self.audit_conn_id or self.conn_id,
            logical_date=_in_utc(context["dag_run"].logical_date),
            data_interval_end=_in_utc(context["dag_run"].data_interval_end),
        )
        with ExitStack() as opened:
            warehouse = audit = opened.enter_context(open_engine(self._warehouse_conn_id()))
            if self.conn_id and self.audit_conn_id and self.audit_conn_id != self.conn_id:
                audit = opened.enter_context(open_engine(self.audit_conn_id))
            opened.enter_context(cancellation.watching(warehouse, audit))
            if self.spark_conn_id:
                opened.enter_context(self._spark_session(self.spark_conn_id))
            return gate.check(
                settings, warehouse=warehouse, store=store, audit=audit, orders=orders, run=run
            )

    def _warehouse_conn_id(self) -> str:
        if self.conn_id:
            return self.conn_id
        if self.audit_conn_id and self.table.startswith(SPARK_SOURCES):
            return self.audit_conn_id  # Spark reads such a table itself
        raise UsageError("conn_id is missing; set it, or for a Spark source set audit_conn_id.")

    def _spark_session(self, conn_id: str) -> AbstractContextManager[Any]:
        from evidc_airflow.connections import find_connection
        from evidc_airflow.engines.spark import open_session

        if self.engine != "spark":
            raise UsageError('spark_conn_id has no use here; remove it, or set engine to "spark".')
        spark = find_connection(conn_id)
        conf = {key: value for key, value in spark.extra_dejson.items() if key.startswith("spark.")}
        return open_session(f"{spark.host}:{spark.port}" if spark.port else spark.host, conf)

    def _settings(self, dag_folder: str) -> gate.Settings:
        values = {field.name: getattr(self, field.name) for field in fields(gate.Settings)}
        if isinstance(self.rules_file, str | os.PathLike):
            values["rules_file"] = os.path.join(dag_folder, os.path.expanduser(self.rules_file))
        return gate.Settings(**values)

    def _failure(self, result: gate.Result) -> Exception:
        from evidc_airflow.operators.orders import example_conf

        monitor = result.summary["monitor"]
        advice = (
            "What to do next:",
            "  If the rows are wrong, fix or delete them, then clear this task.",
            f"  To list them all: evidc rows --url URL --monitor {shlex.quote(monitor)}",
            "  If they are right, accept them: press Accept on the Data rules tab,",
            "  or trigger the DAG with one of these as its conf:",
            f"    {example_conf(monitor, 'keep')} lets these rows pass and keeps the rules",
            f"    {example_conf(monitor, 'repair')} weakens the broken rules to fit them",
        )
        self.log.warning("%s", "\n".join(advice))
        gravest = f" {result.findings[0]['message']}" if result.findings else ""
        return AirflowFailException(f"The load of {self.table} failed its gate.{gravest}")


def _note_error(ti: Any, error: Exception) -> None:
    """For the tab and the overview. Another library's message may quote a row or a password."""
    unforeseen = f"{type(error).__name__}. The task's log has the cause."
    text = str(error)[:2000] if isinstance(error, EviDCError) else unforeseen
    with suppress(Exception):  # it must not hide the error itself
        ti.xcom_push(ERROR_KEY, {"error": redact(text)})


def _in_utc(time: datetime | None) -> datetime | None:
    """A plain `datetime` without a zone: some drivers refuse Pendulum's."""
    return time and datetime(*time.utctimetuple()[:6], time.microsecond)


def _emit_metrics(summary: dict[str, Any]) -> None:
    # Plain StatsD has no tags, so the name tells the monitors apart too.
    monitor = re.sub(r"[^A-Za-z0-9_]", "_", summary["monitor"])[:100]
    tags = {"monitor": monitor}
    Stats.incr(f"evidc.{summary['status']}.{monitor}", tags=tags)
    for name in GAUGES:
        Stats.gauge(f"evidc.{name}.{monitor}", summary[name], tags=tags)
