"""Warehouses whose Python drivers commit every statement on its own."""

from evidc_airflow.warehouse.dialects.generic import Dialect


class BigQuery(Dialect):
    has_transactions = False


class Databricks(Dialect):
    has_transactions = False
