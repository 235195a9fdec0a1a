"""Each worker gets GPUs of its own. The devices are only numbers in a variable: no real GPU is used."""

import sys

import pytest

import estimation
from estimation import InputError
from estimation.commands.submit import Request, preview
from estimation.execution.gpus import offered_gpus
from estimation.launch.config import SlurmConfig
from estimation.launch.gpus import workers_with_gpus
from tests.helpers import finished

# Each call waits until two workers are in one, so that both must take part.
MODEL = """
    import os, time

    def moments(params):
        open(f"worker-{os.getpid()}", "w").close()
        while sum(name.startswith("worker-") for name in os.listdir()) < 2:
            time.sleep(0.02)
        return {"pid": os.getpid(), "devices": sorted(map(int, os.environ["CUDA_VISIBLE_DEVICES"].split(",")))}
"""
JAX = """
    import os
    from pathlib import Path

    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    GRID = jnp.linspace(0, 1, 3)  # this starts JAX's threads, in the driver too
    Path(f"import-{os.getpid()}").write_text(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "as usual"))

    def moments(params):
        threads = [task.read_text() for task in Path("/proc/self/task").glob("*/comm")]
        return {"y": jax.jit(lambda a: (GRID**a).sum())(params["a"]), "threads": sum("XLAEigen" in t for t in threads)}
"""


@pytest.mark.slow
def test_workers_get_devices_of_their_own_and_there_are_no_more_workers_than_those_allow(project, monkeypatch, caplog):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "7,2,4,5,9")
    project.write("model.py", MODEL)
    cases = [{"parameters": {"x": i}} for i in range(8)]
    table = estimation.tabulate("model.py", cases, evaluation={"gpus": 2}, workers=3, tracking="off")
    workers = table[["pid", "devices[0]", "devices[1]"]].drop_duplicates().set_index("pid")
    assert len(workers) == 2 and len(set(workers.values.flat) & {7, 2, 4, 5, 9}) == 4
    assert "So it has 2, not 3" in caplog.text


@pytest.mark.slow
def test_a_jax_model_runs_on_ray_without_a_warning_and_within_its_cpus(project):
    project.write("model.py", JAX)
    project.write("spec.yaml", "{model: model.py, parameters: {a: [1, 3]}, targets: {y: 1.25}, search: least_squares}")
    said = finished(project.start("run", "spec.yaml", "--out", "run", "--workers", "1", "--tracking", "off"))
    assert "fork" not in said.stderr and not project.lines("run/model.log")
    result = project.result("run")
    assert result["estimates"]["a"] == pytest.approx(2, abs=1e-9)
    assert result["moments"]["threads"] == (sys.platform == "linux")
    # Only the driver's import is kept from taking most of a GPU's memory.
    assert sorted(file.read_text() for file in project.path.glob("import-*")) == ["as usual", "as usual", "false"]


@pytest.mark.parametrize(
    ("listed", "count"), [("0,1", 2), ("", 0), ("-1", 0), ("NoDevFiles", 0), ("GPU-8f,MIG-1c", 2), ("0,-1,2", 1)]
)
def test_a_machine_offers_the_devices_that_cuda_would_see(monkeypatch, listed, count):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
    assert offered_gpus(True) == count


def test_a_slurm_job_never_looks_for_devices_that_it_was_not_granted(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    assert (offered_gpus(True), offered_gpus(False)) == (None, 0)
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    assert offered_gpus(True) == 0


def script(project, config, evaluation):
    project.curve(f"evaluation: {evaluation}")
    project.write("cluster.yaml", config)
    return preview(Request("spec.yaml", "cluster.yaml"))


@pytest.mark.parametrize(
    ("more", "asked"),
    [
        ("", ["--gres=gpu:4"]),
        ("worker_jobs: 3", ["--gres=gpu:4"] * 2),
        ("sbatch: {gres: 'tmp:10G'}", ["--gres=tmp:10G,gpu:4"]),
        ("sbatch: {gres: 'gpu:a100:2'}", ["--gres=gpu:a100:2"]),
        ("sbatch: {gpus-per-node: 2}", ["--gpus-per-node=2"]),
        ("container: model.sif", ["--gres=gpu:4", "--nv"]),
    ],
)
def test_a_slurm_job_asks_for_its_workers_gpus_unless_the_config_does(project, more, asked):
    words = script(project, f"kind: slurm\ncpus_per_node: 8\n{more}", "{cpus: 4, gpus: 2}").split()
    assert [word for word in words if word.startswith(("--g", "--nv"))] == asked


def test_the_search_is_sized_for_the_workers_that_have_gpus():
    for sbatch, workers in [({"gres": "gpu:a100:3,gpu"}, 4), ({"gpus": "v100:6"}, 3), ({"gpus-per-socket": 1}, 32)]:
        config = SlurmConfig(kind="slurm", nodes=2, cpus_per_node=16, sbatch=sbatch)
        assert workers_with_gpus(config, 32, 2) == workers


@pytest.mark.parametrize(
    ("config", "gpus", "words"),
    [
        ("kind: slurm\nsbatch: {gres: gpu}", 2, "asks for 1 on each node"),
        ("kind: kuberay\nmax_nodes: 1\ncpus_per_node: 1\ntime: '30:00'", 1, "nvidia.com/gpu: 1"),
        ("kind: slurm", -1, "evaluation.gpus"),
        ("kind: slurm", 0.5, "evaluation.gpus"),
    ],
)
def test_a_job_whose_workers_could_never_start_is_refused(project, config, gpus, words):
    with pytest.raises(InputError, match=words):
        script(project, config, {"gpus": gpus})
