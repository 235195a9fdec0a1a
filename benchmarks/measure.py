"""Runs commands as a user does, and measures them from outside."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

SMM = (sys.executable, "-m", "estimation")
HERE = ("--workers", "0", "--tracking", "off")

# Eight parameters and twelve moments with many basins. It costs about 10 microseconds, so it shows the engine alone.
CHEAP_MODEL = """
import math, os, time
DELAY = float(os.environ.get("DELAY", 0))

def moments(params):
    if DELAY:
        time.sleep(DELAY)
    x = list(params.values())
    return {f"m{i}": math.sin(3 * x[i % len(x)] + i) + x[(i + 1) % len(x)] for i in range(12)}
"""


def write_cheap_project(parameters: int = 8) -> None:
    Path("model.py").write_text(CHEAP_MODEL)
    boxes = ", ".join(f"x{i}: [-2, 2]" for i in range(parameters))
    targets = ", ".join(f"m{i}: {{value: {0.1 * (i + 1):.1f}, se: 0.1}}" for i in range(12))
    Path("spec.yaml").write_text(f"model: model.py\nparameters: {{{boxes}}}\ntargets: {{{targets}}}\n")


@contextmanager
def scratch_folder(figures: bool = False) -> Iterator[None]:
    """An empty working directory, with an empty numba cache."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        os.environ.update(SMM_CACHE_DIR=f"{folder}/cache", SMM_FIGURES="on" if figures else "off")
        yield


@dataclass
class Cost:
    wall: float
    cpu: float  # of the command's own process
    memory: float  # MB; the peak of the sum over all its processes, with shared pages counted once

    def __str__(self) -> str:
        return f"{self.wall:6.1f} s wall, {self.cpu:6.1f} s CPU, {self.memory:5.0f} MB"


def measured(*command: object) -> Cost:
    began, cpu, memory = time.perf_counter(), 0.0, 0
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=log)
        for tick in range(10**9):
            with suppress(psutil.Error):
                cpu = sum(process.cpu_times()[:2])
                if process.status() == psutil.STATUS_ZOMBIE:
                    break
                if tick % 10 == 0:
                    family = [process, *process.children(recursive=True)]
                    memory = max(memory, sum(member.memory_full_info().pss for member in family))
            time.sleep(0.05)
        if process.wait():
            log.seek(0)
            sys.exit(log.read().decode())
    return Cost(time.perf_counter() - began, cpu, memory / 2**20)


@contextmanager
def started(*command: object, env: dict[str, str] | None = None) -> Iterator[psutil.Popen]:
    """The process and its children are ended with the block. If it failed by itself, so does the benchmark."""
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log, env=env)
        try:
            yield process
        finally:
            code = process.poll()
            family = [process, *process.children(recursive=True)] if code is None else []
            for member in family:
                with suppress(psutil.Error):
                    member.kill()
            psutil.wait_procs(family, timeout=1)
        if code:
            log.seek(0)
            sys.exit(log.read().decode(errors="replace")[-3000:])


def quiet_ray() -> dict[str, str]:
    """The environment for a stock Ray that keeps to this machine and to the working directory."""
    Path("ray_bootstrap_config.yaml").write_text("{}")  # with this in its home, Ray does not ask which cloud it is on
    quiet = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": "disabled"}
    return (
        os.environ | quiet | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "HOME": os.getcwd(), "RAY_TMPDIR": os.getcwd()}
    )


def lines_in(path: str | Path) -> int:
    return Path(path).read_bytes().count(b"\n") if Path(path).exists() else 0
