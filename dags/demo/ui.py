"""`make ui`: Airflow on loopback, with the demo's runs.

`airflow standalone` would serve logs on every interface, so the parts are started one by one.
"""

import argparse
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from dags import demo

HOST = "127.0.0.1"
STARTUP_SECONDS = 300
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# With these beside the API server, a visitor can trigger the DAGs and approve a load.
WORKERS = ("scheduler --skip-serve-logs", "triggerer --skip-serve-logs", "dag-processor")


class Stopped(Exception):
    pass


@contextmanager
def serving(settings, port, workers=()):
    """Run Airflow's API server, and these other commands, until the block ends."""
    url = f"http://{HOST}:{port}"
    env = {name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")}
    env |= settings | {
        "AIRFLOW__API__BASE_URL": url,
        "AIRFLOW__API_AUTH__JWT_SECRET": secrets.token_urlsafe(64),
        "AIRFLOW__API_AUTH__JWT_ISSUER": "evidc",  # Airflow 3.1 has none, which PyJWT refuses.
        "AIRFLOW__CORE__PARALLELISM": "2",
    }
    parts = {}

    def start(command):
        log = Path(env["AIRFLOW_HOME"]) / f"{command.split()[0]}.log"
        with log.open("wb") as output:
            parts[log] = subprocess.Popen(
                [sys.executable, "-m", "airflow", *command.split()],
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    def require_alive():
        for log, process in parts.items():
            if process.poll() is not None:
                raise Stopped(f"Airflow's {log.stem} stopped. See {log}.")

    try:
        start(f"api-server --host {HOST} --port {port} --workers 1")
        deadline = time.monotonic() + STARTUP_SECONDS
        while not _answers(url):
            require_alive()
            if time.monotonic() > deadline:
                raise Stopped(f"Airflow did not start. See {next(iter(parts))}.")
            time.sleep(0.3)
        # Only now, or each part would write its own airflow.cfg, with its own keys.
        for command in workers:
            start(command)
        yield url, require_alive
    finally:
        _stop(parts.values())


def passwords(home):
    return json.loads((Path(home) / "simple_auth_manager_passwords.json.generated").read_text())


def _stop(processes):
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + 10
    for process in processes:
        with suppress(subprocess.TimeoutExpired):
            process.wait(deadline - time.monotonic())
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _answers(url):
    with suppress(httpx.TransportError):
        return httpx.get(f"{url}/api/v2/version", trust_env=False).is_success
    return False


def _require_free(port):
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError) as error:
        sys.exit(f"Port {port} is not available ({error}). Choose another: make ui PORT=8081")


def _interrupt_once(*_):
    # make passes its own signal on, and a second one would cut the clean-up short.
    for stop in STOP_SIGNALS:
        signal.signal(stop, signal.SIG_IGN)
    raise KeyboardInterrupt


def main():
    parser = argparse.ArgumentParser(description="Browse the demo's runs in Airflow.")
    parser.add_argument("--port", type=int, default=os.environ.get("PORT", "8080"))
    port = parser.parse_args().port
    _require_free(port)
    if not demo.WAREHOUSE.exists():
        subprocess.run([sys.executable, "-m", demo.__name__], check=True)
    print("\nStarting Airflow's UI...", flush=True)
    for stop in STOP_SIGNALS:
        signal.signal(stop, _interrupt_once)
    try:
        with serving(demo.ENVIRONMENT, port, WORKERS) as (url, require_alive):
            print(f"Open {url}/dags/flights_gate/plugin/data-rules")
            print(f"Log in as admin, with the password {passwords(demo.HOME)['admin']}")
            print("Ctrl-C stops it.", flush=True)
            while True:
                require_alive()
                time.sleep(1)
    except Stopped as reason:
        sys.exit(str(reason))
    except KeyboardInterrupt:
        print("Stopped.")


if __name__ == "__main__":
    main()
