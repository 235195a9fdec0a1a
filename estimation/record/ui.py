"""Serves MLflow's web pages for a store, on loopback."""

import os
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

from estimation.errors import InputError, RunError
from estimation.record.tracking import QUIET, database_file, tracking_uri, without_secrets

HOST, FIRST_PORT = "127.0.0.1", 5000
START_SECONDS = 120


def serve(tracking: str | None, port: int | None) -> None:
    """Returns when the user stops it."""
    uri = tracking_uri(tracking)
    if uri is None:
        raise InputError("There is nothing to show with tracking off. Give --tracking a store.")
    if uri.startswith(("http", "databricks")):
        print(f"That store is a server with its own pages. Open {without_secrets(uri)}")
        return
    database = database_file(uri)
    if database is not None and not database.is_file():
        raise InputError(f"There are no recorded runs in {database}. Use `smm ui` where you used `smm run`.")
    port = _free_port(port)
    # `mlflow server` would start this same application, after seconds spent on job runners and on looking for Docker.
    environment = os.environ | QUIET | {"_MLFLOW_SERVER_FILE_STORE": uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    environment["_MLFLOW_SERVER_ARTIFACT_ROOT"] = str(
        (database.parent if database else Path.cwd()) / "mlflow-artifacts"
    )
    command = [
        sys.executable,
        "-P",
        "-m",
        "uvicorn",
        "mlflow.server.fastapi_app:app",
        "--host",
        HOST,
        "--port",
        str(port),
    ]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryFile() as log, subprocess.Popen(command, env=environment, stdout=log, stderr=log) as server:
        try:
            if _comes_up(server, port):
                print(f"MLflow is at http://{HOST}:{port}/{_landing(database)}  (Ctrl-C stops it)", flush=True)
                server.wait()
        except KeyboardInterrupt:
            return
        finally:
            server.kill()
        log.seek(0)
        raise RunError(f"MLflow's server stopped. It said:\n{log.read().decode(errors='replace')[-1500:]}")


def _free_port(wanted: int | None) -> int:
    for port in [wanted] if wanted else range(FIRST_PORT, FIRST_PORT + 100):
        with socket.socket() as probe, suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((HOST, port))
            return port
    raise InputError(f"Port {wanted or FIRST_PORT} is in use or not allowed. Choose another with --port.")


def _comes_up(server: subprocess.Popen[bytes], port: int) -> bool:
    deadline = time.monotonic() + START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), closing(HTTPConnection(HOST, port, timeout=START_SECONDS)) as connection:
            connection.request("GET", "/health")
            return connection.getresponse().status == 200
        time.sleep(0.1)
    return False


def _landing(database: Path | None) -> str:
    """The table of runs of the experiment that was used last."""
    if database is not None:
        with suppress(sqlite3.Error), closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as connection:
            query = "SELECT experiment_id FROM runs WHERE lifecycle_stage = 'active' ORDER BY start_time DESC LIMIT 1"
            for (experiment,) in connection.execute(query):
                return f"#/experiments/{experiment}/runs"
    return ""
