"""Many DAGs of five monitors each, and the overview rendered inside Airflow's process."""

import json
from unittest import mock

import sqlalchemy as sa

from evidc_airflow.warehouse.schema import audit_tables


def create(orders, file, dags):
    """Audit tables with copies of real runs. Returns the environment that defines the DAGs."""
    runs = audit_tables().runs
    with orders.engine.connect() as connection:
        real = connection.execute(runs.select().filter_by(monitor="orders")).mappings().all()
    copies = [
        {**run, "run_key": f"{n}-{place}", "monitor": f"fleet {n}"}
        | {"table_name": "fleet table", "dag_id": f"fleet_{n // 5}"}
        for n in range(5 * dags)
        for place, run in enumerate(real)
    ]
    with sa.create_engine(f"sqlite:///{file}", poolclass=sa.NullPool).begin() as connection:
        runs.metadata.create_all(connection)
        connection.execute(runs.insert(), copies)
    connection = json.dumps({"conn_type": "sqlite", "host": str(file)})
    return {"FLEET": str(dags), "AIRFLOW_CONN_FLEET": connection}


def register():
    from airflow.cli.cli_parser import get_parser

    arguments = get_parser().parse_args(["dags", "reserialize"])
    arguments.func(arguments)


def overview(wait_seconds=1):
    """The page for an admin, and the number of queries to all databases, Airflow's included."""
    from airflow.api_fastapi.app import init_auth_manager
    from airflow.api_fastapi.auth.managers.simple.user import SimpleAuthManagerUser

    from evidc_airflow.plugin import overview
    from evidc_airflow.plugin.metastore import dags

    init_auth_manager()
    dags._parsed.clear()
    overview._reads.clear()
    queries = []

    def count(*_):
        queries.append(1)

    sa.event.listen(sa.Engine, "before_cursor_execute", count)
    try:
        with mock.patch.object(overview, "WAIT_SECONDS", wait_seconds):
            page = overview.render_overview(SimpleAuthManagerUser(username="admin", role="admin"))
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", count)
    return page, len(queries)
