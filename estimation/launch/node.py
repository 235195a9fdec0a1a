"""One worker node under Slurm: node.py NAME CPUS [FILE]

It reads the head's address and token from its input, and ends when that closes. A job of its own reads them from FILE,
and ends when that goes or changes.

`ray start` would do, but it opens fixed ports, starts processes that we do not need, and leaves its files behind.
"""

import inspect
import json
import os
import signal
import socket
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from select import select
from typing import Any
from unittest.mock import patch

from estimation.errors import RunError
from estimation.execution.gpus import offered_gpus
from estimation.execution.headroom import check_room_for_ray
from estimation.execution.lean_ray import NODE
from estimation.execution.ray_session import (
    CONNECT_SECONDS,
    OBJECT_STORE_BYTES,
    QUIET,
    host_and_port,
    import_ray,
    private_node,
)
from estimation.execution.threads import usable_cpus
from estimation.launch.job_plan import ABANDONED
from estimation.launch.network import address_towards, allow_many_files
from estimation.private_names import UnsupportedVersion, required

TO_JOIN = "to run on several nodes"
LOOK_SECONDS = 3.0
PATIENCE = "RAY_gcs_rpc_server_reconnect_timeout_s", 60  # Ray's own setting for a head that does not answer


def main(name: str, cpus: int, file: Path | None = None) -> None:
    allow_many_files()
    import_ray()
    node_class, parameters = required(NODE, TO_JOIN), required("ray._private.parameter:RayParams", TO_JOIN)
    for method in ("kill_all_processes", "dead_processes"):
        required(f"{NODE}.{method}", TO_JOIN)
    if not (line := sys.stdin.readline() if file is None else _text_of(file)).strip():
        return
    invitation = json.loads(line)
    if file is not None and not _answers(invitation["address"]):
        raise RunError(
            f"The run's driver at {invitation['address']} cannot be reached from {socket.gethostname()}. Its node is "
            "lost, or this cluster lets no two jobs talk: then use `nodes` in place of `worker_jobs`."
        )
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    cpus = min(cpus, usable_cpus())
    check_room_for_ray(cpus)
    with ExitStack() as stack:
        stack.enter_context(patch.dict("os.environ", QUIET))
        folder = private_node(stack, invitation["token"], on_loopback=False)
        settings = _made(
            parameters,
            gcs_address=invitation["address"],
            node_ip_address=address_towards(invitation["address"].rpartition(":")[0]),
            node_name=name,
            num_cpus=cpus,
            num_gpus=offered_gpus(),
            object_store_memory=OBJECT_STORE_BYTES,
            temp_dir=str(folder),
        )
        node = _made(node_class, settings, shutdown_at_exit=False)
        stack.callback(node.kill_all_processes, check_alive=False, wait=True)
        head = _Head(invitation["address"])
        while not node.dead_processes() and _is_still_invited(file, line) and not head.is_lost():
            pass
        if file is None and not (select([sys.stdin], [], [], 0)[0] and sys.stdin.read()):
            sys.exit(ABANDONED)


def _text_of(file: Path) -> str:
    try:
        return file.read_text()
    except FileNotFoundError:
        return ""


def _answers(address: str) -> bool:
    try:
        socket.create_connection(host_and_port(address), CONNECT_SECONDS).close()
    except OSError:
        return False
    return True


class _Head:
    """A machine that has gone closes no connection, and Ray takes many minutes to notice that."""

    def __init__(self, address: str) -> None:
        self._address, self._patience = address, int(os.environ.get(*PATIENCE))
        self._asked, self._silences = time.monotonic(), 0

    def is_lost(self) -> bool:
        """Tries are counted, and not seconds, since the whole job may have been suspended."""
        if time.monotonic() - self._asked > CONNECT_SECONDS:
            self._asked = time.monotonic()
            self._silences = 0 if _answers(self._address) else self._silences + 1
        return self._silences > 0 and self._silences * CONNECT_SECONDS >= self._patience


def _is_still_invited(file: Path | None, invitation: str) -> bool:
    """It waits a little before it answers."""
    if file is None:
        return not select([sys.stdin], [], [], 1)[0]
    time.sleep(LOOK_SECONDS)
    with suppress(OSError):  # a shared file system that falters says nothing about the run
        return _text_of(file) == invitation
    return True


def _made(kind: type, *arguments: Any, **keywords: Any) -> Any:
    if unknown := keywords.keys() - inspect.signature(kind).parameters.keys():
        raise UnsupportedVersion("ray", f"{kind.__name__}({min(unknown)}=)", TO_JOIN)
    return kind(*arguments, **keywords)


if __name__ == "__main__":
    try:
        main(sys.argv[1], int(sys.argv[2]), *map(Path, sys.argv[3:]))
    except RunError as error:
        sys.exit(str(error))
