"""Which GPUs a machine may offer. Ray gives each worker its own of those, through CUDA_VISIBLE_DEVICES."""

import os
import re

VARIABLE = "CUDA_VISIBLE_DEVICES"


def offered_gpus(are_wanted: bool = False) -> int | None:
    """How many, or None if Ray is to ask their driver. A Slurm job has only those that it was granted."""
    if VARIABLE not in os.environ:
        return None if are_wanted and "SLURM_JOB_ID" not in os.environ else 0
    # CUDA reads the list up to the first entry that is no device, such as -1.
    devices = [entry.strip() for entry in os.environ[VARIABLE].split(",")]
    return next((i for i, entry in enumerate(devices) if not re.fullmatch(r"\d+|(GPU|MIG)-.+", entry)), len(devices))


def too_few(wanted: int, found: int) -> str:
    if "SLURM_JOB_ID" in os.environ:
        cure = f"Ask Slurm for them, as with --gres=gpu:{wanted}"
    elif VARIABLE in os.environ:
        cure = f"{VARIABLE} is '{os.environ[VARIABLE]}'. List more devices there"
    else:
        cure = f"If `nvidia-smi` shows more, list them in {VARIABLE}. Otherwise submit the run to a cluster"
    return f"evaluation.gpus is {wanted}, but no machine of this run has more than {found}. {cure}, or lower it."
