"""Queues a run with sbatch, and asks Slurm about it. Accounting is used if it is there, and is not needed."""

import os
import re
import time
from contextlib import suppress

from estimation.errors import InputError, RunError
from estimation.launch.batch_script import NOT_REQUEUED, batch_script
from estimation.launch.config import SlurmConfig
from estimation.launch.launcher import Launcher, Phase, State, job_file, write_privately
from estimation.launch.programs import Refused, call, last_lines, require
from estimation.record.files import read_json

PHASES: dict[str, Phase] = {  # in any other state, a job is waiting
    "COMPLETED": "finished",
    **dict.fromkeys(("RUNNING", "COMPLETING", "SIGNALING", "STAGE_OUT", "RESIZING"), "running"),
    **dict.fromkeys(("CANCELLED", "DEADLINE", "PREEMPTED", "TIMEOUT"), "stopped"),
    **dict.fromkeys(("BOOT_FAIL", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"), "failed"),
}
# By default Slurm queues a job that is past its partition's limits, with one of these reasons, and never starts it.
HOPELESS = ("PartitionConfig", "PartitionTimeLimit", "PartitionNodeLimit")
SITE_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
CANCEL_SECONDS = 120


class Slurm(Launcher[SlurmConfig]):
    shares_files = True

    def preview(self) -> str:
        return batch_script(self.config, self.directory.path, self.name)

    def check(self) -> None:
        require("sbatch", "Submit from a login node of the Slurm cluster. `--dry-run` prints the script anywhere.")

    def workers(self, cpus_each: int) -> int:
        if cpus_each > self.config.cpus_per_node:
            raise InputError(
                f"evaluation.cpus is {cpus_each}, but cpus_per_node is {self.config.cpus_per_node}. Raise the latter."
            )
        return self.config.nodes * (self.config.cpus_per_node // cpus_each)

    def submit(self, tracking: str | None) -> None:
        script = job_file(self.directory, "sh")
        write_privately(script, self.preview())
        try:
            answer = call(["sbatch", "--parsable", str(script)], _environment(tracking))
        except Refused as refusal:
            raise InputError(f"Slurm refused the job. It says:\n{refusal}") from None
        if not (found := re.search(r"(\d+)(?:;(\S+))?\s*$", answer)):
            raise RunError(f"sbatch gave no job number. It said: {answer.strip()}")
        self.note(id=found[1], cluster=found[2], script=str(script))
        self._withdraw_if_hopeless()

    def _withdraw_if_hopeless(self) -> None:
        reason = limits = ""
        with suppress(RunError):
            reason = self._queued().get("reason", "")
        if reason in HOPELESS:
            self._ask("scancel", self.job["id"])
            with suppress(RunError):
                limits = self._ask("sinfo", "-h", "-o", "%P: time up to %l, %D nodes of %c CPUs, %s nodes for a job")
            raise InputError(
                f"Slurm would never start this job ({reason}), so it was withdrawn. "
                f"Lower time, nodes or cpus_per_node, or choose another partition.\n{limits}".strip()
            )

    def _ask(self, program: str, *words: str) -> str:
        cluster = [f"--clusters={self.job['cluster']}"] if self.job["cluster"] else []
        # A user's own SQUEUE_ and SCANCEL_ variables are filters, which could hide the job.
        plain = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
        return call([program, *cluster, *words], plain)

    def _queued(self) -> dict[str, str]:
        """Empty if Slurm has forgotten the job. Its number may by now be another's, so the script must agree."""
        try:
            answer = self._ask("squeue", "-h", "--states=all", f"--jobs={self.job['id']}", "-o", "%T|%r|%M|%l|%N|%o")
        except Refused as refusal:
            if "Invalid job id" in str(refusal):
                return {}
            raise
        for line in answer.splitlines():
            fields = dict(
                zip(("state", "reason", "used", "limit", "nodes", "script"), line.split("|", 5), strict=False)
            )
            if fields.get("script") == self.job["script"]:
                return fields
        return {}

    def _accounted(self) -> str:
        with suppress(RunError):
            for line in self._ask("sacct", "-nPX", f"--jobs={self.job['id']}", "-o", "State,SubmitLine").splitlines():
                state, _, command = line.partition("|")
                if command.endswith(self.job["script"]):
                    return state
        return ""

    def state(self) -> State:
        job = f"Slurm job {self.job['id']}"
        if not (queued := self._queued()):
            accounted = self._accounted()
            phase = self._phase(accounted.partition(" ")[0])
            is_told = accounted and State(phase, "").is_over
            return State(phase, f"{job}: {accounted}") if is_told else State("ended", f"{job}: no longer in the queue")
        words = f"{job}: {queued['state']}" + (f" ({queued['reason']})" if queued["reason"] != "None" else "")
        if (phase := self._phase(queued["state"])) == "running":
            if self._has_estimate():  # Slurm can take minutes to clear a job away
                return State("finished", words)
            words += f" on {queued['nodes']}, {queued['used']} of {queued['limit']} used"
        return State(phase, words)

    def _has_estimate(self) -> bool:
        status = (read_json(self.directory.result) or {}).get("status")
        return status in ("converged", "budget") and not self.directory.is_live()

    def _phase(self, state: str) -> Phase:
        if state == "FAILED" and NOT_REQUEUED in last_lines(self.log(), 1):
            return "stopped"
        return PHASES.get(state, "waiting")

    def cancel(self) -> None:
        deadline = time.monotonic() + CANCEL_SECONDS
        is_told = False
        while not (state := self.state()).is_over and time.monotonic() < deadline:
            if not is_told or state.phase == "waiting":  # it may have requeued itself just then
                self._ask("scancel", self.job["id"])
                is_told = True
            time.sleep(1)

    def fetch(self) -> State:
        return self.state()


def _environment(tracking: str | None) -> dict[str, str]:
    """Ours, without what describes an allocation that we may be in. The store's password travels only in here."""
    inside = "SLURM_JOB_ID" in os.environ
    kept = {
        name: value
        for name, value in os.environ.items()
        if not (inside and name.startswith(("SLURM_", "SLURMD_")) and not name.startswith(SITE_VARIABLES))
    }
    return kept | {"MLFLOW_TRACKING_URI": tracking or "off"}
