"""Asks a cluster for the GPUs that `evaluation.gpus` needs, unless its config already does."""

import re
from collections.abc import Mapping
from typing import Any

from estimation.errors import InputError
from estimation.launch.config import Config, KubeRayConfig, SlurmConfig
from estimation.launch.launcher import say

PER_NODE = ("gpus-per-node", "gpus-per-task")  # a job has one task on each node
OTHERWISE = ("gpus", "gpus-per-socket")


def asks_for_gpus(sbatch: Mapping[str, Any]) -> bool:
    return bool(_of_gres(sbatch)) or any(sbatch.get(flag) for flag in (*PER_NODE, *OTHERWISE))


def _of_gres(sbatch: Mapping[str, Any]) -> list[str]:
    return [entry for entry in str(sbatch.get("gres") or "").split(",") if entry.partition(":")[0] == "gpu"]


def _count(entries: list[str]) -> int:
    """Each is written [gpu:][type:]count, and a count of one may be left out."""
    return sum(int(last) if re.fullmatch(r"\d+", last := entry.rpartition(":")[2]) else 1 for entry in entries)


def with_gpus(config: Config, cpus_each: int, gpus_each: int) -> Config:
    if not gpus_each:
        return config
    if isinstance(config, KubeRayConfig) and "gpu" not in str(config.worker_pod):
        raise InputError(
            f"evaluation.gpus is {gpus_each}, but the pods ask for none. Add to the cluster config: "
            f"worker_pod: {{containers: [{{resources: {{limits: {{nvidia.com/gpu: {gpus_each}}}}}}}]}}"
        )
    if not isinstance(config, SlurmConfig):
        return config
    if asks_for_gpus(config.sbatch):
        if (granted := _per_node(config)) is not None and granted < gpus_each:
            raise InputError(
                f"evaluation.gpus is {gpus_each}, but `sbatch` asks for {granted} on each node. Raise that."
            )
        return config
    count = max(config.cpus_per_node // cpus_each, 1) * gpus_each
    say(
        f"The job asks for {count} GPU{'s' * (count > 1)} on each node, {gpus_each} for each worker that its CPUs "
        'allow. For another number or a type, set `sbatch: {gres: "gpu:TYPE:COUNT"}`.'
    )
    gres = ",".join(filter(None, [str(config.sbatch.get("gres") or ""), f"gpu:{count}"]))
    return config.model_copy(update={"sbatch": config.sbatch | {"gres": gres}})


def _per_node(config: SlurmConfig) -> int | None:
    sbatch = config.sbatch
    entries = _of_gres(sbatch) or next((str(sbatch[flag]).split(",") for flag in PER_NODE if sbatch.get(flag)), [])
    return _count(entries) if entries else None


def workers_with_gpus(config: Config, workers: int | None, gpus_each: int) -> int | None:
    """Of the workers that the CPUs allow, those for which the job asks for GPUs."""
    if not (workers and gpus_each and isinstance(config, SlurmConfig)):
        return workers
    jobs = config.worker_jobs or 1
    if (each := _per_node(config)) is not None:
        return min(workers, jobs * config.nodes * (each // gpus_each))
    if total := config.sbatch.get("gpus"):
        return min(workers, max(jobs * (_count(str(total).split(",")) // gpus_each), 1))
    return workers
