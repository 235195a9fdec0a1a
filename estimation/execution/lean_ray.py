"""Keeps a private Ray from starting the services that we do not use. Ray has no switches for most of them."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

from estimation.private_names import TESTED, are_there, find, required, warn_once

LEAN = {
    # Timelines and metrics that nobody reads cost CPU on every call.
    "RAY_task_events_report_interval_ms": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_event_stats": "0",
    # Ray's monitor kills workers when other people's jobs fill a shared node; the kernel's own killer does not.
    "RAY_memory_monitor_refresh_ms": "0",
    # Ray lowers its workers' priority, so that on a shared node any other program would starve them.
    "RAY_worker_niceness": "0",
    # By default each worker has threads for all the node's cores, and a large node would pass `ulimit -u`.
    "RAY_worker_num_grpc_internal_threads": "1",
    # A hundred Pythons that start at once from a network file system need more than Ray's 60 s.
    "RAY_worker_register_timeout_seconds": "300",
}

# Raylet flags: a blank command starts no agent, and the port -1 says that its service is not in use.
NO_AGENTS = {
    "--dashboard_agent_command": " ",
    "--runtime_env_agent_command": " ",
    "--metrics-agent-port": "-1",
    "--metrics_export_port": "-1",
    "--dashboard_agent_listen_port": "-1",
    "--runtime_env_agent_port": "-1",
}
NODE = "ray._private.node:Node"
SLOWER = "Ray takes longer to start"
RUNTIME_ENV_VARIABLES = ("RAY_RUNTIME_ENV_HOOK", "RAY_JOB_CONFIG_JSON_ENV_VAR")  # these give an agent work
REGISTER_SECONDS = 60  # on top of the 30 that Ray allows a node, which a busy machine can exceed


def leave_out_services(stack: ExitStack) -> None:
    """For the nodes that this process starts until the stack is closed."""
    import ray

    # The API server asks the metadata addresses of three clouds where it is, even with usage reports off.
    required(f"{NODE}.start_api_server", "to keep Ray from calling out")
    for method in ("start_api_server", "start_monitor", "start_log_monitor"):
        replace(stack, f"{NODE}.{method}", lambda _: lambda *_, **__: None, SLOWER)
    # Ray's minimal mode, as if its dashboard were not installed. The full agent listens on one fixed port, and is
    # so slow to start on a busy machine that the node gives up waiting for it.
    replace(stack, "ray._private.utils:get_dashboard_dependency_error", lambda _: ImportError, SLOWER)
    # The raylet's flags cannot be checked before it has them, so other versions keep their agents.
    if ray.__version__.startswith(f"{TESTED['ray']}.") and not any(map(os.environ.get, RUNTIME_ENV_VARIABLES)):
        replace(stack, "ray._private.services:start_ray_process", lambda old: partial(_without_agents, old), SLOWER)
        replace(stack, f"{NODE}.start_ray_processes", _awaited, SLOWER)


def replace(stack: ExitStack, name: str, new: Callable[[Any], Any], otherwise: str) -> None:
    """Until the stack is closed, put `new(old)` in place of a private name of Ray's. Warns if there is none."""
    if are_there((name,), otherwise):
        module, _, path = name.partition(":")
        owner, _, attribute = path.rpartition(".")
        stack.enter_context(patch.object(find(f"{module}:{owner}"), attribute, new(find(name))))


def _without_agents(start: Callable[..., Any], command: list[str], kind: str, *arguments: Any, **keywords: Any) -> Any:
    if kind == "raylet":
        command = [word for word in command if word.partition("=")[0] not in NO_AGENTS]
        command += [f"{flag}={value}" for flag, value in NO_AGENTS.items()]
    return start(command, kind, *arguments, **keywords)


def _awaited(start: Callable[[Any], None]) -> Callable[[Any], None]:
    """Ray looks for its new node once a second, and so mostly wastes one. Look more often."""

    def start_and_wait(node: Any) -> None:
        start(node)
        deadline = time.monotonic() + REGISTER_SECONDS
        try:
            while time.monotonic() < deadline and not node.dead_processes():
                if any(known.hex() == node.node_id for known in node.get_gcs_client().get_all_node_info()):
                    return
                time.sleep(0.01)
        except AttributeError as error:
            warn_once("ray", str(error.name), SLOWER)

    return start_and_wait
