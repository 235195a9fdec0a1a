"""What a batch script tells its driver, and where the two keep the files of worker jobs."""

import json
import os
import re
from dataclasses import dataclass, fields

PLAN_VARIABLE = "_SMM_JOB"
START_VARIABLE = "SMM_START_TIMEOUT"
ABANDONED = 75  # the exit status of a node that has lost its driver
SCRIPT, WORKER_SCRIPT, WORKER_LOG, INVITATION = "job.sh", "job.worker.sh", "job.workers.log", "job.invitation"


@dataclass(frozen=True)
class JobPlan:
    cpus_per_node: int  # Slurm may grant more: whole nodes, or both threads of each core
    max_requeues: int
    worker_jobs: int = 1  # with the driver's own
    run: str = ""  # the run's folder, if there are others

    def __str__(self) -> str:
        return json.dumps(
            {field.name: v for field in fields(self) if (v := getattr(self, field.name)) != field.default}
        )

    @classmethod
    def taken(cls) -> "JobPlan | None":
        """It is for this process alone, and not for an `smm` that the model might call."""
        text = os.environ.pop(PLAN_VARIABLE, None)
        return None if text is None else cls(**json.loads(text))


def worker_name(job: str) -> str:
    """All of a job's workers have this name in the queue, by which anyone can cancel them."""
    return f"smm-worker-of-{job}"


def parsed_job(answer: str) -> tuple[str, str | None] | None:
    """The job's number and its cluster, from sbatch. A site's wrapper may print more around them."""
    found = re.search(r"^(?:Submitted batch job )?(\d+)(?:;(\S+))?\s*$", answer, re.MULTILINE)
    return (found[1], found[2]) if found else None
