"""The Slurm batch scripts: the driver's, and that of its worker jobs."""

import math
import re
import shlex
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from estimation.errors import InputError
from estimation.launch.config import SlurmConfig, seconds_in
from estimation.launch.container import container_function
from estimation.launch.gpus import asks_for_gpus
from estimation.launch.host_programs import IN_CONTAINER, SERVER
from estimation.launch.job_plan import (
    INVITATION,
    PLAN_VARIABLE,
    SCRIPT,
    START_VARIABLE,
    WORKER_LOG,
    WORKER_SCRIPT,
    JobPlan,
    worker_name,
)
from estimation.launch.programs import shell_path

WARNING_SECONDS = 120  # before the time limit; a short job gets a quarter of its time
ATTEMPT, SAVED = "== Job ", "== Saved"  # how the script's own lines in the log begin
ONLY_FOR_THE_DRIVER = ("signal", "requeue", "mail-type", "mail-user", "begin", "dependency", "hold")

_BODY = """\
#!/bin/bash
# Written by `smm submit`. It runs the frozen copy of the model that is in the run's folder.
{directives}

set -e
stopped= driver=
trap 'stopped=yes; kill -TERM $driver 2>/dev/null || true' USR1 TERM
run={run}
attempt=$((${{SLURM_RESTART_COUNT:-0}} + 1))
echo "{attempt}$SLURM_JOB_ID, attempt $attempt, on $SLURM_JOB_NODELIST, $(date)"
{setup}
set +e
unset RAY_ADDRESS
export {start_variable}={start_timeout}
export {plan_variable}={plan}
{container}
# The driver starts Ray here and, with srun, on every other node: on free ports, in a short private directory, with a
# token of its own and with the CPUs that were asked for. Its processes end with it. Stored evaluations are replayed.
status=1
if [[ -z $stopped ]]; then
    {python} -P -m estimation resume "$run"{flags} &
    driver=$!
    while kill -0 $driver; do sleep 0.5; done 2>/dev/null  # `wait` can lose the status if a signal cuts it short
fi
trap '' USR1 TERM  # Slurm signals processes one by one, so its signal may yet reach the commands below
[[ -z $driver ]] || {{ wait $driver; status=$?; }}
{end_workers}
# Go on later if the job is being preempted or its time limit is near, but not if it was cancelled.
job_has() {{ SLURM_TIME_FORMAT=standard scontrol show job "$SLURM_JOB_ID" 2>/dev/null | grep -q "$1"; }}
may_go_on() {{ job_has 'PreemptTime=[0-9]' || {{ [[ -n $stopped ]] && job_has JobState=RUNNING; }}; }}
if ((status != 0)) && may_go_on; then
    if ((attempt <= {max_requeues})); then
        echo "{saved}. Requeueing."
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "{saved}, but not requeued: max_requeues is {max_requeues}."
    fi
fi
exit $status
"""
_END_WORKERS = f"""\
rm -f "$run/{INVITATION}"  # the driver ends its worker jobs, unless it was killed
(unset "${{!SCANCEL_@}}"; scancel --name="{worker_name("$SLURM_JOB_ID")}")
"""
_WORKER = """\
#!/bin/bash
# Written by `smm submit`. The run's driver queues this, and it lends its CPUs to that driver.
{directives}

set -e
invitation={invitation}
[[ -e $invitation ]] || exit 0  # the run has ended
echo "{attempt}$SLURM_JOB_ID, on $SLURM_JOB_NODELIST, $(date)"
{setup}
unset RAY_ADDRESS
{container}{python} -P -m estimation.launch.node "$SLURMD_NODENAME (job $SLURM_JOB_ID)" {cpus} "$invitation"
"""


@dataclass(frozen=True)
class Site:
    """Where things are, as the cluster's nodes see them."""

    run: PurePath
    workdir: str
    python: str
    linked: tuple[str, ...] = ()  # files outside the run's folder that it links to
    flags: tuple[str, ...] = ()  # for the driver


def scripts(config: SlurmConfig, site: Site, name: str) -> dict[str, str]:
    """By their names in the run's folder."""
    if re.search(r"[\x00-\x1f\x7f]", str(site.run)):
        raise InputError(
            f"Slurm cannot take the folder {str(site.run)!r}: it has a control character. Choose another --out."
        )
    flags, has_workers = sbatch_flags(config, site, name), (config.worker_jobs or 1) > 1
    plan = JobPlan(config.cpus_per_node, config.max_requeues, config.worker_jobs or 1, str(site.run) * has_workers)
    shown = [str(site.run), *site.linked]
    container = container_function(config.container, shown, asks_for_gpus(config.sbatch)) if config.container else ""
    shared = {"setup": "".join(f"{line}\n" for line in config.setup), "attempt": ATTEMPT}
    driver = _BODY.format(
        directives=_directives(flags),
        run=shlex.quote(str(site.run)),
        start_variable=START_VARIABLE,
        start_timeout=config.start_timeout,
        plan_variable=PLAN_VARIABLE,
        plan=shlex.quote(str(plan)),
        container=container and f"\n{container}" + SERVER * (has_workers or config.nodes > 1),
        python=f"{IN_CONTAINER} " * bool(container) + shell_path(site.python),
        flags="".join(f" {flag}" for flag in site.flags),
        end_workers=_END_WORKERS * has_workers,
        saved=SAVED,
        max_requeues=config.max_requeues,
        **shared,
    )
    if not has_workers:
        return {SCRIPT: driver}
    own = {
        "output": _literal(f"{site.run}/{WORKER_LOG}"),
        "no-requeue": True,
        "chdir": flags.get("chdir", site.workdir),
    }
    worker = _WORKER.format(
        directives=_directives({flag: v for flag, v in flags.items() if flag not in ONLY_FOR_THE_DRIVER} | own),
        invitation=shlex.quote(f"{site.run}/{INVITATION}"),
        container=container,
        python=f"{IN_CONTAINER if container else 'exec'} {shell_path(site.python)}",
        cpus=config.cpus_per_node,
        **shared,
    )
    return {SCRIPT: driver, WORKER_SCRIPT: worker}


def sbatch_flags(config: SlurmConfig, site: Site, name: str) -> dict[str, Any]:
    minutes = math.ceil(seconds_in(config.time) / 60) if config.time else math.inf  # Slurm rounds up too
    warning = min(WARNING_SECONDS, 15 * minutes)
    flags = {
        "job-name": re.sub(r"[\x00-\x1f\x7f|]", " ", name),
        "nodes": config.nodes,
        "ntasks-per-node": 1,
        "cpus-per-task": config.cpus_per_node,
        "time": config.time or False,
        "partition": config.partition or False,
        "account": config.account or False,
        "qos": config.qos or False,
        "mem": config.memory or False,
        "output": _literal(f"{site.run}/job.log"),
        "open-mode": "append",
        "signal": f"B:USR1@{warning}",
        "requeue": True,
        "no-kill": config.nodes > 1,  # or the loss of one node would end the job
    }
    return {flag: value for flag, value in (flags | config.sbatch).items() if value is not False}


def last_attempt(log: str) -> str:
    return log[log.rfind(f"\n{ATTEMPT}") + 1 :]


def _literal(path: str) -> str:
    """Slurm fills in % patterns in a log's path, unless that has a backslash: it then takes those for escapes."""
    return path.replace("\\", "\\\\") if "\\" in path else path.replace("%", "%%")


def _directives(flags: dict[str, Any]) -> str:
    return "\n".join(_directive(*flag) for flag in flags.items())


def _directive(flag: str, value: Any) -> str:
    """sbatch reads these lines itself. It knows quotes and backslashes, and expands nothing."""
    if value is True or value is None:
        return f"#SBATCH --{flag}"
    text = str(value)
    if not re.fullmatch(r"[\w@%+=:,./-]+", text):
        text = '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
    return f"#SBATCH --{flag}={text}"
