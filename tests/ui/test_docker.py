"""The Docker files, as far as they can be tested without a Docker engine."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from upath import UPath

from dags.demo.local_airflow import Airflow

ROOT = Path(__file__).parents[2]
DOCKER = ROOT / "docker"
TOOLS = Path(sys.executable).parent
DOCKERFILE = (DOCKER / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]


def run(*command, env=None):
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout


def test_the_dockerfile_passes_hadolint():
    run(TOOLS / "hadolint", DOCKER / "Dockerfile")


def test_the_compose_file_fits_the_compose_schema():
    schema = "--builtin-schema=vendor.compose-spec"
    run(TOOLS / "check-jsonschema", schema, DOCKER / "compose.yaml")


def test_the_build_context_holds_what_the_image_copies():
    copied = [
        source
        for line in re.findall(r"^COPY (?:--\S+ )*(.*)", DOCKERFILE, re.MULTILINE)
        for source in line.split()[:-1]
    ]
    allowed = re.findall(r"^!(.*)", (DOCKER / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert sorted(copied) == sorted(allowed)
    assert all((ROOT / source).exists() for source in copied)


def test_the_image_has_the_airflow_that_the_tests_run():
    version = re.search(r"ARG AIRFLOW_VERSION=(\S+)", DOCKERFILE)[1]
    assert f"\napache-airflow=={version}" in (ROOT / "constraints.txt").read_text()


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


@pytest.fixture
def compose_env(tmp_path, new_database, s3_endpoint):
    """The services' environment, with this machine's servers in place of the containers."""
    (tmp_path / "config").mkdir()
    places = {
        "/opt/airflow/dags": str(ROOT / "dags"),
        "/opt/airflow": str(tmp_path),
        "http://store:8333": s3_endpoint,
    }
    for name in ("metadata", "warehouse"):
        login = "{POSTGRES_USER}:{POSTGRES_PASSWORD}@{0}:5432/{POSTGRES_DB}"
        local = new_database("postgresql").render_as_string(hide_password=False)
        places[login.format(name, **SERVICES[name]["environment"])] = local.split("://")[1]
    env = {name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")}
    for name, value in SERVICES["init"]["environment"].items():
        for container, local in places.items():
            value = value.replace(container, local)
        env[name] = value
    # Nothing may be left pointing at a container.
    assert not re.search(r"@(metadata|warehouse):|//store", " ".join(env.values()))
    return env | {"AIRFLOW_HOME": str(tmp_path), "PATH": f"{TOOLS}{os.pathsep}{env['PATH']}"}


def create_bucket():
    runpy.run_path(DOCKER / "create_bucket.py")


def tab_of(run_id):
    from evidc_airflow.plugin.metastore import Scope
    from evidc_airflow.plugin.tab import render_tab

    return render_tab(Scope("flights_gate", run_id), {})


def test_init_prepares_an_airflow_that_runs_the_example(compose_env, s3_endpoint):
    init = [part.replace("/opt/airflow", str(DOCKER)) for part in SERVICES["init"]["command"]]
    assert "is ready" in run(*init, env=compose_env)
    config = Path(compose_env["AIRFLOW_CONFIG"]).read_text()
    assert re.search(r"^jwt_secret = \S{16}", config, re.MULTILINE), "the services share no key"

    with Airflow(compose_env["AIRFLOW_HOME"], ROOT / "dags", compose_env) as airflow:
        airflow.call(create_bucket)  # `init` runs again at every start.
        baseline = airflow.run("flights_gate")
        assert baseline.state == "success", baseline.log
        assert "The baseline of" in airflow.call(tab_of, baseline.run_id)

    state = UPath(compose_env["EVIDC_STATE"], key="a", secret="b", endpoint_url=s3_endpoint)
    assert sorted(Path(file).suffix for file in state.fs.find(state.path)) == [".evidc", ".segment"]
