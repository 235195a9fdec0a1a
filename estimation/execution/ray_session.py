"""Starts a private Ray on this machine, or joins a running cluster, and ends only what it started."""

import logging
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch
from urllib.parse import urlsplit

from estimation.errors import InputError, RunError
from estimation.execution.gpus import offered_gpus
from estimation.execution.headroom import check_room_for_ray
from estimation.execution.lean_ray import LEAN, leave_out_services, replace
from estimation.private_names import UnsupportedVersion, find, required, warn_once

# Ray reads these when it is imported, and the processes that it starts inherit them.
QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # else `uv run` uploads the working directory and reinstalls in each worker
    "RAY_DISABLE_IMPORT_WARNING": "1",
}
OBJECT_STORE_BYTES = 200 * 2**20
LONGEST_TEMP = 20  # characters; a socket path may have 107, and Ray and we add the rest
SHORT_PLACES = ("/tmp", "/var/tmp", "/dev/shm")
CONNECT_SECONDS = 10
TO_START = "to start a Ray that others cannot use (`--workers 0` needs no Ray)"


def import_ray() -> Any:
    with patch.dict(os.environ, QUIET):
        import ray

    return ray


@contextmanager
def ray_session(
    cpus: int, address: str | None, host: str | None = None, token: str | None = None, gpus: bool = False
) -> Iterator[Any]:
    """Yields the ray module, connected. A connection that the caller already has is used, and left open.

    A Ray that other nodes are to join is given this machine's address as `host`, and the `token` that they will use.
    With `gpus`, a Ray that starts here looks for some.
    """
    ray = import_ray()
    if ray.is_initialized():
        yield ray
        return
    check_room_for_ray(None if address else cpus)
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, QUIET))
        settings = _joining(address) if address else _starting(cpus, gpus, stack, host, token)
        # Ray would print a paragraph of guesses on standard output for each worker that dies. We report the cause.
        noisier = "Ray prints its own guesses when a worker dies"
        replace(stack, "ray._private.worker:listen_error_messages", lambda _: lambda *_: None, noisier)
        on_term = signal.getsignal(signal.SIGTERM)
        afterwards = stack.enter_context(ExitStack())
        stack.callback(ray.shutdown)
        try:
            with _spared_by_slurm(), _without_jaxs_warning():
                ray.init(**settings, logging_level=logging.ERROR, log_to_driver=False)
                if threading.current_thread() is threading.main_thread() and on_term is not None:
                    signal.signal(signal.SIGTERM, on_term)  # Ray puts its own in place, which exits without saving
                if not address:
                    afterwards.enter_context(_cleanup(os.path.dirname(settings["_temp_dir"])))
        except Exception as error:
            reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
            if unknown := [name for name in settings if name.startswith("_") and re.search(rf"\b{name}\b", reason)]:
                raise UnsupportedVersion("ray", f"init({unknown[0]}=)", TO_START) from None
            if address:
                raise RunError(f"The Ray cluster at {address} could not be joined: {reason}") from None
            raise RunError(f"Ray could not start: {reason}\n`--workers 0` evaluates in this process.") from None
        yield ray


@contextmanager
def _spared_by_slurm() -> Iterator[None]:
    """Processes that start in here do not hear SIGTERM.

    Slurm sends it to all of a job's processes at once. A raylet that obeyed would end the driver before it had saved.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM} if "SLURM_JOB_ID" in os.environ else ())
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _without_jaxs_warning() -> Iterator[None]:
    """A model that uses JAX as it is imported has started JAX's threads here, and JAX then warns of every fork.

    Ray's forks only set their signals and become another program, so they never need a lock that those threads hold.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"os\.fork\(\) was called.*JAX", RuntimeWarning)
        yield


def session_folder() -> str:
    """In a worker: the folder that Ray keeps on its node, and that goes with the node. Else the temporary folder."""
    if (ask := find(name := "ray._private.worker:_global_node.get_session_dir_path")) is None:
        warn_once("ray", name.replace(":", "."), "a worker that is killed leaves its files in the temporary folder")
        return tempfile.gettempdir()
    return os.path.realpath(ask())


def _cleanup(folder: str) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-I", "-S", str(Path(__file__).with_name("cleanup.py")), folder, str(os.getpid())]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
    )


def host_and_port(address: str) -> tuple[str, int]:
    host = port = None
    with suppress(ValueError):
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    if "://" in address or not host or not port:
        raise InputError(f"--address {address}: give the Ray head as HOST:PORT, as `ray start` prints it, or `auto`.")
    return host, port


def _joining(address: str) -> dict[str, Any]:
    if address == "auto":
        return {"address": address}
    try:  # Ray itself would retry for minutes
        socket.create_connection(host_and_port(address), CONNECT_SECONDS).close()
    except OSError as error:
        reason = error.strerror or error
        raise RunError(
            f"No Ray cluster answers at {address} ({reason}). Check the address with `ray status`."
        ) from None
    return {"address": address}


def _starting(cpus: int, gpus: bool, stack: ExitStack, host: str | None, token: str | None) -> dict[str, Any]:
    folder = private_node(stack, token or secrets.token_hex(32), on_loopback=host is None)
    return {
        "address": "local",
        "num_cpus": cpus,
        "num_gpus": offered_gpus(gpus),
        "include_dashboard": False,
        "object_store_memory": OBJECT_STORE_BYTES,
        "_temp_dir": str(folder),
        **({"_node_ip_address": host} if host else {}),
    }


def private_node(stack: ExitStack, secret: str, on_loopback: bool) -> Path:
    """Prepare this process to start a lean Ray node that asks for a token. Returns a short private directory for it."""
    required("ray._private.ray_constants:ENABLE_RAY_CLUSTER", TO_START)
    for name in ("Config.initialize", "AuthenticationTokenLoader.instance", "AuthenticationTokenLoader.reset_cache"):
        required(f"ray._raylet:{name}", TO_START)
    folder = _private_folder(stack)
    token = folder / "token"
    token.touch(0o600)
    token.write_text(secret)
    private = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(token)}
    private["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0" if on_loopback else "1"
    stack.callback(_reread_token)
    stack.enter_context(patch.dict(os.environ, LEAN | private))
    os.environ.pop("RAY_AUTH_TOKEN", None)
    _reread_token()
    stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", not on_loopback))
    leave_out_services(stack)
    return folder / "r"  # Ray opens the directory that it is given to all users


def _reread_token() -> None:
    """Ray keeps the first token and mode that it read for the life of the process."""
    core = import_ray()._raylet
    core.Config.initialize("")
    core.AuthenticationTokenLoader.instance().reset_cache()


def _private_folder(stack: ExitStack) -> Path:
    """Its entry `r` is for Ray. Where TMPDIR is too long for a socket's path, that is a link into TMPDIR."""

    def made_in(parent: str) -> Path:
        folder = tempfile.mkdtemp(prefix="smm", dir=parent)
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)

    temp = tempfile.gettempdir()
    if len(os.fsencode(temp)) <= LONGEST_TEMP and " " not in temp:
        return made_in(temp)
    if not (places := [place for place in SHORT_PLACES if os.access(place, os.W_OK | os.X_OK)]):
        raise RunError(
            f"Ray's sockets need a short path, and none of {', '.join(SHORT_PLACES)} can be written. Set TMPDIR to a "
            f"folder of at most {LONGEST_TEMP} characters, or use `--workers 0`."
        )
    short, roomy = made_in(places[0]), made_in(temp) / "r"
    roomy.mkdir()
    (short / "r").symlink_to(roomy)
    try:
        with socket.socket(socket.AF_UNIX) as probe:
            probe.bind(str(short / "r" / "probe"))
    except OSError as error:
        (short / "r").unlink()
        shutil.rmtree(roomy.parent, ignore_errors=True)
        logging.getLogger("estimation").warning(
            f"{temp} cannot hold a socket ({error.strerror}), so Ray and its workers keep their files in {places[0]}."
        )
    return short
