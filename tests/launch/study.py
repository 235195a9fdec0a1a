"""A small study for clusters. Its model says where it runs, and can be held still while a test acts."""

from collections import Counter

import estimation
from tests.helpers import CURVE_SPEC, HERE, until

MODEL = """
    import math, os, socket, time

    def moments(params):
        a, b = params["a"], params["b"]
        if trail := os.environ.get("TRAIL"):
            with open(trail, "a") as calls:
                print(socket.gethostname(), a, b, file=calls)
            if not os.path.exists(trail + ".hurry"):
                time.sleep(0.14)  # so that points travel one at a time
            while os.path.exists(trail + ".hold") and os.path.getsize(trail) > 300:
                open(f"{trail}.held-on-{socket.gethostname()}", "w").close()
                time.sleep(0.05)
        with open("inputs/power.txt") as unannounced:
            power = float(unannounced.read())
        return {"sum": a + b, "product": a * b, "decay": math.exp(-a * b**power)}
"""
SEARCH = """
    search: {method: optuna, sampler: sobol, trials: 32}
"""


def write_study(project, more=""):
    project.write("study/model.py", MODEL)
    project.write("study/inputs/power.txt", "2.1")
    return project.write("study/spec.yaml", CURVE_SPEC.rstrip(" ") + SEARCH.lstrip("\n") + more)


def local(project, **keywords):
    """The record of the same study, run in this process."""
    workflow = estimation.sweep if keywords else estimation.run
    return project.result(
        workflow(project.path / "study/spec.yaml", out=project.path / "local", **HERE, **keywords).directory
    )


def trail_of(home):
    """The same study in a user's home, and its trail."""
    write_study(home)
    trail = Trail(home.path / "trail")
    home.own()
    return trail


class Trail:
    """The model's calls. While it is held, each worker stops in its next one, after the first few."""

    def __init__(self, path):
        self.path, self._hold = path, path.with_name(f"{path.name}.hold")
        self.path.touch()
        self._hold.touch()

    def release(self):
        self._hold.unlink()

    def hurry(self):
        """Release it for good. Points then travel in batches, so calls can no longer be counted exactly."""
        self.path.with_name(f"{self.path.name}.hurry").touch()
        self.release()

    def calls(self):
        return [line.split(" ", 1) for line in self.path.read_text().splitlines() if line.count(" ") == 2]

    def hosts(self):
        return {host for host, _ in self.calls()}

    def repeats(self):
        return sum(count - 1 for count in Counter(point for _, point in self.calls()).values())

    def await_held(self, hosts, is_going=lambda: True):
        """Until a worker on each host is inside a call, which it then cannot leave."""
        marks = [self.path.with_name(f"{self.path.name}.held-on-{host}") for host in hosts]
        until(lambda: all(mark.exists() for mark in marks) or not is_going())
        assert self.hosts() == set(hosts)
