"""The Slurm batch script."""

import re
import shlex
import sys
from pathlib import Path
from typing import Any

from estimation.errors import InputError
from estimation.launch.allocation import START_VARIABLE
from estimation.launch.config import SlurmConfig, seconds_in

WARNING_SECONDS = 120  # before the time limit; a short job gets a quarter of its time
NOT_REQUEUED = "== Saved, but not requeued"

_BODY = """\
#!/bin/bash
# Written by `smm submit`. It runs the frozen copy of the model that is in the run's folder.
{directives}

set -e
stopped= driver=
trap 'stopped=yes; kill -TERM $driver 2>/dev/null || true' USR1 TERM
run={run}
attempt=$((${{SLURM_RESTART_COUNT:-0}} + 1))
echo "== Job $SLURM_JOB_ID, attempt $attempt, on $SLURM_JOB_NODELIST, $(date)"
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
    while kill -0 $driver 2>/dev/null; do wait $driver; done  # a signal ends the wait before the driver has saved
    wait $driver
    status=$?
fi

# Go on later if the time limit is near or the job is being preempted, but not if it was cancelled.
may_go_on() {{ scontrol show job "$SLURM_JOB_ID" | grep -Eq 'JobState=RUNNING|PreemptTime=[0-9]'; }}
if [[ -n $stopped && $status != 0 ]] && may_go_on; then
    if ((attempt <= {max_requeues})); then
        echo "== Saved. Requeueing."
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "{not_requeued}: max_requeues is {max_requeues}."
    fi
fi
exit $status
"""


def batch_script(config: SlurmConfig, run: Path, name: str) -> str:
    if re.search(r"[\x00-\x1f\x7f]", str(run)):
        raise InputError(
            f"Slurm cannot take the folder {str(run)!r}: it has a control character. Choose another --out."
        )
    warning = min(WARNING_SECONDS, seconds_in(config.time) // 4) if config.time else WARNING_SECONDS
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
    return _BODY.format(
        directives="\n".join(_directive(*flag) for flag in (flags | config.sbatch).items() if flag[1] is not False),
        run=shlex.quote(str(run)),
        setup="".join(f"{line}\n" for line in config.setup),
        start_variable=START_VARIABLE,
        start_timeout=config.start_timeout,
        python=shlex.quote(config.python or sys.executable),
        not_requeued=NOT_REQUEUED,
        max_requeues=config.max_requeues,
    )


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
