"""Finds the launcher for a cluster config, or for a run that was submitted."""

from collections.abc import Callable
from typing import Any

from estimation.errors import InputError
from estimation.launch.cloud import Cloud
from estimation.launch.config import KINDS, Config
from estimation.launch.kuberay import KubeRay
from estimation.launch.launcher import Launcher, job_file, read_job
from estimation.launch.ray_jobs import RunningCluster
from estimation.launch.slurm import Slurm
from estimation.launch.slurm_over_ssh import SlurmOverSsh
from estimation.record.directory import RunDirectory

LAUNCHERS: dict[str, Callable[..., Launcher[Any]]] = {
    "slurm": lambda config, *rest: (SlurmOverSsh if config.host else Slurm)(config, *rest),
    "ray_jobs": RunningCluster,
    "cloud": Cloud,
    "kuberay": KubeRay,
}


def new_launcher(config: Config, directory: RunDirectory, name: str) -> Launcher[Any]:
    return LAUNCHERS[config.kind](config, directory, name)


def launcher_of(directory: RunDirectory) -> Launcher[Any] | None:
    if (job := read_job(directory)) is None:
        return None
    try:
        config, name, _ = KINDS[job["config"]["kind"]].model_validate(job["config"]), job["name"], job["id"]
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{job_file(directory, 'json')} does not describe a job. Stop the job by hand, and delete that file."
        ) from None
    launcher = new_launcher(config, directory, name)
    launcher.job = job
    return launcher
