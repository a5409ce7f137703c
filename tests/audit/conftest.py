import pytest

from evidc_airflow.state import PathStore
from tests.gate.site import Site


@pytest.fixture
def site(database_url, tmp_path):
    """An empty database."""
    made = Site(database_url, PathStore(tmp_path / "state"))
    yield made
    made.warehouse.dispose()
    made.audit.dispose()
