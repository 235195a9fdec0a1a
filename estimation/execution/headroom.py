"""How many more threads may start here. Linux counts them as processes, and Ray hangs if it is refused one."""

import logging
import os
import resource
import threading
from contextlib import suppress

from estimation.errors import RunError

# Counted on two cores, where they are fewest.
FOR_A_CLIENT = 20  # Ray's threads in the driver, and in each worker
FOR_SERVERS = 48
BLAS_LIBRARIES = 3  # NumPy's and SciPy's, and NumPy's in the process that feeds MLflow


def spare_threads(most: int) -> int:
    """Found by starting them, since the limit may be the user's, a container's or a job's, and spares root."""
    done = threading.Event()
    started: list[threading.Thread] = []
    try:
        with suppress(RuntimeError):
            while len(started) < most:
                (thread := threading.Thread(target=done.wait, daemon=True)).start()
                started.append(thread)
    finally:
        done.set()
        for thread in started:
            thread.join()
    return len(started)


def fit_blas_to_limit() -> None:
    """Call it before NumPy is imported. OpenBLAS starts a thread for each core, and ends the process if it cannot.

    The driver computes on one thread in any case.
    """
    wanted = BLAS_LIBRARIES * (os.cpu_count() or 1)
    if "OPENBLAS_NUM_THREADS" not in os.environ and spare_threads(wanted) < wanted:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"


def check_room_for_ray(cpus: int | None) -> None:
    """`cpus` are those of a node that is about to start, or None for joining a cluster."""
    fixed = FOR_A_CLIENT + (0 if cpus is None else FOR_SERVERS)
    least = fixed + FOR_A_CLIENT * (cpus or 0)
    ample = 3 * least // 2 + 2 * (os.cpu_count() or 1)  # some of Ray's pools grow with the machine
    if (spare := spare_threads(ample)) == ample:
        return
    limit = resource.getrlimit(resource.RLIMIT_NPROC)[0]
    shown = "unlimited" if limit == resource.RLIM_INFINITY else limit
    facts = f"Only {spare} more processes and threads may start on this machine (`ulimit -u` is {shown})"
    cure = f"Raise that limit, or the container's or job's, by {ample - spare}"
    if spare >= least:
        logging.getLogger("estimation").warning(
            f"{facts}, and Ray needs {least} to {ample}. If nothing is evaluated, that is why. {cure}, or use fewer "
            "workers."
        )
        return
    fitting = (spare - fixed) // FOR_A_CLIENT
    fewer = f"; or use fewer workers, with at most {fitting} CPU{'s' * (fitting > 1)} in all" if fitting > 0 else ""
    raise RunError(f"{facts}, and Ray needs at least {least}. {cure}{fewer}; or use `--workers 0`, which needs no Ray.")
