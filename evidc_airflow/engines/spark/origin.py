"""Where the rows come from: a warehouse, a Spark table or Parquet files."""

from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame

from evidc_airflow.engines.spark.spool import SparkSpool
from evidc_airflow.history.worker.tracker import FoundRows
from evidc_airflow.warehouse.roles import ColumnRoles
from evidc_airflow.warehouse.watermark import Watermark


@dataclass(frozen=True)
class Origin:
    name: tuple[str | None, str]
    roles: ColumnRoles
    schema: pa.Schema
    names_fresh: bool
    """Whether a watermark, a filter or a staging table says which rows are new."""
    parcels: DataFrame
    """Every row once, as `spooled` packs them."""
    next_watermark: Callable[[SparkSpool], Watermark | None]
    found: FoundRows | None = None
