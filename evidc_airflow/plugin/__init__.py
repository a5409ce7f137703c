"""The "Data rules" tab and overview in Airflow's UI."""

import logging
from functools import cached_property
from typing import Any
from urllib.parse import quote

from airflow.plugins_manager import AirflowPlugin

from evidc_airflow.plugin.link import TASK_TAB, TITLE

__all__ = ["EviDCPlugin"]

log = logging.getLogger(__name__)

_UNFIT = f"""<!doctype html><title>{TITLE}</title>
<h1>{TITLE} cannot be shown in this version of Airflow</h1>
<p>The API server's log has the cause. Upgrade evidc-airflow. Until then, a gate's log,
<code>evidc status</code> and <code>evidc report</code> show what it found.</p>"""
_SHIELD = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24" fill="none" stroke="{}" '
    'stroke-width="2" stroke-linecap="round" stroke-linejoin="round">'
    '<path d="M12 2.5 4 5.5v6c0 5 3.5 8.5 8 10 4.5-1.5 8-5 8-10v-6z"/>'
    '<path d="m8.5 12 2.5 2.5 4.5-5"/></svg>'
)


def _view(destination: str, url_route: str, path: str) -> dict[str, str]:
    return {
        "name": TITLE,
        "destination": destination,
        "url_route": url_route,
        # Relative to the UI's <base>, so that it also works under a path prefix.
        "href": f"evidc/{path}",
        "icon": "data:image/svg+xml," + quote(_SHIELD.format("#7c879b")),
        "icon_dark_mode": "data:image/svg+xml," + quote(_SHIELD.format("#a1a1aa")),
    }


class EviDCPlugin(AirflowPlugin):
    name = "evidc"
    external_views = [  # noqa: RUF012
        _view("nav", "all-data-rules", "overview"),
        _view("dag", "data-rules", "dags/{DAG_ID}"),
        _view("dag_run", "run-data-rules", "dags/{DAG_ID}/runs/{RUN_ID}"),
        _view("task_instance", TASK_TAB, "dags/{DAG_ID}/runs/{RUN_ID}/tasks/{TASK_ID}/{MAP_INDEX}"),
    ]

    @cached_property
    def fastapi_apps(self) -> list[Any]:  # type: ignore[override]
        # Every Airflow process loads the plugin; only the API server should pay for the app.
        try:
            from evidc_airflow.plugin.routes import app
        except Exception:  # The pages rest on Airflow's internals. They must not stop its server.
            log.exception("The %s pages do not work with this version of Airflow.", TITLE)
            app = _apology()
        return [{"name": TITLE, "app": app, "url_prefix": "/evidc"}]


def _apology() -> Any:
    """Asks for no login, as that may be what broke, and so tells nothing of the deployment."""
    from fastapi import FastAPI
    from fastapi.responses import HTMLResponse

    app = FastAPI(openapi_url=None)
    app.add_route("/{path:path}", lambda _: HTMLResponse(_UNFIT, 503), methods=["GET", "POST"])
    return app
