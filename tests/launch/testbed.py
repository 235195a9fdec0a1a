"""Three hosts in namespaces of their own, with or without Slurm. Nothing in them can reach any other machine."""

import os
import re
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.helpers import Project, until

BED = "/run/testbed"
ADDRESSES = {"login": "10.88.0.10", "n1": "10.88.0.1", "n2": "10.88.0.2"}
ENVIRONMENT = {
    "PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin",
    "HOME": f"{BED}/home",
    "TMPDIR": "/var/tmp",
    "SLURM_CONF": f"{BED}/slurm.conf",
}
PACKAGES = {"ip": "iproute2", "unshare": "util-linux", "nsenter": "util-linux"}
SLURM_PACKAGES = {"munged": "munge", "slurmctld": "slurmctld", "slurmd": "slurmd", "sbatch": "slurm-client"}


def _inner_pid(process):
    return re.search(r"NSpid:.*\s(\d+)\n", Path(f"/proc/{process.pid}/status").read_text())[1]


class Testbed:
    __test__ = False

    def __init__(self, first):
        self._first = first
        self._hosts = {"login": first.pid}
        children = {_inner_pid(child): child.pid for child in first.children()}
        for node in ("n1", "n2"):
            self._hosts[node] = children[self.path(f"{BED}/{node}.host").read_text().strip()]
        self._daemons = {first.pid, *(child.pid for child in first.children(recursive=True))}

    def path(self, path, host="login"):
        """A file as that host sees it."""
        return Path(f"/proc/{self._hosts[host]}/root{path}")

    def on(self, host, folder="/"):
        """The words that run a command there."""
        variables = [f"{name}={value}" for name, value in ENVIRONMENT.items()]
        spaces = ["--net", "--uts", "--mount", "--pid"]
        return ["nsenter", f"--target={self._hosts[host]}", *spaces, "env", f"--chdir={folder}", *variables]

    def run(self, *words, host="login"):
        done = subprocess.run([*self.on(host), *map(str, words)], capture_output=True, text=True, timeout=300)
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


@contextmanager
def sealed(slurm=False):
    needed = PACKAGES | (SLURM_PACKAGES if slurm else {})
    if missing := {name for program, name in needed.items() if not shutil.which(program, path=ENVIRONMENT["PATH"])}:
        pytest.skip(f"the testbed needs the Debian packages {', '.join(sorted(missing))}")
    unshare = ["unshare", "--net", "--uts", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    if os.geteuid() or subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("the testbed needs root, to make network namespaces")
    words = [*unshare, "bash", Path(__file__).with_suffix(".sh"), *["slurm"] * slurm]
    with subprocess.Popen(words, env=ENVIRONMENT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "ready\n"
        yield Testbed(psutil.Process(holder.pid).children()[0])
