"""The plugin's routes. Airflow leaves those public, so the app guards them all."""

from typing import Annotated
from urllib.parse import parse_qsl

from airflow.api_fastapi.core_api.security import GetUserDep, get_user, requires_access_dag
from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.exceptions import HTTPException

from evidc_airflow.errors import EviDCError
from evidc_airflow.plugin import access
from evidc_airflow.plugin.buttons import press
from evidc_airflow.plugin.metastore import Scope
from evidc_airflow.plugin.overview import render_overview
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
_MAX_FORM_BYTES = 50_000
# Ids go in the path: Airflow 3.1 does not encode them, and in a query "+" would be a space.
_TABS = ("", "/runs/{run_id}", "/runs/{run_id}/tasks/{task_id}/{map_index}")

app = FastAPI(openapi_url=None, dependencies=[Depends(get_user)])


@app.get("/overview")
def overview(user: GetUserDep) -> HTMLResponse:
    return HTMLResponse(render_overview(user), headers=_HEADERS)


def tab(request: Request, user: GetUserDep) -> HTMLResponse:
    scope = _scope(request)
    page = render_tab(scope, request.query_params, access.may_decide(user, scope.dag_id))
    return HTMLResponse(page, headers=_HEADERS)


async def _form(request: Request) -> dict[str, str]:
    body = b""
    async for piece in request.stream():
        body += piece
        if len(body) > _MAX_FORM_BYTES:
            raise HTTPException(413)
    fields = parse_qsl(body.decode(errors="replace"))
    return {name: value.replace("\0", "") for name, value in fields}


def decide(
    request: Request, user: GetUserDep, form: Annotated[dict[str, str], Depends(_form)]
) -> RedirectResponse:
    scope = _scope(request)
    if not access.is_from_airflow(request.headers):
        raise NothingToShow(403, "Refused", "This request came from another site.")
    if not access.may_decide(user, scope.dag_id):
        raise NothingToShow(403, "No access", "Deciding needs permission to clear the DAG's tasks.")
    return RedirectResponse(press(scope, request.query_params, form, user.get_name()), 303)


def _scope(request: Request) -> Scope:
    ids = dict(request.path_params)
    # PostgreSQL cannot compare text with a NUL in it.
    if any("\0" in text for text in (*ids.values(), *request.query_params.values())):
        raise HTTPException(404)
    # For a task that is not mapped, the UI leaves "{MAP_INDEX}" in the link.
    index = ids.get("map_index", "")
    ids["map_index"] = int(index[:9]) if index.isdecimal() else None
    return Scope(**ids)


_dag = APIRouter(
    prefix="/dags/{dag_id}",
    dependencies=[Depends(requires_access_dag("GET", entity)) for entity in access.TO_READ],
)
for _path in _TABS:
    _dag.add_api_route(_path, tab)
    _dag.add_api_route(_path, decide, methods=["POST"])
app.include_router(_dag)


@app.exception_handler(NothingToShow)
def explain(_: Request, reason: NothingToShow) -> HTMLResponse:
    is_error = reason.status != 200
    page = render("message.html", title=reason.title, lines=reason.lines, is_error=is_error)
    return HTMLResponse(page, reason.status, _HEADERS)


@app.exception_handler(EviDCError)
def blame_the_tables(request: Request, error: EviDCError) -> HTMLResponse:
    return explain(request, unreadable(str(error)))


@app.exception_handler(HTTPException)
def refuse(request: Request, error: HTTPException) -> HTMLResponse:
    words = _REFUSALS.get(error.status_code, (error.detail,))
    return explain(request, NothingToShow(error.status_code, *words))


@app.exception_handler(Exception)
def apologise(request: Request, _: Exception) -> HTMLResponse:
    advice = "The API server's log has the cause. After upgrading Airflow, upgrade evidc-airflow."
    return explain(request, NothingToShow(500, "The tab could not be shown", advice))
