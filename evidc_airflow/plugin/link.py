"""What ties a gate to its tab. The extra link also marks it as a gate in the serialized DAG."""

from __future__ import annotations

from typing import TYPE_CHECKING
from urllib.parse import quote

from airflow.providers.common.compat.sdk import BaseOperatorLink, conf

if TYPE_CHECKING:
    from airflow.sdk import BaseOperator
    from airflow.sdk.types import TaskInstanceKey

TITLE = "Data rules"
TASK_TAB = "task-data-rules"
FINDINGS_KEY = "evidc_findings"
ERROR_KEY = "evidc_error"
"""The XCom of a gate that reached a verdict, and that of one which could not."""


class DataRulesLink(BaseOperatorLink):
    """Opens the "Data rules" tab of the task instance."""

    name = TITLE

    def get_link(self, operator: BaseOperator, *, ti_key: TaskInstanceKey) -> str:
        # The UI marks the tab as open only if a run id's ":" and "+" stay as they are.
        dag, run, task = (
            quote(part, safe=":+") for part in (ti_key.dag_id, ti_key.run_id, ti_key.task_id)
        )
        index = ti_key.map_index
        mapped = "" if index is None or index < 0 else f"/mapped/{index}"
        path = f"dags/{dag}/runs/{run}/tasks/{task}{mapped}/plugin/{TASK_TAB}"
        # Without a base URL the link stays relative, and the UI resolves it against its own.
        base = conf.get("api", "base_url", fallback="")
        return f"{base.rstrip('/')}/{path}" if base else path
