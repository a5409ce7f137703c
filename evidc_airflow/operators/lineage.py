"""A run as OpenLineage sees it. Only Airflow's OpenLineage provider causes this import."""

from urllib.parse import urlsplit

from airflow.providers.openlineage.extractors import OperatorLineage
from airflow.providers.openlineage.sqlparser import SQLParser
from openlineage.client.event_v2 import InputDataset
from openlineage.client.facet_v2 import data_quality_assertions_dataset as quality

from evidc_airflow.connections import find_connection, sql_hook
from evidc_airflow.gate import Result
from evidc_airflow.warehouse.names import split_name


def describe(result: Result, conn_id: str, table: str) -> OperatorLineage:
    """The checked table, with one assertion for the verdict and one for each gating rule."""
    suspects = {
        rule["rule_id"]: finding["column"]
        for finding in result.findings
        for rule in finding["rules"]
    }
    assertions = [quality.Assertion(assertion="evidc_gate", success=not result.failed)]
    assertions += [
        quality.Assertion(
            assertion=rule["name"] or rule["rule"],
            success=held,
            column=suspects.get(rule["rule_id"]),
        )
        for rule, held in result.assertions
    ]
    namespace, name = _dataset(conn_id, table)
    facet = quality.DataQualityAssertionsDatasetFacet(assertions=assertions)
    dataset = InputDataset(namespace, name, inputFacets={"dataQualityAssertions": facet})
    return OperatorLineage(inputs=[dataset])


def _dataset(conn_id: str, table: str) -> tuple[str, str]:
    """Name the table as Airflow's SQL operators do, so that both meet in the lineage graph."""
    if table.startswith("spark:"):
        return "spark", table.removeprefix("spark:")
    if table.startswith("parquet:"):
        url = urlsplit(table.removeprefix("parquet:"))
        in_bucket = f"{url.scheme}://{url.hostname}", url.path.lstrip("/")
        return in_bucket if url.hostname else ("file", url.path)
    connection = find_connection(conn_id)
    hook = sql_hook(connection)
    parts = split_name(table) or [table]
    if connection.conn_type in ("gcpbigquery", "google_cloud_platform"):
        parts = ".".join(parts).split(".")
        return "bigquery", ".".join([hook.project_id, connection.schema][: 3 - len(parts)] + parts)
    info = hook.get_openlineage_database_info(connection)
    if info is None:
        return f"{connection.conn_type}://{connection.host or ''}", table
    schema = hook.get_openlineage_default_schema() or (None if info.database else connection.schema)
    qualifiers = [qualifier for qualifier in (info.database, schema) if qualifier]
    missing = qualifiers[: max(0, len(qualifiers) + 1 - len(parts))]
    name = ".".join(missing + parts)
    return SQLParser.create_namespace(info), name.upper() if info.is_uppercase_names else name
