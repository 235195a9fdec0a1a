"""The Slurm batch script."""

import math
import re
import shlex
import sys
from pathlib import Path
from typing import Any

from estimation.errors import InputError
from estimation.launch.allocation import START_VARIABLE
from estimation.launch.config import SlurmConfig, seconds_in
from estimation.launch.programs import shell_path

WARNING_SECONDS = 120  # before the time limit; a short job gets a quarter of its time
ATTEMPT, SAVED = "== Job ", "== Saved"  # how the script's own lines in the log begin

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

# The driver starts Ray here and, with srun, on every other node: on free ports, in a short private directory, with a
# token of its own and with the CPUs that Slurm granted. Its processes end with it. Stored evaluations are replayed.
status=1
if [[ -z $stopped ]]; then
    {python} -P -m estimation resume "$run" &
    driver=$!
    while kill -0 $driver; do sleep 0.5; done 2>/dev/null  # `wait` can lose the status if a signal cuts it short
fi
trap '' USR1 TERM  # Slurm signals processes one by one, so its signal may yet reach the commands below
[[ -z $driver ]] || {{ wait $driver; status=$?; }}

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


def batch_script(config: SlurmConfig, run: Path, name: str) -> str:
    if re.search(r"[\x00-\x1f\x7f]", str(run)):
        raise InputError(
            f"Slurm cannot take the folder {str(run)!r}: it has a control character. Choose another --out."
        )
    return _BODY.format(
        directives="\n".join(_directive(*flag) for flag in sbatch_flags(config, run, name).items()),
        run=shlex.quote(str(run)),
        setup="".join(f"{line}\n" for line in config.setup),
        start_variable=START_VARIABLE,
        start_timeout=config.start_timeout,
        python=shell_path(config.python or sys.executable),
        attempt=ATTEMPT,
        saved=SAVED,
        max_requeues=config.max_requeues,
    )


def sbatch_flags(config: SlurmConfig, run: Path, name: str) -> dict[str, Any]:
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
        "output": _literal(f"{run}/job.log"),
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


def _directive(flag: str, value: Any) -> str:
    """sbatch reads these lines itself. It knows quotes and backslashes, and expands nothing."""
    if value is True or value is None:
        return f"#SBATCH --{flag}"
    text = str(value)
    if not re.fullmatch(r"[\w@%+=:,./-]+", text):
        text = '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
    return f"#SBATCH --{flag}={text}"
