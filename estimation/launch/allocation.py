"""Spreads Ray over the Slurm allocation that this process is in. The head is here, and srun starts the other nodes."""

import json
import os
import re
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from estimation.errors import InputError, RunError
from estimation.execution.ray_session import import_ray, ray_session
from estimation.execution.threads import usable_cpus
from estimation.launch.host_programs import is_contained, on_host, this_python
from estimation.launch.job_plan import ABANDONED, START_VARIABLE, JobPlan
from estimation.launch.network import address_towards, allow_many_files
from estimation.launch.programs import call, last_lines, require
from estimation.launch.slurm_variables import not_for_a_step
from estimation.launch.worker_jobs import worker_jobs_session

START_SECONDS = 300
STOP_SECONDS = 10
# With --no-kill, Slurm lets a job that has lost its first node run on, idle, until its time is up. So a node that has
# lost the driver waits until Slurm has taken that node from the job, and then acts: FIRST_NODE ACTION COMMAND...
_AFTER_THE_DRIVER = f"""\
first=$1 action=$2; shift 2
"$@"; status=$?
((status == {ABANDONED})) || exit $status
unset "${{!SQUEUE_@}}" "${{!SCANCEL_@}}"
for ((pause = 1; ; pause += pause < 60)); do
    nodes=$(scontrol show hostnames "$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%N)")
    if [[ $nodes ]] && ! grep -qxF "$first" <<<"$nodes"; then exec $action "$SLURM_JOB_ID"; fi
    sleep $pause
done
"""


def spans_nodes() -> bool:
    """Whether this process has an allocation of several nodes to itself. One of srun's tasks keeps to its own node."""
    is_a_task = "SLURM_STEP_ID" in os.environ and "SLURM_PTY_PORT" not in os.environ
    is_described = "SLURM_JOB_NODELIST" in os.environ and "SLURM_JOB_CPUS_PER_NODE" in os.environ
    return is_described and os.environ.get("SLURM_JOB_NUM_NODES", "1") != "1" and not is_a_task


def allocation_for(cpus: int | None) -> AbstractContextManager[Any] | None:
    """A session on all the nodes, or None if there is no such allocation or this node has the CPUs that are wanted."""
    if (plan := JobPlan.taken()) is not None:  # a job of `smm submit`
        if plan.worker_jobs > 1:
            return worker_jobs_session(plan)
        return allocation_session(plan) if spans_nodes() else ray_session(plan.cpus_per_node, None)
    return allocation_session() if spans_nodes() and (cpus is None or cpus > usable_cpus()) else None


def cpus_by_node(compressed: str) -> list[int]:
    """Slurm's '32(x2),16' as [32, 32, 16]."""
    return [
        int(cpus) for cpus, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", compressed) for _ in range(int(times or 1))
    ]


@contextmanager
def allocation_session(plan: JobPlan | None = None) -> Iterator[Any]:
    """Yields the ray module once every node has joined. From a login node (salloc), the head itself does no work."""
    if import_ray().is_initialized():
        yield import_ray()
        return
    seconds = os.environ.get(START_VARIABLE, str(START_SECONDS))
    if not seconds.isdecimal():
        raise InputError(f"{START_VARIABLE} is '{seconds}'. Set it to a whole number of seconds.")
    for program in () if is_contained() else ("scontrol", "srun"):
        require(program, "It starts the allocation's other nodes. A --workers that fits this node keeps the run here.")
    names = call(on_host(["scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]])).split()
    if len(cpus := cpus_by_node(os.environ["SLURM_JOB_CPUS_PER_NODE"])) != len(names):
        raise InputError(
            f"SLURM_JOB_NODELIST has {len(names)} nodes and SLURM_JOB_CPUS_PER_NODE has {len(cpus)}. "
            "Leave both as Slurm set them."
        )
    granted = dict(zip(names, cpus, strict=True))
    here = granted.pop(os.environ.get("SLURMD_NODENAME") or socket.gethostname().partition(".")[0], 0)
    host, token = _head_address(next(iter(granted))), secrets.token_hex(32)
    most = plan.cpus_per_node if plan else sys.maxsize
    nodes: list[_Node] = []
    allow_many_files()
    with ExitStack() as stack:
        stack.callback(_stop, nodes)
        # They import Ray while the head starts.
        nodes.extend(_Node(*grant, most, _node_wrapper(plan)) for grant in granted.items())
        ray = stack.enter_context(ray_session(min(here, most, usable_cpus()), None, host, token))
        stack.callback(_stop, nodes)  # before the head goes, or they would wait for it
        for node in nodes:
            node.invite(ray.get_runtime_context().gcs_address, token)
        _await(ray, nodes, int(seconds))
        yield ray


def _node_wrapper(plan: JobPlan | None) -> list[str]:
    """The words before a node's command. An allocation of the user's own is theirs to end."""
    if plan is None:
        return []
    action = "scontrol requeue" if int(os.environ.get("SLURM_RESTART_COUNT", 0)) < plan.max_requeues else "scancel"
    return ["bash", "-c", _AFTER_THE_DRIVER, "bash", os.environ["SLURMD_NODENAME"], action]


def _head_address(other: str) -> str:
    """A node's name in Slurm need not be a host name, and our own host name may stand for loopback."""
    listed = re.search(r"NodeAddr=(\S+)", call(on_host(["scontrol", "show", "node", other])))
    try:
        return address_towards(listed[1] if listed else other)
    except OSError as error:
        raise RunError(f"The node {other} cannot be reached from {socket.gethostname()}: {error.strerror}.") from None


class _Node:
    """A step of its own for each node, so that the loss of one leaves the others. It ends when its input closes."""

    def __init__(self, name: str, cpus: int, most: int, wrapper: list[str]) -> None:
        self.name = name
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        step = ["--nodes=1", "--ntasks=1", "--ntasks-per-node=1", f"--nodelist={name}", f"--cpus-per-task={cpus}"]
        node = [*this_python(), "-P", "-m", "estimation.launch.node", name, str(min(cpus, most))]
        self.process = subprocess.Popen(
            on_host(
                ["srun", *step, "--job-name=ray", "--mpi=none", "--export=ALL", *wrapper, *node],
                not_for_a_step(),
                {"SLURM_OVERLAP": "1", "SLURM_CPUS_PER_TASK": str(cpus)},
            ),
            stdin=subprocess.PIPE,
            stdout=self._output,
            stderr=subprocess.STDOUT,
            bufsize=0,
            start_new_session=True,  # Ctrl-C is for the driver
        )

    def invite(self, address: str, token: str) -> None:
        """The token goes through srun's input, and so is in no shared file, command line or environment."""
        assert self.process.stdin is not None
        with suppress(BrokenPipeError):
            self.process.stdin.write(json.dumps({"address": address, "token": token}).encode() + b"\n")

    def said(self) -> str:
        text = last_lines(os.pread(self._output.fileno(), 2**20, 0).decode(errors="replace"))
        return f"\nFrom {self.name}:\n{text}" if text else ""

    def release(self) -> None:
        """An empty line tells the node that the driver is not lost, but done."""
        assert self.process.stdin is not None
        with suppress(BrokenPipeError, ValueError):  # it has ended, or was released before
            self.process.stdin.write(b"\n")
        self.process.stdin.close()
        self._output.close()


def _await(ray: Any, nodes: list[_Node], seconds: int) -> None:
    deadline = time.monotonic() + seconds
    while True:
        joined = {node["NodeName"] for node in ray.nodes() if node["Alive"]}
        if not (missing := [node for node in nodes if node.name not in joined]):
            return
        if failed := [node for node in missing if node.process.poll() is not None]:
            raise RunError(f"Ray could not start on {', '.join(node.name for node in failed)}.{failed[0].said()}")
        if time.monotonic() > deadline:
            raise RunError(
                f"{', '.join(node.name for node in missing)} did not join within {seconds} s. Leave such a node out "
                f"(`sbatch: {{exclude: NODE}}`), or allow longer (`start_timeout`, or {START_VARIABLE})."
                + missing[0].said()
            )
        time.sleep(0.2)


def _stop(nodes: list[_Node]) -> None:
    for node in nodes:
        node.release()
    for send in (subprocess.Popen.terminate, subprocess.Popen.kill):  # srun passes the first on as a kill
        deadline = time.monotonic() + STOP_SECONDS
        for node in nodes:
            try:
                node.process.wait(max(deadline - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                send(node.process)
