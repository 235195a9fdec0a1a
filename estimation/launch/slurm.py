"""Queues a run with sbatch, and asks Slurm about it. Accounting is used if it is there, and is not needed."""

import os
import re
import shlex
import sys
import time
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from estimation.errors import InputError, RunError
from estimation.launch import installation, slurm_variables
from estimation.launch.batch_script import SAVED, Site, last_attempt, sbatch_flags, scripts
from estimation.launch.config import SlurmConfig
from estimation.launch.container import HAS_PROGRAM, container_function
from estimation.launch.host_programs import IN_CONTAINER
from estimation.launch.job_plan import SCRIPT, parsed_job, worker_name
from estimation.launch.launcher import Launcher, Phase, State, has_estimate, say, write_privately
from estimation.launch.programs import Refused, call, require, shell_path
from estimation.model.cache_folder import cache_root
from estimation.record.files import replacing

PHASES: dict[str, Phase] = {  # in any other state, a job is waiting
    "COMPLETED": "finished",
    **dict.fromkeys(("RUNNING", "COMPLETING", "SIGNALING", "STAGE_OUT", "RESIZING"), "running"),
    **dict.fromkeys(("CANCELLED", "DEADLINE", "PREEMPTED", "TIMEOUT"), "stopped"),
    **dict.fromkeys(("BOOT_FAIL", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"), "failed"),
}
# By default Slurm queues a job that is past a limit on single jobs, with one of these reasons, and never starts it.
HOPELESS = re.compile(
    r"Partition(Config|TimeLimit)|(QOS|Assoc)Max\w+Per(Job|Node)(Limit)?|QOSMin\w+|(QOS|Account)NotAllowed"
    r"|MaxMemPerLimit|DependencyNeverSatisfied"
)
WITHIN_LIMITS = "Change time, nodes, cpus_per_node or memory, or choose another partition, account or qos."
QUEUE_FIELDS = {"state": "%T", "reason": "%r", "used": "%M", "limit": "%l", "nodes": "%N", "partition": "%P"}
NODES_NOTE = (
    "The partition has too few nodes in service for this job. If some are drained or down (`sinfo -R`), it starts when "
    "they are back. If it is past the partition's limit (`sinfo -o '%P %s'`), cancel it and lower `nodes`."
)
CANCEL_SECONDS = 120


class Slurm(Launcher[SlurmConfig]):
    shares_files = True

    @property
    def _site(self) -> Site:
        python = self.config.python or ("python3" if self.config.container else sys.executable)
        links = [path for path in self.directory.code.rglob("*") if path.is_symlink()] if self.config.container else []
        linked = sorted({str(link.resolve()) for link in links if link.exists()})
        return Site(self.directory.path, os.getcwd(), python, tuple(linked))

    @property
    def _setup(self) -> str:
        """The config's lines, for a look from the login node. Those that only work in a job may fail."""
        return "{ :\n" + "".join(f"{line}\n" for line in self.config.setup) + "} </dev/null >&2; set +e\n"

    def _call(self, words: Sequence[str]) -> str:
        return call(words, _environment_without(slurm_variables.filters()))

    def _shell(self, script: str) -> str:
        return call(["bash", "-c", script])

    def _leave(self, name: str, content: bytes) -> str:
        """Put a file where the user can get at it from the login node. Returns its path."""
        with replacing(cache_root() / name) as temporary:
            temporary.write_bytes(content)
        return str(cache_root() / name)

    def preview(self) -> str:
        return "\n".join(scripts(self.config, self._site, self.name).values())

    def check(self) -> None:
        require(
            "sbatch",
            "Submit from a login node of the Slurm cluster, or name one with the key `host`. `--dry-run` prints the "
            "script anywhere.",
        )
        if self.config.container:
            self._check_container()

    def _check_container(self) -> None:
        image, where = str(self.config.container), f"The container {self.config.container}"
        script = (
            f"{self._setup}[[ -e {shell_path(image)} ]] || {{ echo no-image; exit; }}\n"
            f"{HAS_PROGRAM} || {{ echo no-program; exit; }}\n{container_function(image, ())}"
            + installation.question(f"{IN_CONTAINER} {shell_path(self._site.python)}")
        )
        try:
            answer = self._shell(script)
        except Refused as refusal:
            raise InputError(f"The config's `setup` ended the look into {image}:\n{refusal}") from None
        if answer == "no-image\n":
            beside = f"in {self.config.folder} on {self.config.host}" if self.config.host else "beside the config"
            raise InputError(f"{where} does not exist. A relative path is looked for {beside}.")
        if answer == "no-program\n":
            say(
                f"Warning: the login node has no `apptainer`, so {image} is not checked. Unless the compute nodes "
                "have it, load it in the cluster config, as in `setup: [module load apptainer]`."
            )
        elif (found := installation.judged(answer, f"the container {image}")).takes_it and found.fault:
            wheel = Path(self._leave(*installation.wheel()))
            raise InputError(
                f"{where} {found.fault} Nothing was queued. Build it again with these lines in its definition:\n"
                f"  %files\n      {shlex.quote(str(wheel))} /opt\n"
                f"  %post\n      {shlex.quote(found.python)} -m pip install /opt/{wheel.name}"
            )
        elif found.fault:
            raise InputError(f"{where} {found.fault}\nName its Python with the cluster config's key `python`.")

    def workers(self, cpus_each: int) -> int:
        if cpus_each > self.config.cpus_per_node:
            raise InputError(
                f"evaluation.cpus is {cpus_each}, but cpus_per_node is {self.config.cpus_per_node}. Raise the latter."
            )
        return (self.config.worker_jobs or self.config.nodes) * (self.config.cpus_per_node // cpus_each)

    def submit(self, tracking: str | None) -> None:
        site, script = self._site, str(self.directory.path / SCRIPT)
        for name, text in scripts(self.config, site, self.name).items():
            write_privately(self.directory.path / name, text)
        hidden = slurm_variables.overriding(sbatch_flags(self.config, site, self.name))
        environment = _environment_without([*hidden, *slurm_variables.of_this_allocation()])
        try:  # the store's password travels only in the environment
            answer = call(["sbatch", "--parsable", script], environment | {"MLFLOW_TRACKING_URI": tracking or "off"})
        except Refused as refusal:
            raise InputError(f"Slurm refused the job. It says:\n{refusal}") from None
        self._accept(answer, script)

    def _accept(self, answer: str, script: str) -> None:
        """Note the job that sbatch made, and withdraw it if it can never start."""
        if (job := parsed_job(answer)) is None:
            raise RunError(f"sbatch gave no job number. It said: {answer.strip()}")
        self.note(id=job[0], cluster=job[1], script=script)
        queued, limits = {}, ""
        with suppress(RunError):
            queued = self._queued()
        if queued.get("reason") == "PartitionNodeLimit":
            say(f"Warning: {NODES_NOTE}")
        if reason := _hopeless(queued):
            self._ask("scancel", self.job["id"])
            with suppress(RunError):
                limits = self._ask("sinfo", "-h", "-o", "%P: time up to %l, %D nodes of %c CPUs, %s nodes for a job")
            raise InputError(
                f"Slurm would never start this job ({reason}), so it was withdrawn. {WITHIN_LIMITS}\n{limits}".strip()
            )

    def _ask(self, program: str, *words: str) -> str:
        cluster = [f"--clusters={self.job['cluster']}"] if self.job["cluster"] else []
        return self._call([program, *cluster, *words])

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
        """How the job ended, if accounting knows. One that lost a node has an earlier record too."""
        with suppress(RunError):
            records = self._ask("sacct", "-nPX", f"--jobs={self.job['id']}", "-o", "State,SubmitLine").splitlines()
            for state, _, command in (record.partition("|") for record in reversed(records)):
                if command.endswith(self.job["script"]) and State(self._phase(state.partition(" ")[0]), "").is_over:
                    return state
        return ""

    def state(self) -> State:
        job = f"Slurm job {self.job['id']}"
        if not (queued := self._queued()):
            if accounted := self._accounted():
                return State(self._phase(accounted.partition(" ")[0]), f"{job}: {accounted}")
            return State("ended", f"{job}: no longer in the queue")
        words = f"{job}: {queued['state']}" + (f" ({queued['reason']})" if queued["reason"] != "None" else "")
        if (phase := self._phase(queued["state"])) == "running":
            if self._is_done():  # Slurm can take minutes to clear it away
                return State("finished", words)
            words += f" on {queued['nodes']}, {queued['used']} of {queued['limit']} used{self._worker_jobs()}"
        elif queued["reason"] == "PartitionNodeLimit" and phase == "waiting":
            words += f"\n{NODES_NOTE}"
        elif _hopeless(queued):  # some limits are tried only when the job's turn comes
            words += f"\nSlurm will never start it. Cancel it. {WITHIN_LIMITS}"
        return State(phase, words)

    def _is_done(self) -> bool:
        return has_estimate(self.directory) and not self.directory.is_live()

    def _worker_jobs(self) -> str:
        if (self.config.worker_jobs or 1) == 1:
            return ""
        rows = self._ask("squeue", "--all", "-h", f"--name={worker_name(self.job['id'])}", "-o", "%T|%r").splitlines()
        running = 1 + sum(row.startswith("RUNNING|") for row in rows)
        reasons = Counter(row.partition("|")[2] for row in rows if row.startswith("PENDING|"))
        waiting = "".join(f", {count} waiting ({reason})" for reason, count in reasons.most_common())
        return f"\nWorker jobs, with this one: {running} of {self.config.worker_jobs} running{waiting}"

    def _cancel_workers(self) -> None:
        """The job does that itself, unless its node was lost."""
        if (self.config.worker_jobs or 1) > 1 and self.job["id"]:
            with suppress(RunError):
                self._ask("scancel", f"--name={worker_name(self.job['id'])}")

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
        self._cancel_workers()

    def fetch(self) -> State:
        try:
            state = self.state()
        except RunError as error:  # the folder may have been copied to a machine without Slurm
            if self._is_done():
                return State("finished", str(error))
            raise
        if state.is_over:
            self._cancel_workers()
            self.directory.release_lock_of(self.job["id"])
        return state


def _hopeless(queued: dict[str, str]) -> str:
    """Why a job will never start, if so. With a choice of partitions, Slurm's reason is that of only one."""
    is_stuck = queued.get("state") == "PENDING" and "," not in queued["partition"]
    return queued["reason"] if is_stuck and HOPELESS.fullmatch(queued["reason"]) else ""


def _environment_without(names: Collection[str]) -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in names}
