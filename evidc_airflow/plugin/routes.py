"""The tab's routes. Airflow leaves a plugin's routes public, so the app guards them all."""

from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.core_api.security import requires_access_dag
from fastapi import Depends, FastAPI, Request
from fastapi.responses import HTMLResponse
from starlette.exceptions import HTTPException

from evidc_airflow.errors import EviDCError
from evidc_airflow.plugin.gates import Scope
from evidc_airflow.plugin.tab import NothingToShow, render_tab, unreadable
from evidc_airflow.report.pages import CONTENT_SECURITY_POLICY, render

_HEADERS = {
    "Content-Security-Policy": f"{CONTENT_SECURITY_POLICY}; frame-ancestors 'self'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}
_REFUSALS = {
    401: ("Not logged in", "Log in to Airflow, then open this tab again."),
    403: ("No access", "This tab needs permission to read the DAG's task instances and logs."),
}

app = FastAPI(
    openapi_url=None,
    # The page shows rows' keys, as the task's log does, so it asks for the same permission.
    dependencies=[
        Depends(requires_access_dag("GET", DagAccessEntity.TASK_INSTANCE)),
        Depends(requires_access_dag("GET", DagAccessEntity.TASK_LOGS)),
    ],
)


# Ids go in the path: Airflow 3.1 does not encode them, and in a query "+" would be a space.
@app.get("/dags/{dag_id}")
@app.get("/dags/{dag_id}/runs/{run_id}")
@app.get("/dags/{dag_id}/runs/{run_id}/tasks/{task_id}/{map_index}")
def tab(request: Request) -> HTMLResponse:
    ids = dict(request.path_params)
    # PostgreSQL cannot compare text with a NUL in it.
    if any("\0" in text for text in (*ids.values(), *request.query_params.values())):
        raise HTTPException(404)
    # For a task that is not mapped, the UI leaves "{MAP_INDEX}" in the link.
    index = ids.get("map_index", "")
    ids["map_index"] = int(index[:9]) if index.isdecimal() else None
    try:
        page = render_tab(Scope(**ids), request.query_params)
    except EviDCError as error:
        raise unreadable(str(error)) from error
    return HTMLResponse(page, headers=_HEADERS)


@app.exception_handler(NothingToShow)
def explain(_: Request, reason: NothingToShow) -> HTMLResponse:
    is_error = reason.status != 200
    page = render("message.html", title=reason.title, lines=reason.lines, is_error=is_error)
    return HTMLResponse(page, reason.status, _HEADERS)


@app.exception_handler(HTTPException)
def refuse(request: Request, error: HTTPException) -> HTMLResponse:
    words = _REFUSALS.get(error.status_code, (error.detail,))
    return explain(request, NothingToShow(error.status_code, *words))


@app.exception_handler(Exception)
def apologise(request: Request, _: Exception) -> HTMLResponse:
    reason = NothingToShow(500, "The tab could not be shown", "The API server's log has the cause.")
    return explain(request, reason)
