"""The environment variables that Slurm's programs take for flags, and that must be kept from them."""

import os
import re
from collections.abc import Iterable

from estimation.launch.config import MEMORY_FLAGS, RESERVED_FLAGS

# sbatch's variable for a flag is SBATCH_ and the flag in capitals, but for these.
_SPELLINGS = {"time": "TIMELIMIT", "mem": "MEM_PER_NODE", "array": "ARRAY_INX"}
_OF_THE_SITE = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
# These describe the whole job or its batch step, and would contradict a step on one node.
_NOT_FOR_A_STEP = re.compile(
    r"SLURM_(CPU_BIND\w*|MEM_PER_\w+|NTASKS_PER_\w+|TRES_PER_TASK|CPUS_PER_GPU|GPUS|DISTRIBUTION|HOSTFILE)"
)
FILTERS = ("SQUEUE_", "SCANCEL_")  # a user's own could hide a job


def overriding(flags: Iterable[str]) -> list[str]:
    """Those that would override a script's `flags`. One way of asking for memory rules out the others."""
    ours = {*flags, *RESERVED_FLAGS}
    if ours.intersection(MEMORY_FLAGS):
        ours.update(MEMORY_FLAGS)
    return sorted(f"SBATCH_{_SPELLINGS.get(flag, flag.upper().replace('-', '_'))}" for flag in ours)


def of_this_allocation() -> list[str]:
    """A job that is submitted from inside another must not inherit these."""
    names = os.environ if "SLURM_JOB_ID" in os.environ else ()
    return [name for name in names if name.startswith(("SLURM_", "SLURMD_")) and not name.startswith(_OF_THE_SITE)]


def not_for_a_step() -> list[str]:
    return [name for name in os.environ if _NOT_FOR_A_STEP.fullmatch(name)]


def filters() -> list[str]:
    return [name for name in os.environ if name.startswith(FILTERS)]
