"""Keeps small Slurm jobs in the queue, whose nodes join the driver's Ray as they start.

The driver's own job has workers too, so the run never waits for these. They read the head's address and token from a
file that only its owner can read, and they end when that file goes.
"""

import json
import logging
import os
import re
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from estimation.errors import RunError
from estimation.execution.ray_session import ray_session
from estimation.launch import slurm_variables
from estimation.launch.host_programs import on_host
from estimation.launch.job_plan import INVITATION, WORKER_LOG, WORKER_SCRIPT, JobPlan, parsed_job, worker_name
from estimation.launch.launcher import write_privately
from estimation.launch.network import address_towards, allow_many_files
from estimation.launch.programs import call, last_lines

SHORTEST_PAUSE, LONGEST_PAUSE = 2.0, 60.0  # seconds between looks at the queue, which is shared with others
FIRST_DELAY, LONGEST_DELAY = 10.0, 900.0  # before more are submitted, after a refusal or a job that never joined
ENDING_SECONDS = 15  # for each wait on Slurm while the run is still to be saved
MOST_TRIED = 20  # other nodes, in looking for the network that leads to them


@contextmanager
def worker_jobs_session(plan: JobPlan) -> Iterator[Any]:
    """Yields the ray module at once. Nodes come and go while the block lasts, and no job of ours outlives it."""
    jobs, token = _WorkerJobs(plan), secrets.token_hex(32)
    jobs.cancel()  # those of an earlier attempt whose node was lost
    allow_many_files()
    with ExitStack() as stack:
        ray = stack.enter_context(ray_session(plan.cpus_per_node, None, _own_address(), token))
        stack.callback(jobs.cancel)
        invitation = Path(plan.run, INVITATION)
        stack.callback(invitation.unlink, missing_ok=True)
        write_privately(invitation, json.dumps({"address": ray.get_runtime_context().gcs_address, "token": token}))
        keeper = threading.Thread(target=jobs.keep, args=(ray,), name="worker jobs", daemon=True)
        keeper.start()
        stack.callback(keeper.join, ENDING_SECONDS)
        stack.callback(jobs.done.set)
        yield ray


def _own_address() -> str:
    """On the network that Slurm uses. Our own name may stand for loopback, so other nodes are tried after it."""
    asked = ["sinfo", "--all", "--noheader", "--Node", "--format=%N %o"]
    addresses = dict(re.findall(r"^(\S+) (\S+)$", call(on_host(asked)), re.MULTILINE))
    for address in [addresses.get(os.environ.get("SLURMD_NODENAME", "")), *list(addresses.values())[:MOST_TRIED]]:
        with suppress(OSError):
            if address and not (own := address_towards(address)).startswith("127."):
                return own
    return "127.0.0.1"  # the cluster is this one machine


class _WorkerJobs:
    def __init__(self, plan: JobPlan) -> None:
        self._folder, self._wanted = Path(plan.run), plan.worker_jobs - 1
        self._name = worker_name(os.environ["SLURM_JOB_ID"])
        self._environment = dict(os.environ)  # as it is before Ray's settings are added
        flags = re.findall(r"^#SBATCH --([\w-]+)", (self._folder / WORKER_SCRIPT).read_text("utf-8", "replace"), re.M)
        self._hidden = [*slurm_variables.of_this_allocation(), *slurm_variables.filters()]
        self._hidden += slurm_variables.overriding(flags)
        self._queued: set[str] = set()
        self._delay, self._not_before = 0.0, 0.0
        self._said: set[str] = set()
        self.done = threading.Event()

    def _ask(self, *words: str, seconds: float = 120) -> str:
        return call(on_host(words, self._hidden), self._environment, seconds)

    def cancel(self) -> None:
        with suppress(RunError):  # the batch script tries again, and a worker that finds no invitation ends at once
            self._ask("scancel", f"--name={self._name}", seconds=ENDING_SECONDS)

    def keep(self, ray: Any) -> None:
        """Slurm is asked soon after a node has come or gone, and ever more rarely while none does."""
        pause, due = SHORTEST_PAUSE, 0.0
        alive: set[str] = set()
        nodes: list[dict[str, Any]] = []
        while not self.done.is_set():
            with suppress(ray.exceptions.RayError):  # the last answer will do
                nodes = ray.nodes()
            if alive != (now := {node["NodeID"] for node in nodes if node["Alive"]}):
                pause, due, alive = SHORTEST_PAUSE, 0.0, now
            if time.monotonic() >= due:
                try:
                    self._note_ended({job for node in nodes for job in re.findall(r"job (\d+)", node["NodeName"])})
                    self._top_up()
                except RunError as error:
                    self._hold_back("refused", f"Not all worker jobs could be queued. Slurm says: {error}")
                pause, due = min(1.5 * pause, LONGEST_PAUSE), time.monotonic() + pause
            self.done.wait(SHORTEST_PAUSE)

    def _note_ended(self, joined: set[str]) -> None:
        listed = self._ask("squeue", "--all", "--noheader", f"--name={self._name}", "--format=%i").split()
        ended = self._queued.difference(listed)
        self._queued -= ended
        if ended & joined:
            self._delay = 0.0
        elif ended:
            log = self._folder / WORKER_LOG
            said = last_lines(log.read_text("utf-8", "replace"), 5) if log.is_file() else ""
            self._hold_back("failed", f"Worker job {min(ended)} ended before it joined. {WORKER_LOG} ends:\n{said}")

    def _top_up(self) -> None:
        while len(self._queued) < self._wanted and time.monotonic() >= self._not_before and not self.done.is_set():
            answer = self._ask("sbatch", "--parsable", f"--job-name={self._name}", str(self._folder / WORKER_SCRIPT))
            if (job := parsed_job(answer)) is None:
                raise RunError(f"no job number, but {answer.strip()}")
            self._queued.add(job[0])

    def _hold_back(self, kind: str, reason: str) -> None:
        self._delay = min(max(2 * self._delay, FIRST_DELAY), LONGEST_DELAY)
        self._not_before = time.monotonic() + self._delay
        if kind not in self._said and not self.done.is_set():
            self._said.add(kind)
            logging.getLogger("estimation").warning(f"{reason}\nThe run goes on, and tries again from time to time.")
