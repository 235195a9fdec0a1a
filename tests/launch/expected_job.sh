#!/bin/bash
# Written by `smm submit`. It runs the frozen copy of the model that is in the run's folder.
#SBATCH --job-name=spec
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=12:00:00
#SBATCH --partition=main
#SBATCH --mem=64G
#SBATCH --output="/home/me/it's 100%% $mine/job.log"
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --mail-type=END
#SBATCH --exclusive
#SBATCH --comment="a \"b\""

set -e
stopped= driver=
trap 'stopped=yes; kill -TERM $driver 2>/dev/null || true' USR1 TERM
run='/home/me/it'"'"'s 100% $mine'
attempt=$((${SLURM_RESTART_COUNT:-0} + 1))
echo "== Job $SLURM_JOB_ID, attempt $attempt, on $SLURM_JOB_NODELIST, $(date)"
module load julia

set +e
unset RAY_ADDRESS
export SMM_START_TIMEOUT=300
export _SMM_JOB='{"cpus_per_node": 32, "max_requeues": 10}'

# The driver starts Ray here and, with srun, on every other node: on free ports, in a short private directory, with a
# token of its own and with the CPUs that were asked for. Its processes end with it. Stored evaluations are replayed.
status=1
if [[ -z $stopped ]]; then
    '/opt/my env/python' -P -m estimation resume "$run" &
    driver=$!
    while kill -0 $driver; do sleep 0.5; done 2>/dev/null  # `wait` can lose the status if a signal cuts it short
fi
trap '' USR1 TERM  # Slurm signals processes one by one, so its signal may yet reach the commands below
[[ -z $driver ]] || { wait $driver; status=$?; }

# Go on later if the job is being preempted or its time limit is near, but not if it was cancelled.
job_has() { SLURM_TIME_FORMAT=standard scontrol show job "$SLURM_JOB_ID" 2>/dev/null | grep -q "$1"; }
may_go_on() { job_has 'PreemptTime=[0-9]' || { [[ -n $stopped ]] && job_has JobState=RUNNING; }; }
if ((status != 0)) && may_go_on; then
    if ((attempt <= 10)); then
        echo "== Saved. Requeueing."
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "== Saved, but not requeued: max_requeues is 10."
    fi
fi
exit $status
