"""Four hosts in namespaces of their own, with or without Slurm. Nothing in them can reach any other machine."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.helpers import REPOSITORY, Project, until

BED = "/run/testbed"
ADDRESSES = {"login": "10.88.0.10", "n1": "10.88.0.1", "n2": "10.88.0.2"}
ENVIRONMENT = {
    "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin",
    "HOME": f"{BED}/home",
    "TMPDIR": "/var/tmp",
    "SLURM_CONF": f"{BED}/slurm.conf",
}
PACKAGES = {  # for each part of the testbed, its programs and the Debian packages that have them
    "": {"ip": "iproute2", "unshare": "util-linux", "nsenter": "util-linux"},
    "slurm": {"munged": "munge", "slurmctld": "slurmctld", "slurmd": "slurmd", "sbatch": "slurm-client"},
    "accounting": {"slurmdbd": "slurmdbd", "mariadbd": "mariadb-server-core", "mariadb": "mariadb-client-core"},
    "users": {"setpriv": "util-linux"},
    "keys": {"sshd": "openssh-server", "ssh": "openssh-client"},
    "sshd": {},
}
# What users other than root must reach. The checkout itself may be closed to them, so its folders are named.
CODE = [str(REPOSITORY / name) for name in ("estimation", "models", "experiments", "cluster", "tests")]
SHOWN = sorted({*CODE, sys.base_prefix, sys.prefix})
HURRIED = """
import signal, sys
from estimation import cli
from estimation.launch import aws, kuberay, rented
aws.POLL_SECONDS = rented.POLL_SECONDS = 1
kuberay.ASKING_SECONDS = rented.WORKER_SECONDS = 12
del sys.argv[1:4]  # python -m estimation
signal.alarm(600)
cli.main()
"""


def needs(source, *programs):
    if missing := [program for program in programs if not shutil.which(program, path=ENVIRONMENT["PATH"])]:
        pytest.skip(f"it needs {', '.join(missing)}, from {source}")


def read_until(stream, text):
    """The lines up to the first that has `text`, or all of them. The command's own time limit ends the wait."""
    said = ""
    while text not in said and (line := stream.readline()):
        said += line
    return said


def _inner_pid(process):
    return re.search(r"NSpid:.*\s(\d+)\n", Path(f"/proc/{process.pid}/status").read_text())[1]


class Testbed:
    __test__ = False

    def __init__(self, first):
        self._first = first
        self._hosts = {"login": first.pid}
        children = {_inner_pid(child): child.pid for child in first.children()}
        for node in ("n1", "n2", "laptop"):
            self._hosts[node] = children[self.path(f"{BED}/{node}.host").read_text().strip()]
        self._daemons = {first.pid, *(child.pid for child in first.children(recursive=True))}

    def path(self, path, host="login"):
        """A file as that host sees it."""
        return Path(f"/proc/{self._hosts[host]}/root{path}")

    def on(self, host, folder="/", user=None):
        """The words that run a command there."""
        variables = [f"{name}={value}" for name, value in ENVIRONMENT.items()]
        entering = ["nsenter", f"--target={self._hosts[host]}", "--net", "--uts", "--mount", "--pid"]
        if user is not None:
            entering += ["setpriv", f"--reuid={user}", "--regid=100", "--clear-groups"]
            variables += [f"HOME=/run/home/{user}", f"USER={user}", f"LOGNAME={user}", "SMM_CACHE_DIR="]
        return [*entering, "env", f"--chdir={folder}", *variables]

    def run(self, *words, host="login", user=None):
        command = [*self.on(host, user=user), *map(str, words)]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def processes(self, host=None):
        """All that is alive in the testbed, or on one host, besides what it began with."""
        kind, member = ("pid", self._first.pid) if host is None else ("net", self._hosts[host])
        space, found = os.readlink(f"/proc/{member}/ns/{kind}"), []
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                is_inside = os.readlink(f"/proc/{process.pid}/ns/{kind}") == space
                if is_inside and process.pid not in self._daemons and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found

    def kill(self, host):
        for process in self.processes(host):
            with suppress(psutil.NoSuchProcess):
                process.kill()

    def await_quiet(self):
        with suppress(AssertionError):
            until(lambda: not self.processes(), seconds=120)
        assert [process.cmdline() for process in self.processes()] == []


class ProjectOnLogin(Project):
    def __init__(self, path, bed):
        super().__init__(path)
        self._bed = bed

    def start(self, *words, before=(), **environment):
        return super().start(*words, before=[*self._bed.on("login", self.path), *before], **environment)


class Home(Project):
    """The home of a user who is not root. `path` is how the test reaches it, and `inside` how the hosts do."""

    def __init__(self, bed, user, host="login"):
        self.bed, self.user, self.host, self.inside = bed, user, host, f"/run/home/{user}"
        super().__init__(bed.path(self.inside))

    def write(self, name, text):
        file = super().write(name, text)
        self.own()
        return file

    def own(self):
        self.bed.run("chown", "-R", f"{self.user}:100", self.inside)

    def start(self, *words, **environment):
        return super().start(*words, before=self.bed.on(self.host, self.inside, self.user), **environment)

    def start_in_a_hurry(self, *words, **environment):
        """The same command, with shorter pauses between its looks at a rented cluster."""
        entering = self.bed.on(self.host, self.inside, self.user)
        return super().start(*words, before=[*entering, sys.executable, "-c", HURRIED], **environment)

    def run(self, *words):
        return self.bed.run("env", f"--chdir={self.inside}", *words, host=self.host, user=self.user)


@contextmanager
def sealed(*parts):
    """testbed.sh lists the parts."""
    for part in ("", *parts):
        for program, package in PACKAGES[part].items():
            needs(f"Debian's {package}", program)
    unshare = ["unshare", "--net", "--uts", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    if os.geteuid() or subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("the testbed needs root, to make network namespaces")
    words = [*unshare, "bash", Path(__file__).with_suffix(".sh"), *parts]
    environment = ENVIRONMENT | {"SHOWN": "\n".join(SHOWN)}
    with subprocess.Popen(words, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "ready\n"
        yield Testbed(psutil.Process(holder.pid).children()[0])
