"""Queues a run with sbatch, and asks Slurm about it. Accounting is used if it is there, and is not needed."""

import os
import re
import time
from collections.abc import Iterable
from contextlib import suppress

from estimation.errors import InputError, RunError
from estimation.launch.batch_script import SAVED, batch_script, last_attempt, sbatch_flags
from estimation.launch.config import RESERVED_FLAGS, SlurmConfig
from estimation.launch.launcher import Launcher, Phase, State, has_estimate, job_file, write_privately
from estimation.launch.programs import Refused, call, require

PHASES: dict[str, Phase] = {  # in any other state, a job is waiting
    "COMPLETED": "finished",
    **dict.fromkeys(("RUNNING", "COMPLETING", "SIGNALING", "STAGE_OUT", "RESIZING"), "running"),
    **dict.fromkeys(("CANCELLED", "DEADLINE", "PREEMPTED", "TIMEOUT"), "stopped"),
    **dict.fromkeys(("BOOT_FAIL", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"), "failed"),
}
# By default Slurm queues a job that is past a limit on single jobs, with one of these reasons, and never starts it.
HOPELESS = re.compile(
    r"Partition(Config|TimeLimit|NodeLimit)|(QOS|Assoc)Max\w+Per(Job|Node)(Limit)?|QOSMin\w+|(QOS|Account)NotAllowed"
    r"|MaxMemPerLimit|DependencyNeverSatisfied"
)
WITHIN_LIMITS = "Change time, nodes, cpus_per_node or memory, or choose another partition, account or qos."
QUEUE_FIELDS = {"state": "%T", "reason": "%r", "used": "%M", "limit": "%l", "nodes": "%N", "partition": "%P"}
# sbatch's variable for a flag is SBATCH_ and the flag in capitals, but for these.
VARIABLES = {"time": "TIMELIMIT", "mem": "MEM_PER_NODE", "array": "ARRAY_INX"}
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
        ours = [*sbatch_flags(self.config, self.directory.path, self.name), *RESERVED_FLAGS]
        try:
            answer = call(["sbatch", "--parsable", str(script)], _environment(tracking, ours))
        except Refused as refusal:
            raise InputError(f"Slurm refused the job. It says:\n{refusal}") from None
        # A site's wrapper may print more around it.
        if not (found := re.search(r"^(?:Submitted batch job )?(\d+)(?:;(\S+))?\s*$", answer, re.MULTILINE)):
            raise RunError(f"sbatch gave no job number. It said: {answer.strip()}")
        self.note(id=found[1], cluster=found[2], script=str(script))
        self._withdraw_if_hopeless()

    def _withdraw_if_hopeless(self) -> None:
        reason = limits = ""
        with suppress(RunError):
            reason = _hopeless(self._queued())
        if reason:
            self._ask("scancel", self.job["id"])
            with suppress(RunError):
                limits = self._ask("sinfo", "-h", "-o", "%P: time up to %l, %D nodes of %c CPUs, %s nodes for a job")
            raise InputError(
                f"Slurm would never start this job ({reason}), so it was withdrawn. {WITHIN_LIMITS}\n{limits}".strip()
            )

    def _ask(self, program: str, *words: str) -> str:
        cluster = [f"--clusters={self.job['cluster']}"] if self.job["cluster"] else []
        # A user's own SQUEUE_ and SCANCEL_ variables are filters, which could hide the job.
        plain = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
        return call([program, *cluster, *words], plain)

    def _queued(self) -> dict[str, str]:
        """Empty if Slurm has forgotten the job. Its number may by now be another's, so the script must agree."""
        columns = QUEUE_FIELDS | {"script": "%o"}  # last, since a path may hold the separator
        try:
            answer = self._ask(
                "squeue", "-h", "--states=all", f"--jobs={self.job['id']}", "-o", "|".join(columns.values())
            )
        except Refused as refusal:
            if "Invalid job id" in str(refusal):
                return {}
            raise
        for line in answer.splitlines():
            fields = dict(zip(columns, line.split("|", len(QUEUE_FIELDS)), strict=False))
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
            if has_estimate(self.directory) and not self.directory.is_live():  # Slurm can take minutes to clear it away
                return State("finished", words)
            words += f" on {queued['nodes']}, {queued['used']} of {queued['limit']} used"
        elif _hopeless(queued):  # some limits are tried only when the job's turn comes
            words += f"\nSlurm will never start it. Cancel it. {WITHIN_LIMITS}"
        return State(phase, words)

    def _phase(self, state: str) -> Phase:
        if state == "FAILED" and SAVED in last_attempt(self.log()):  # it may not be requeued again, or at all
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
        try:
            return self.state()
        except RunError as error:  # the folder may have been copied to a machine without Slurm
            if has_estimate(self.directory) and not self.directory.is_live():
                return State("finished", str(error))
            raise


def _hopeless(queued: dict[str, str]) -> str:
    """Why a job will never start, if so. With a choice of partitions, Slurm's reason is that of only one."""
    is_stuck = queued.get("state") == "PENDING" and "," not in queued["partition"]
    return queued["reason"] if is_stuck and HOPELESS.fullmatch(queued["reason"]) else ""


def _environment(tracking: str | None, flags: Iterable[str]) -> dict[str, str]:
    """Ours, without what describes an allocation that we may be in, or would override the script's `flags`.

    The store's password travels only in here.
    """
    overriding = {f"SBATCH_{VARIABLES.get(flag, flag.upper().replace('-', '_'))}" for flag in flags}
    inside = "SLURM_JOB_ID" in os.environ
    kept = {
        name: value
        for name, value in os.environ.items()
        if name not in overriding
        and not (inside and name.startswith(("SLURM_", "SLURMD_")) and not name.startswith(SITE_VARIABLES))
    }
    return kept | {"MLFLOW_TRACKING_URI": tracking or "off"}
