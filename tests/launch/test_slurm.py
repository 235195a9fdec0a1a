"""Runs on a real two-node Slurm cluster."""

import json
import re
import sqlite3
import stat
import sys
import time
from contextlib import closing

import pytest

from tests.helpers import CONFIRMING, RECHECKED, REPEATED, finished, until
from tests.launch.study import Trail, local, write_study
from tests.launch.testbed import ProjectOnLogin, needs, sealed
from tests.model.languages.cases import JULIA

pytestmark = pytest.mark.system

TWO_NODES = "kind: slurm\nnodes: 2\ncpus_per_node: 1\ntime: '30:00'\n"
# By default, Ray gives a silent node five times 13 s.
WATCHFUL = "setup: [export RAY_health_check_period_ms=200 RAY_health_check_timeout_ms=3000]\n"
REPEATED_ON_PURPOSE = REPEATED + CONFIRMING  # the checks that the model repeats itself
# Asks Ray's head for its nodes, with whatever token the environment gives.
CLIENT = """
import sys, ray
print(len(ray._raylet.GcsClient(address=sys.argv[1]).get_all_node_info(timeout=60)))
"""


@pytest.fixture(scope="module")
def cluster():
    with sealed("slurm") as bed:
        yield bed


@pytest.fixture
def bed(cluster):
    yield cluster
    cluster.run("scancel", "--user=root")
    until(lambda: not cluster.run("squeue", "--noheader"))


@pytest.fixture
def user(project, bed):
    write_study(project)
    return ProjectOnLogin(project.path, bed)


class Job:
    def __init__(self, user, bed, out, config=TWO_NODES, *flags, **environment):
        self.bed, self.folder, self.trail = bed, user.path / out, Trail(user.path / f"trail-{len(out)}")
        user.write("cluster.yaml", config)
        words = ["submit", "study/spec.yaml", "--cluster", "cluster.yaml", "--out", out, *flags]
        user.smm(*words, TRAIL=str(self.trail.path), **environment)
        self.id = json.loads((self.folder / "job.json").read_text())["id"]

    def state(self):
        time.sleep(0.1)  # it is polled
        return self.bed.run("squeue", "--noheader", "--states=all", f"--jobs={self.id}", "--format=%T")

    def log(self):
        return (self.folder / "job.log").read_text() if (self.folder / "job.log").exists() else ""

    def is_going(self):
        return self.state() in ("PENDING", "RUNNING", "COMPLETING")

    def await_state(self, state):
        until(lambda: self.state() == state or not self.is_going())
        assert self.state() == state, self.log()

    def await_both_nodes(self):
        self.trail.await_held(["n1", "n2"], lambda: self.is_going() or pytest.fail(self.log()))

    def warn(self):
        self.bed.run("scancel", "--batch", "--signal=USR1", self.id)

    def restart_now(self):
        """Slurm would let a requeued job wait two minutes. Within the same second, its nodes would refuse it."""
        self.await_state("PENDING")
        self.bed.run("scontrol", "update", f"job={self.id}", "StartTime=now+3")


def assert_nothing_is_left(bed):
    bed.await_quiet()
    assert [list(bed.path("/var/tmp", node).iterdir()) for node in ("n1", "n2")] == [[], []]


def test_a_frozen_job_uses_both_nodes_is_requeued_and_gives_the_local_result(user, bed):
    expected, out = local(user), """it's a "run" $HOME `id` 100%j #1"""
    profile = {"SBATCH_TIMELIMIT": "9", "SBATCH_OUTPUT": "/dev/null", "SBATCH_NO_REQUEUE": "1"}  # the script wins
    clashing = "setup: [export SLURM_MEM_PER_CPU=10 SLURM_MEM_PER_NODE=10]\n"  # srun refuses the pair
    job = Job(user, bed, out, TWO_NODES + clashing + "sbatch: {hold: true}", "--set", "name=a 'b' $(c)", **profile)
    assert re.search(r"State: +waiting\nJob: .*PENDING \(JobHeld", user.smm("status", out).stdout)
    assert bed.run("squeue", "--noheader", "--format=%j %l") == "a 'b' $(c) 30:00"
    user.write("study/model.py", "raise SystemExit('edited while the job waited')")
    user.write("study/inputs/power.txt", "7")
    bed.run("scontrol", "release", job.id)

    job.await_both_nodes()
    busy = r"RUNNING on n\[1-2\].*\n.* evaluations .* 2/2 workers busy"
    until(lambda: re.search(busy, user.smm("status", out).stdout), seconds=120)
    assert "still going" in user.smm("resume", out, expect=2).stderr
    assert "submitted already" in user.smm("submit", out, "--cluster", "cluster.yaml", expect=2).stderr
    token = check_that_the_token_is_needed_and_private(bed)

    job.warn()
    job.await_state("PENDING")
    assert user.result(out)["status"] == "interrupted"
    job.trail.release()
    job.restart_now()
    job.await_state("COMPLETED")
    assert user.result(out) == expected | {"name": "a 'b' $(c)"}
    assert job.trail.repeats() <= 2 + REPEATED_ON_PURPOSE + RECHECKED
    assert_nothing_is_left(bed)

    store = user.path / "runs" / "mlflow.db"
    assert not store.exists()
    assert "converged" in user.smm("fetch", out).stdout
    with closing(sqlite3.connect(store)) as database:
        assert database.execute("SELECT status FROM runs").fetchall() == [("FINISHED",)]
    assert not [file for file in user.path.rglob("*") if file.is_file() and token.encode() in file.read_bytes()]


def check_that_the_token_is_needed_and_private(bed):
    (head,), (other,) = (list(bed.path("/var/tmp", node).glob("smm*/token")) for node in ("n1", "n2"))
    for file in (head, other):
        assert (stat.S_IMODE(file.stat().st_mode), stat.S_IMODE(file.parent.stat().st_mode)) == (0o600, 0o700)
    token = head.read_text()
    assert not [process for process in bed.processes() if token in f"{process.cmdline()}{process.environ()}"]
    raylet = next(process for process in bed.processes("n2") if process.name() == "raylet")
    address = next(word for word in raylet.cmdline() if word.startswith("--gcs-address=")).partition("=")[2]
    with_token = ["env", "RAY_AUTH_MODE=token", f"RAY_AUTH_TOKEN_PATH={head.as_posix().partition('/root')[2]}"]
    assert bed.run(*with_token, sys.executable, "-c", CLIENT, address, host="n1").endswith("2")
    with pytest.raises(AssertionError, match=r"(?i)authenticat"):
        bed.run("env", "RAY_AUTH_MODE=disabled", sys.executable, "-c", CLIENT, address, host="n1")
    return token


def test_cancelling_a_job_spares_a_sweep_on_the_same_nodes(user, bed):
    expected = local(user, targets="10%")
    doomed = Job(user, bed, "doomed", TWO_NODES, "--tracking", "off")
    sweep = Job(user, bed, "sweep", TWO_NODES, "--tracking", "off", "--targets", "10%")
    doomed.await_both_nodes()
    sweep.await_both_nodes()
    assert "CANCELLED" in user.smm("cancel", "doomed").stdout
    assert user.result("doomed")["status"] == "interrupted", doomed.log()
    assert re.search(r"State: +stopped(.|\n)*smm submit doomed", user.smm("status", "doomed").stdout)
    sweep.trail.release()
    sweep.await_state("COMPLETED")
    assert user.result("sweep") == expected
    assert (sweep.folder / "sweep.csv").read_bytes() == (user.path / "local" / "sweep.csv").read_bytes()
    assert sweep.trail.repeats() == REPEATED_ON_PURPOSE
    assert doomed.state() == "CANCELLED"
    assert_nothing_is_left(bed)


def test_smm_run_in_the_users_own_allocation_uses_all_its_nodes_and_not_the_login_node(user, bed):
    expected, trail = local(user), Trail(user.path / "trail")
    words, salloc = ["run", "study/spec.yaml", "--out", "run", "--tracking", "off"], ["salloc", "-N2", "-n2"]
    run = user.start(*words, before=salloc, TRAIL=str(trail.path))
    trail.await_held(["n1", "n2"], lambda: run.poll() is None or pytest.fail(run.stderr.read()))
    trail.release()
    finished(run)
    assert trail.hosts() == {"n1", "n2"}
    assert user.result("run") == expected
    assert_nothing_is_left(bed)


GPU_MODEL = """
    include("parts/curve.jl")
    const POWER = 2.1
    function moments(params)
        open(file -> println(file, gethostname(), " ", ENV["CUDA_VISIBLE_DEVICES"], " -"), ENV["TRAIL"], "a")
        while length(unique(readlines(ENV["TRAIL"]))) < 2; sleep(0.1); end  # until both nodes take part
        return curve(params["a"], params["b"])
    end
"""


def test_a_frozen_julia_model_runs_on_both_nodes_and_each_worker_has_a_gpu_that_the_job_was_granted(user, bed):
    """Someone else has the first GPU of n2. The devices are stand-ins."""
    needs("conda-forge's julia", "julia")
    expected = local(user)
    user.write("study/model.jl", GPU_MODEL)
    user.write("study/parts/curve.jl", JULIA["parts/curve.jl"].replace("> 2.5", "> 9"))
    bed.run("sbatch", "-wn2", "--gres=gpu:1", "-o/dev/null", "--wrap=exec sleep 1000")
    until(lambda: bed.run("squeue", "--noheader", "--states=running"))
    changes = ["--set", "model=model.jl", "--set", "evaluation.gpus=1", "--tracking", "off"]
    job = Job(user, bed, "run", TWO_NODES + "sbatch: {hold: true}", *changes)
    user.write("study/parts/curve.jl", 'error("edited while the job waited")')
    bed.run("scontrol", "release", job.id)
    job.await_state("COMPLETED")
    assert user.result("run")["estimates"] == pytest.approx(expected["estimates"], rel=1e-9)
    assert set(job.trail.path.read_text().splitlines()) == {"n1 0 -", "n2 1 -"}


def test_a_node_that_never_joins_is_named(user, bed):
    user.write(
        "bin/srun", "#!/bin/sh\necho 'srun: step creation temporarily disabled' >&2\nexec cat >/dev/null\n"
    ).chmod(0o755)
    job = Job(
        user, bed, "run", TWO_NODES + f"start_timeout: 1\nsetup: ['PATH={user.path}/bin:$PATH']", "--tracking", "off"
    )
    job.await_state("FAILED")
    status = user.smm("status", "run").stdout
    assert re.search(r"State: +failed(.|\n)*Cause: +n2 did not join within 1 s(.|\n)*temporarily disabled", status)
    assert_nothing_is_left(bed)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("partition: gpu", "invalid partition specified: gpu"),
        ("time: '2:00:00'", "main*: time up to 1:00:00, 2 nodes of 2 CPUs"),
        ("nodes: 3", "would never start this job (PartitionConfig"),
        ("sbatch: {no-such-flag: 1}", "unrecognized option '--no-such-flag"),
    ],
)
def test_a_job_that_slurm_would_not_run_is_refused_in_its_words(user, bed, setting, words):
    user.write("cluster.yaml", f"kind: slurm\n{setting}")
    assert words in user.smm("submit", "study/spec.yaml", "--cluster", "cluster.yaml", "--out", "run", expect=2).stderr
    assert not (user.path / "run").exists() and not bed.run("squeue", "--noheader")


def test_a_job_that_a_partition_has_too_few_nodes_for_is_left_to_wait_for_more(user, bed):
    """The driver is a stand-in that ends at once. The flags are those that some sites demand."""
    bed.run("scontrol", "update", "nodename=n2", "state=drain", "reason=repairs")
    try:
        job = Job(user, bed, "run", TWO_NODES + "python: /bin/true\nsbatch: {ntasks: 2, mem-per-cpu: 10M}")
        bed.run("scontrol", "update", "partition=main", "maxnodes=1")  # this Slurm gives that reason only for a limit
        until(lambda: "PartitionNodeLimit" in bed.run("squeue", "--noheader", "--format=%r"))
        assert re.search(r"State: +waiting(.|\n)*drained", user.smm("status", "run").stdout)
    finally:
        bed.run("scontrol", "update", "partition=main", "maxnodes=UNLIMITED")
        bed.run("scontrol", "update", "nodename=n2", "state=resume")
    job.await_state("COMPLETED")


def test_a_failed_setup_line_ends_the_job_and_shows_in_its_status(user, bed):
    job = Job(user, bed, "run", "kind: slurm\nsetup: [modul load python]", "--tracking", "off")
    job.await_state("FAILED")
    assert re.search(r"State: +failed(.|\n)*modul: command not found", user.smm("fetch", "run", expect=1).stderr)
    assert user.smm("logs", "run", "--follow").stdout == job.log()


def test_a_preempted_job_requeues_itself_but_only_so_often(user, bed):
    """The driver is a stand-in that never ends by itself."""
    endless = user.write("endless", "#!/bin/bash\ntrap 'kill $!; exit 1' TERM\nsleep 1000 &\necho working\nwait\n")
    endless.chmod(0o755)
    job = Job(user, bed, "run", f"kind: slurm\nnodes: 2\ncpus_per_node: 2\nmax_requeues: 1\npython: {endless}")
    until(lambda: job.log().count("working") == 1 or not job.is_going())
    bed.run("srun", "--partition=urgent", "true")
    job.restart_now()
    until(lambda: job.log().count("working") == 2 or not job.is_going())
    job.warn()
    job.await_state("FAILED")
    assert re.search(r"State: +stopped(.|\n)*max_requeues is 1", user.smm("status", "run").stdout)


def test_losing_a_node_costs_only_its_point(user, bed):
    """It comes last, since the node stays down."""
    expected, job = local(user), Job(user, bed, "run", TWO_NODES + WATCHFUL, "--tracking", "off")
    job.await_both_nodes()
    bed.run("ip", "link", "set", "to-n2", "down")
    bed.kill("n2")
    bed.run("scontrol", "update", "nodename=n2", "state=down", "reason=test")
    job.trail.release()
    until(lambda: (job.folder / "result.json").exists() or not job.is_going())
    assert user.result("run") == expected
    assert job.trail.repeats() == 1 + REPEATED_ON_PURPOSE
    assert job.log().count("== Job") == 1 and "n2 is gone" in job.log()
    job.await_state("COMPLETED")
    bed.await_quiet()
