"""A table as a review sees it: the new rows, and questions about the old ones."""

from evidc_airflow.core.load.protocol import SAMPLE_ROWS, Batches, Load
from evidc_airflow.core.load.streamed import StreamedLoad, sampled

__all__ = ["SAMPLE_ROWS", "Batches", "Load", "StreamedLoad", "sampled"]
