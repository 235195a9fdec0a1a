"""Slurm as sites run it: for a user who is not root, with accounting, Apptainer, and sshd behind a jump host."""

import json
import os
import re
import shlex
import stat
import sys
import sysconfig
import time
from contextlib import suppress

import psutil
import pytest

from tests.helpers import Project, until
from tests.launch.study import local, trail_of, write_study
from tests.launch.testbed import BED, ENVIRONMENT, SHOWN, Home, needs, sealed

pytestmark = pytest.mark.system

SLURM = "kind: slurm\ntime: '30:00'\n"
IMPATIENT = "RAY_gcs_rpc_server_reconnect_timeout_s=20"  # a node waits a minute for a lost head


@pytest.fixture(scope="module")
def cluster():
    with sealed("slurm", "accounting", "users", "keys", "sshd") as bed:
        yield bed


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    write_study(project := Project(tmp_path_factory.mktemp("local")))
    return local(project)


@pytest.fixture
def ada(cluster):
    yield Home(cluster, "ada")
    cluster.run("scancel", "--user=ada")
    until(lambda: not queue(cluster))
    cluster.run("sh", "-c", "rm -rf /run/home/ada/* /run/home/ada/.bash_profile")


def queue(bed, *flags, field="%i"):
    time.sleep(0.2)  # it is polled
    return bed.run("squeue", "--noheader", "--sort=i", f"--format={field}", *flags).split()


def raylets(bed, *hosts):
    found = []
    for process in (process for host in hosts or ("n1", "n2") for process in bed.processes(host)):
        with suppress(psutil.Error):
            found += [process] * (process.name() == "raylet")
    return found


def assert_nothing_is_left(bed):
    until(lambda: not queue(bed) and not bed.processes("n1") + bed.processes("n2"), seconds=120)
    assert [list(bed.path("/var/tmp", node).iterdir()) for node in ("n1", "n2")] == [[], []]


class Run:
    def __init__(self, home, config, out="run"):
        self.home, self.out, self.folder, self.trail = home, out, home.path / out, trail_of(home)
        home.write("cluster.yaml", SLURM + config)
        self.words = ["submit", "study/spec.yaml", "--cluster", "cluster.yaml", "--out", out, "--tracking", "off"]

    def submit(self):
        self.home.smm(*self.words, TRAIL=f"{self.home.inside}/trail")
        self.id = json.loads((self.folder / "job.json").read_text())["id"]
        return self

    def logs(self):
        return "".join(file.read_text() for file in sorted(self.folder.glob("job*.log")))

    def is_going(self):
        return self.id in queue(self.home.bed) or pytest.fail(self.logs())

    def await_workers(self, count):
        until(lambda: self.is_going() and self.progress().get("busy") == count)

    def progress(self):
        return json.loads(file.read_text()) if (file := self.folder / "progress.json").exists() else {}

    def finish(self):
        self.trail.hurry()
        until(lambda: self.id not in queue(self.home.bed))
        assert (self.folder / "result.json").exists(), self.logs()
        return self.home.result(self.out)


def test_worker_jobs_join_as_slurm_allows_are_replaced_and_end_with_the_run(ada, cluster, expected):
    """Each job takes a whole node, so of three there is always one that waits. Someone else has n2 at first."""
    other = cluster.run("sbatch", "--parsable", "-wn2", "--exclusive", "-o/dev/null", "--wrap=exec sleep 1000")
    until(lambda: queue(cluster, "--states=running"))
    run = Run(ada, "worker_jobs: 3\nsbatch: {exclusive: true}\n").submit()
    run.trail.await_held(["n1"], run.is_going)
    until(lambda: len(queue(cluster, "--user=ada", "--states=pending")) == 2)
    assert re.search(r"1 of 3 running, (2 waiting|1 waiting.*1 waiting)", ada.smm("status", "run").stdout)

    cluster.run("scancel", other)
    run.trail.await_held(["n1", "n2"], run.is_going)
    invitation = run.folder / "job.invitation"
    token = json.loads(invitation.read_text())["token"]
    assert stat.S_IMODE(invitation.stat().st_mode) == 0o600
    for process in cluster.processes():
        with suppress(psutil.NoSuchProcess):
            assert token not in f"{process.cmdline()}{process.environ()}"

    _, worker, waiting = queue(cluster)
    cluster.run("scontrol", "update", f"job={worker}", "EndTime=now")
    until(lambda: run.is_going() and f"n2 (job {worker}) is gone" in run.logs())
    until(lambda: run.is_going() and queue(cluster)[1:2] == [waiting] and len(queue(cluster)) == 3)
    assert run.finish() == expected
    assert_nothing_is_left(cluster)
    assert not [file for file in ada.path.rglob("*") if file.is_file() and token.encode() in file.read_bytes()]
    until(
        lambda: cluster.run("sacct", "-nPX", "--allusers", f"--jobs={worker}", "-o", "State") == "TIMEOUT", seconds=60
    )


@pytest.fixture(scope="module")
def image(cluster):
    """A real image, with a root of its own. To keep it small, the programs in it are this machine's, by binding."""
    needs("conda-forge's apptainer", "apptainer")
    making = """
        mkdir -p /tmp/root/{usr,etc} && cd /tmp/root && touch inside-the-image etc/{passwd,group}
        for folder in bin lib lib64 sbin; do ln -s usr/$folder $folder; done
        apptainer --quiet build '/tmp/my image.sif' .
    """
    cluster.run("bash", "-ec", making, user="ada")
    binds = ",".join(["/usr", "/etc/alternatives", *SHOWN])
    return f"container: /tmp/my image.sif\nsetup: ['export APPTAINER_BIND={binds}']\n"


@pytest.mark.parametrize(
    "size", ["nodes: 2", "worker_jobs: 2\nsbatch: {exclusive: true}"], ids=["nodes", "worker jobs"]
)
def test_every_process_of_a_job_is_in_its_container(ada, cluster, expected, image, size):
    run = Run(ada, f"{image}{size}\npython: {sys.executable}\n", out="""a, b: "c" $(d)""").submit()
    run.trail.await_held(["n1", "n2"], run.is_going)
    ours = [p for node in ("n1", "n2") for p in cluster.processes(node) if re.match("python|ray|gcs", p.name())]
    for process in ours:
        with suppress(psutil.NoSuchProcess):
            assert os.path.exists(f"/proc/{process.pid}/root/inside-the-image") or not process.is_running()
    assert len(raylets(cluster)) == 2 and len(ours) >= 7
    assert run.finish() == expected
    assert_nothing_is_left(cluster)


def test_a_container_without_the_package_is_refused_before_queueing(ada, cluster, image):
    run = Run(ada, f"{image}python: {sys.base_prefix}/bin/python3\n")
    said = ada.smm(*run.words, expect=2).stderr
    wheel = re.search(r"has no smm-cluster(?:.|\n)*%files\s+(\S+) /opt(?:.|\n)*pip install", said)[1]
    assert cluster.path(wheel).is_file() and not queue(cluster) and not run.folder.exists()


# It cuts the connection that it is called through, once.
DROPPING = """
    #!/bin/bash
    if rm ~/drop-at-{program} 2>/dev/null; then
        pid=$$
        until [[ $(</proc/$pid/comm) == sshd ]]; do pid=$(awk '/^PPid/ {{print $2}}' /proc/$pid/status); done
        kill -KILL $pid
    fi
    exec /usr/bin/{program} "$@"
"""


@pytest.fixture
def laptop(ada, cluster):
    """The key's passphrase stands in for a second factor, and each request for it is noted."""
    bo = Home(cluster, "bo", "laptop")
    bo.run("ssh-keygen", "-q", "-t", "ed25519", "-a", "1", "-N", "open sesame", "-f", ".ssh/id_ed25519")
    bo.write("ask", "#!/bin/sh\necho >>~/asked\necho open sesame").chmod(0o755)
    bo.write(".ssh/known_hosts", f"* {cluster.path(f'{BED}/host_key.pub').read_text()}")
    bo.write(".ssh/config", "Host hpc\n HostName login\n ProxyJump ada@n1\n User ada\n RequestTTY force\n")
    ada.write(".ssh/authorized_keys", (bo.path / ".ssh/id_ed25519.pub").read_text())
    for program in ("sbatch", "tar"):
        ada.write(f"bin/{program}", DROPPING.format(program=program)).chmod(0o755)
    ada.write(
        ".bash_profile",
        f"""
        echo Welcome to the cluster; echo You have 3 hours left >&2
        export PATH=~/bin:/usr/bin SLURM_CONF={ENVIRONMENT["SLURM_CONF"]} SQUEUE_USERS=root SBATCH_OUTPUT=/dev/null
        export TRAIL=~/trail PIP_NO_INDEX=1 SMM_FIGURES=off
        """,
    )
    yield bo
    cluster.kill("laptop")


def test_a_run_is_submitted_followed_and_fetched_from_a_laptop_whose_connection_drops(ada, laptop, cluster, expected):
    """There is no package index, so the libraries are found on PYTHONPATH. The package itself is really installed."""
    trail, folder = trail_of(ada), """~/it's "my" $(folder)"""
    setup = [f"PATH={sys.base_prefix}/bin:$PATH", f"export PYTHONPATH={sysconfig.get_path('purelib')}"]
    write_study(laptop)
    laptop.write("cluster.yaml", f"{SLURM}host: hpc\nfolder: {json.dumps(folder)}\nsetup: {json.dumps(setup)}")
    words = ["submit", "study/spec.yaml", "--cluster", "cluster.yaml", "--out", "runs/far", "--tracking", "off"]
    asking = {"SSH_ASKPASS": f"{laptop.inside}/ask", "SSH_ASKPASS_REQUIRE": "force"}

    def smm(*words, expect=0):
        return laptop.smm(*words, expect=expect, **asking)

    def logins():
        return len(laptop.lines("asked")) / 2  # the jump host asks too

    said = smm(*words, expect=2).stderr
    assert "hpc has no smm-cluster" in said and not (laptop.path / "runs/far").exists()
    laptop.run("env", *map("=".join, asking.items()), *shlex.split(said.splitlines()[-1]))
    (installed,) = ada.path.glob("*/env/lib/*/site-packages/estimation/errors.py")
    source = installed.read_text()
    installed.write_text(f"{source}# of another version\n")
    assert "hpc has a different smm-cluster" in smm(*words, expect=2).stderr
    installed.write_text(source)
    assert logins() == 2 and not queue(cluster)  # ours, and the user's own for installing

    ada.write("drop-at-sbatch", "")
    assert "`smm status runs/far` tells if the job was queued" in smm(*words, expect=1).stderr
    trail.await_held(["n1"])
    assert re.search(r"runs/far +unknown", smm("status").stdout) and logins() == 2
    assert re.search(r"State: +running\n.*RUNNING on n1.*\nProgress: .* evaluations", smm("status", "runs/far").stdout)
    assert "CANCELLED" in smm("cancel", "runs/far").stdout
    assert logins() == 3

    ada.write("drop-at-tar", "")
    before = (laptop.path / "runs/far/journal.jsonl").read_bytes()
    assert "Fetch again" in smm("fetch", "runs/far", expect=1).stderr
    assert (laptop.path / "runs/far/journal.jsonl").read_bytes() == before
    trail.hurry()
    assert f"hpc:{ada.inside}/it's" in smm("submit", "runs/far", "--cluster", "cluster.yaml").stdout
    log = smm("logs", "runs/far", "--follow").stdout
    assert "stored evaluations are at hand" in log and "converged" in log and "Welcome" not in log
    assert json.loads(smm("fetch", "runs/far", "--json").stdout) == expected
    assert logins() == 4 and (laptop.path / "runs/far/job.log").read_text() == log


def test_a_job_on_whole_nodes_keeps_to_its_cpus_and_tmpdir_and_survives_the_loss_of_its_first_node(
    ada, cluster, expected
):
    """It comes last, since the node stays down."""
    scratch = f"{ada.inside}/scratch of a job with a long name"
    ada.run("mkdir", scratch)
    config = f"nodes: 2\nsbatch: {{exclusive: true, ntasks: 2}}\nsetup: export TMPDIR='{scratch}' {IMPATIENT}"
    run = Run(ada, f"{config}\ncpus_per_node: 1").submit()
    run.trail.await_held(["n1", "n2"], run.is_going)
    assert queue(cluster, field="%C") == ["4"]
    assert [re.search(r"\bCPU,(\d+)", " ".join(each.cmdline()))[1] for each in raylets(cluster)] == ["1", "1"]
    assert {each.uids().real for each in raylets(cluster)} == {1501}
    assert len(list(cluster.path(scratch).glob("smm*/r/session_2*/smm-worker-*"))) == 2

    cluster.run("ip", "link", "set", "to-n1", "down")
    cluster.kill("n1")
    cluster.run("scontrol", "update", "nodename=n1", "state=down", "reason=test")
    assert (run.folder / "lock").read_text().splitlines()[0].endswith(" on n1")
    until(lambda: queue(cluster, field="%T") == ["PENDING"] or not run.is_going())
    cluster.run("scontrol", "update", f"job={run.id}", "NumNodes=1", "NumTasks=1", "StartTime=now+3")
    assert run.finish() == expected
    assert re.search(r"attempt 2, on n2(.|\n)*stored evaluations are at hand", run.logs())

    until(lambda: not queue(cluster, "--states=all"))
    until(lambda: "COMPLETED" in cluster.run("sacct", "-nPX", "--allusers", f"--jobs={run.id}", "-o", "State"))
    assert re.search(rf"State: +finished\nJob: +Slurm job {run.id}: COMPLETED\n", ada.smm("status", "run").stdout)
