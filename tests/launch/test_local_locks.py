"""Two hosts, each with its own `bindfs` mount of one folder. As on GPFS, neither sees the other's locks."""

import re
import sqlite3
from contextlib import closing

import pytest

from tests.helpers import QUIETLY, finished
from tests.launch.study import Trail, local, write_study
from tests.launch.testbed import needs, sealed

pytestmark = pytest.mark.system


def test_a_run_that_is_live_on_one_host_is_live_on_another_whose_locks_are_its_own(project):
    needs("Debian's bindfs", "bindfs")
    write_study(project)
    expected, trail = local(project), Trail(project.path / "trail")
    with sealed() as bed:

        def on(host, *words, **environment):
            return project.start(*words, before=bed.on(host, "/var/tmp/shared"), **environment)

        for host in ("n1", "n2"):
            bed.run("mkdir", "/var/tmp/shared", host=host)
            bed.run("bindfs", "-o", "attr_timeout=0,entry_timeout=0", project.path, "/var/tmp/shared", host=host)
        first = on("n1", "run", "study/spec.yaml", "--out", "run", *QUIETLY, TRAIL=str(trail.path))
        trail.await_held(["n1"], lambda: first.poll() is None or pytest.fail(first.stderr.read()))
        bed.run("flock", "--nonblock", "/var/tmp/shared/run/lock", "true", host="n2")  # the kernel lets n2 in

        assert re.search(r"still going \(process \d+ on n1", finished(on("n2", "resume", "run"), expect=2).stderr)
        assert re.search(r"State: +running", finished(on("n2", "status", "run")).stdout)
        finished(on("n2", "sync", "run", "--tracking", project.path / "store.db"))
        with closing(sqlite3.connect(project.path / "store.db")) as database:
            assert database.execute("SELECT status FROM runs").fetchall() == [("RUNNING",)]

        trail.hurry()
        finished(first)
        finished(on("n2", "resume", "run", *QUIETLY))
    assert project.result("run") == expected
