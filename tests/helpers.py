"""A user's project in a temporary folder, and the smm command as a real process."""

import json
import os
import subprocess
import sys
import textwrap
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

REPOSITORY = Path(__file__).resolve().parents[1]
SHARED = REPOSITORY.parent / "shared"
HERE = {"workers": 0, "tracking": "off"}
QUIETLY = ("--workers", "0", "--tracking", "off")

# Calls beside a run's evaluations: the first success again, the check of the estimate, and those on resuming.
REPEATED, CONFIRMING, RECHECKED = 1, 5, 4

# Three moments of two parameters. The targets are its moments at a = 0.3 and b = 1.5.
CURVE = """
    import math, os, time

    def curve(params):
        a, b = params["a"], params["b"]
        return {"sum": a + b, "product": a * b, "decay": math.exp(-a * b * b)}

    def moments(params):
        with open(os.environ.get("CALLS", os.devnull), "a") as calls:
            print(params["a"], params["b"], file=calls)
        time.sleep(float(os.environ.get("DELAY", 0)))
        return curve(params)
"""
CURVE_SPEC = """
    model: model.py:moments
    parameters:
      a: [0.05, 1]
      b: [1, 3]
    targets:
      sum: {value: 1.8, se: 0.1}
      product: {value: 0.45, se: 0.1}
      decay: {value: 0.5091564206075492, se: 0.1}
"""
TRUTH = {"a": 0.3, "b": 1.5}


class Project:
    def __init__(self, path):
        self.path = path
        self.mark = uuid.uuid4().hex

    def write(self, name, text):
        file = self.path / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
        return file

    def curve(self, more=""):
        self.write("model.py", CURVE)
        return self.write("spec.yaml", textwrap.dedent(CURVE_SPEC) + textwrap.dedent(more).lstrip("\n"))

    def start(self, *words, before=(), **environment):
        return subprocess.Popen(
            [*before, sys.executable, "-m", "estimation", *map(str, words)],
            cwd=self.path,
            env=os.environ | {"TEST_MARK": self.mark, "SPT_NOENV": "1"} | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def smm(self, *words, expect=0, **environment):
        return finished(self.start(*words, **environment), expect)

    def result(self, folder):
        return json.loads((self.path / folder / "result.json").read_text())

    def lines(self, name):
        file = self.path / name
        return file.read_bytes().splitlines() if file.exists() else []

    def processes(self):
        """Every live process that descends from this project's commands, orphans too."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("TEST_MARK") == self.mark and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found


def finished(process, expect=0):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == expect, f"exit {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def until(condition, process=None, seconds=300):
    """A condition that is dear to test is tested less often, which leaves the CPUs to what is waited for."""
    deadline, asked = time.monotonic() + seconds, time.monotonic()
    while not (value := condition()):
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(min(max(0.02, 3 * (time.monotonic() - asked)), 0.3))
        asked = time.monotonic()
    return value


def shared_file(name):
    """Outside data, which lies beside the checkout and is no part of it."""
    if not (path := SHARED / name).exists():
        pytest.skip(f"the outside data are not at {path}")
    return path
