"""Holds numba, BLAS, OpenMP and JAX to a worker's share of the CPUs, and counts the CPUs that may be used."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

from threadpoolctl import threadpool_limits

LIBRARY_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "JULIA_NUM_THREADS",
    "PJRT_NPROC",  # JAX
)


def usable_cpus() -> int:
    """The least of what CPU affinity, a container's quota and a Slurm allocation allow on this node."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for variable in ("SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK"):
        if os.environ.get(variable, "").isdigit():
            limits.append(int(os.environ[variable]))
            break
    with suppress(OSError, ValueError):  # no cgroup, or its quota is "max"
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(int(quota) // int(period))
    return max(1, min(limits))


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Libraries that are loaded are told directly; the variables reach those loaded later, and other programs."""
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, dict.fromkeys(LIBRARY_VARIABLES, str(threads))))
        # Asking numba for its threads starts them, so leave it alone if it has no more than it should.
        if (numba := sys.modules.get("numba")) and threads < numba.config.NUMBA_NUM_THREADS:
            stack.callback(numba.set_num_threads, numba.get_num_threads())
            numba.set_num_threads(threads)
        stack.enter_context(threadpool_limits(threads))  # last, as numba sets OpenMP's count when its threads start
        yield
