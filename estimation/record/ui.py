"""Serves MLflow's web pages for a store, on loopback."""

import logging
import os
import signal
import socket
import sqlite3
import sys
import threading
import time
import warnings
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from estimation.errors import InputError, RunError
from estimation.private_names import UnsupportedVersion, are_there, required
from estimation.record import local_store
from estimation.record.mirror_content import VIEW, VIEW_TAG
from estimation.record.tracking import QUIET, database_file, tracking_uri, without_secrets

HOST, FIRST_PORT = "127.0.0.1", 5000
CATCH_UP_SECONDS = 15.0
TO_SERVE, TO_BLOCK = "to serve its pages", "to keep its assistant from running commands for other users"
STORE_VARIABLES = {
    "BACKEND_STORE_URI_ENV_VAR": "_MLFLOW_SERVER_FILE_STORE",
    "ARTIFACT_ROOT_ENV_VAR": "_MLFLOW_SERVER_ARTIFACT_ROOT",
}
# MLflow would import these when the first page asks, in several threads at once, which can see each other's half done.
IMPORTED_LATE = (
    "mlflow.server.graphql.graphql_no_batching",
    "mlflow.server.graphql.graphql_schema_extensions",
    "mlflow.server.jobs.utils",
    "mlflow.utils.search_logged_model_utils",
)

# MLflow keeps its layout in the browser, and at first opens on its views for LLMs, with a chat panel beside them.
# This page chooses the layout for tables of runs, unless the user has chosen, and goes on to the runs.
START_PAGE = """<!doctype html><title>smm</title><script>
try {
  localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
  localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] ??= "true";
} finally {
  location.replace("/%s");
}
</script>"""


def serve(tracking: str | None, port: int | None) -> None:
    """Returns when the user stops it."""
    uri = tracking_uri(tracking)
    if uri is None:
        raise InputError("There is nothing to show with tracking off. Give --tracking a store.")
    if uri.startswith(("http", "databricks")):
        print(f"That store is a server with its own pages. Open {without_secrets(uri)}")
        return
    database = database_file(uri)
    if database is not None and not database.is_file() and not local_store.deferred(uri):
        raise InputError(
            f"There are no recorded runs in {database}. Use `smm ui` where you used `smm run`, or copy a run there "
            "with `smm sync DIR`."
        )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with _listening(port) as listener, suppress(KeyboardInterrupt):
        import uvicorn

        # MLflow's start-up hooks look for Docker, and import its job runners in a thread beside the first requests.
        config = uvicorn.Config(_application(uri), lifespan="off", log_level="error", timeout_graceful_shutdown=1)
        server = uvicorn.Server(config)
        for name in ("uvicorn.error", "asyncio"):  # requests that Ctrl-C cuts short are no news
            logging.getLogger(name).addFilter(lambda _: not server.should_exit)
        told: set[str] = set()
        _catch_up(uri, told)
        threading.Thread(target=_keep_up, args=(uri, told), daemon=True).start()
        print(f"MLflow is at http://{HOST}:{listener.getsockname()[1]}/smm  (Ctrl-C stops it)", flush=True)
        server.run([listener])


def _catch_up(uri: str, told: set[str]) -> None:
    """Copy the runs of Slurm jobs, which leave an SQLite store alone. Each failure is told once."""
    from estimation.record.mirror import Mirror

    for run in local_store.deferred(uri):
        try:
            Mirror(run, uri).conclude()
        except Exception as error:
            if (warning := f"Warning: MLflow did not take {run}: {error}".partition("\n")[0]) not in told:
                told.add(warning)
                print(warning, file=sys.stderr, flush=True)


def _keep_up(uri: str, told: set[str]) -> None:
    while True:
        time.sleep(CATCH_UP_SECONDS)
        _catch_up(uri, told)


def _listening(wanted: int | None) -> socket.socket:
    for port in [wanted] if wanted else range(FIRST_PORT, FIRST_PORT + 100):
        with suppress(OSError):
            return socket.create_server((HOST, port))
    raise InputError(f"Port {wanted or FIRST_PORT} is in use or not allowed. Choose another with --port.")


def _application(uri: str) -> Any:
    """What `mlflow server` runs, without its job runners, gateway and assistant."""
    database, url = database_file(uri), local_store.url_of(uri)
    artifacts = str((database.parent if database else Path.cwd()) / "mlflow-artifacts")
    os.environ.update(
        QUIET | dict(zip(STORE_VARIABLES.values(), (url, artifacts), strict=True)),
        MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
        MLFLOW_ENABLE_AI_GATEWAY="false",
    )
    logging.disable(logging.WARNING)
    # The page asks for a kind of download that local files lack, and MLflow logs that as an error each time.
    logging.getLogger("mlflow.server.handlers").addFilter(lambda record: "presigned" not in record.getMessage())
    # This server has no logins. Yet some requests try to import that plug-in, and others fail on seeing it half loaded.
    sys.modules["mlflow.server.auth"] = None  # type: ignore[assignment]
    with warnings.catch_warnings(action="ignore"):  # about MLflow's own use of its libraries
        from mlflow import MlflowClient

        for constant, variable in STORE_VARIABLES.items():
            if required(f"mlflow.server:{constant}", TO_SERVE) != variable:
                raise UnsupportedVersion("mlflow", variable, TO_SERVE)
        app = _without_assistant()
        initialize_backend_stores = required("mlflow.server.handlers:initialize_backend_stores", TO_SERVE)
        logging.disable(logging.INFO)
        are_there(tuple(f"{name}:" for name in IMPORTED_LATE), "the first page may have to be loaded twice")
        logging.disable(logging.WARNING)
    from starlette.responses import HTMLResponse
    from starlette.routing import Route

    try:  # now, or the threads that serve the first page would race to import the stores
        missing = None if database and database.is_file() else database  # one that is there may be read-only
        with local_store.setting_up(missing, MlflowClient):
            initialize_backend_stores(url, url, artifacts)
    except Exception as error:
        said = str(error).replace(uri, without_secrets(uri))
        raise RunError(f"MLflow cannot open {without_secrets(uri)}: {said}") from None
    app.router.routes.insert(0, Route("/smm", lambda _: HTMLResponse(START_PAGE % _landing(database))))
    return app


def _without_assistant() -> Any:
    """MLflow's assistant runs shell commands for whoever is on loopback, which on a login node is every user.

    Its routes are taken away before the server is put together, so it does not matter which paths they would have had.
    """
    from fastapi import APIRouter
    from starlette.responses import JSONResponse
    from starlette.routing import Mount

    assistant = required("mlflow.server.assistant.api:assistant_router", TO_BLOCK)
    assistant.routes.clear()
    app = required("mlflow.server.fastapi_app:app", TO_SERVE)
    modules = [module for name, module in list(sys.modules.items()) if module and name.startswith("mlflow.server")]
    routers = [app.router, *(item for module in modules for item in vars(module).values() if type(item) is APIRouter)]
    for route in (route for router in routers for route in router.routes):
        path = getattr(route, "path", "")
        if "assistant" in f"{path} {getattr(getattr(route, 'endpoint', None), '__module__', '')}":
            raise UnsupportedVersion("mlflow", f"assistant_router that holds {path}", TO_BLOCK)
    app.router.routes.insert(0, Mount(assistant.prefix, JSONResponse({"detail": "smm ui has no assistant."}, 403)))
    return app


def _landing(database: Path | None) -> str:
    """The table of runs of the experiment that was used last, with the estimates as its columns."""
    if database is not None:
        with suppress(sqlite3.Error), closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as connection:
            query = "SELECT experiment_id FROM runs WHERE lifecycle_stage = 'active' ORDER BY start_time DESC LIMIT 1"
            for (experiment,) in connection.execute(query):
                tag = "SELECT 1 FROM experiment_tags WHERE experiment_id = ? AND key = ?"
                has_view = connection.execute(tag, (experiment, VIEW_TAG)).fetchone()
                return f"#/experiments/{int(experiment)}/runs" + f"?viewStateShareKey={VIEW}" * bool(has_view)
    return "#/experiments"
