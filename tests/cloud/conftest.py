"""`make test-cloud`: the providers' real hooks and drivers, against stand-ins on loopback."""

import os
import runpy
import tempfile
from pathlib import Path

import pytest

from dags.demo.local_airflow import Airflow
from tests import servers
from tests.cloud.warehouses import WAREHOUSES

GUARD = Path(__file__).with_name("guard")
NOWHERE = f"http://{servers.HOST}:9"
_folder = tempfile.TemporaryDirectory(prefix="evidc-guard-")
REFUSED = Path(_folder.name) / "refused"

# Before any client is imported, here and in every process that starts from here.
os.environ |= {
    "EVIDC_REFUSED_HOSTS": str(REFUSED),
    "PYTHONPATH": os.pathsep.join(map(str, (GUARD, GUARD.parents[2]))),
    "SNOWFLAKE_DISABLE_PLATFORM_DETECTION": "true",
    "AWS_EC2_METADATA_DISABLED": "true",
    "NO_GCE_CHECK": "true",
    "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # or it asks Google what kind a bucket is
    # For gRPC and DuckDB, which connect without Python.
    **dict.fromkeys(("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"), NOWHERE),
    **dict.fromkeys(("no_proxy", "NO_PROXY"), f"{servers.HOST},localhost"),
}
runpy.run_path(str(GUARD / "sitecustomize.py"))


@pytest.fixture(autouse=True)
def refused():
    """The hosts that a test has tried to reach."""
    REFUSED.write_text("")
    yield REFUSED
    assert not REFUSED.read_text()


@pytest.fixture(scope="session")
def airflow(tmp_path_factory):
    folders = tmp_path_factory.mktemp("airflow"), tmp_path_factory.mktemp("dags")
    # By default it asks the name service for this machine's name.
    with Airflow(*folders, {"AIRFLOW__CORE__HOSTNAME_CALLABLE": "socket.gethostname"}) as running:
        yield running


@pytest.fixture(scope="session")
def stand_ins(airflow, postgresql_server, tmp_path_factory):
    started = {}

    def get(name):
        if name not in started:
            folder = tmp_path_factory.mktemp(name)
            started[name] = WAREHOUSES[name](airflow, folder, postgresql_server)
        return started[name]

    yield get
    for warehouse in started.values():
        warehouse.stop()


@pytest.fixture(params=WAREHOUSES)
def warehouse(request, stand_ins):
    """Every statement that the gate sends it must also pass that dialect's parser."""
    found = stand_ins(request.param)
    yield found
    found.check_statements()
