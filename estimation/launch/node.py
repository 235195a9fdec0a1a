"""One worker node of an allocation. It reads the head's address and token from its input, and ends when that closes.

`ray start` would do, but it opens fixed ports, starts processes that we do not need, and leaves its files behind.
"""

import inspect
import json
import signal
import sys
from contextlib import ExitStack
from select import select
from typing import Any
from unittest.mock import patch

from estimation.errors import RunError
from estimation.execution.headroom import check_room_for_ray
from estimation.execution.lean_ray import NODE
from estimation.execution.ray_session import OBJECT_STORE_BYTES, QUIET, import_ray, private_node
from estimation.execution.threads import usable_cpus
from estimation.launch.allocation import address_towards, allow_many_files
from estimation.private_names import UnsupportedVersion, required

TO_JOIN = "to run on several nodes"


def main(name: str, cpus: int) -> None:
    allow_many_files()
    import_ray()
    node_class, parameters = required(NODE, TO_JOIN), required("ray._private.parameter:RayParams", TO_JOIN)
    for method in ("kill_all_processes", "dead_processes"):
        required(f"{NODE}.{method}", TO_JOIN)
    if not (line := sys.stdin.readline()):
        return
    invitation = json.loads(line)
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
            num_gpus=0,
            object_store_memory=OBJECT_STORE_BYTES,
            temp_dir=str(folder),
        )
        node = _made(node_class, settings, shutdown_at_exit=False)
        stack.callback(node.kill_all_processes, check_alive=False, wait=True)
        while not node.dead_processes() and not select([sys.stdin], [], [], 1)[0]:
            pass


def _made(kind: type, *arguments: Any, **keywords: Any) -> Any:
    if unknown := keywords.keys() - inspect.signature(kind).parameters.keys():
        raise UnsupportedVersion("ray", f"{kind.__name__}({min(unknown)}=)", TO_JOIN)
    return kind(*arguments, **keywords)


if __name__ == "__main__":
    try:
        main(sys.argv[1], int(sys.argv[2]))
    except RunError as error:
        sys.exit(str(error))
