"""Kills runs and sweeps at random moments until they finish, and compares them with unbroken ones.

python -m benchmarks.soak [KILLS]. One start in twenty is on Ray, and the rest in the process, which is quicker.
"""

import random
import subprocess
import sys
import time
from collections import Counter
from itertools import count
from pathlib import Path

from benchmarks.measure import HERE, SMM, lines_in, measured, scratch_folder, write_cheap_project

POLICY = ("--set", "counterfactuals={low: {parameters: {x0: 0}}}")
JOBS = {
    "auto": ("run", "spec.yaml", *POLICY, "--set", "search.max_evaluations=400", "--set", "inference.bootstrap=10"),
    "two_heats": ("run", "spec.yaml", "--set", "search={starts: 40, width: 48, max_evaluations: 600}"),
    "nelder_mead": ("run", "spec.yaml", "--set", "search.method=nelder_mead", "--set", "search.max_evaluations=300"),
    "sweep": ("sweep", "spec.yaml", *POLICY, "--targets", "10%", "--leave-one-out", "--set", "search=least_squares"),
}


def whole_lines(folder: str) -> bytes:
    journal = Path(folder, "journal.jsonl")
    return journal.read_bytes().rpartition(b"\n")[0] if journal.exists() else b""


def kill_once(job: str, folder: str, rng: random.Random) -> str | None:
    """The stage in which it was killed, or None if it finished first."""
    stored, size = lines_in(f"{folder}/journal.jsonl"), lines_in(f"{job}/journal.jsonl")
    workers = ("--workers", "2", "--tracking", "off") if rng.random() < 0.05 else HERE
    process = subprocess.Popen(
        [*SMM, *JOBS[job], "--out", folder, *workers], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    wait_for = min(stored + rng.randrange(1, size // 4), size)
    in_start_up = rng.random() < 0.15
    while not in_start_up and process.poll() is None and lines_in(f"{folder}/journal.jsonl") < wait_for:
        time.sleep(0.005)
    time.sleep(rng.uniform(0, 1.5 if in_start_up else 0.3 if wait_for == size else 0.01))
    acknowledged = whole_lines(folder)
    process.kill()
    said = process.communicate()[1]
    assert process.returncode in (0, -9), said
    assert whole_lines(folder).startswith(acknowledged), "an acknowledged evaluation was lost"
    now = lines_in(f"{folder}/journal.jsonl")
    stage = "starting or replaying" if now == stored < size else "writing results" if now == size else "evaluating"
    return stage if process.returncode and not (stored == size and rng.random() < 0.5) else None


with scratch_folder():
    write_cheap_project(parameters=3)
    for job, words in JOBS.items():
        measured(*SMM, *words, "--out", job, *HERE)
    rng, kills = random.Random(0), Counter[str]()
    for done in count(1):
        job, folder = list(JOBS)[done % len(JOBS)], f"killed-{done}"
        while stage := kill_once(job, folder, rng):
            kills[stage] += 1
        measured(*SMM, *JOBS[job], "--out", folder, *HERE)
        for name in ("result.json", "history.csv"):
            assert Path(folder, name).read_bytes() == Path(job, name).read_bytes(), f"{name} of {job} changed"
        assert lines_in(f"{folder}/journal.jsonl") == lines_in(f"{job}/journal.jsonl"), "stored work was repeated"
        if kills.total() >= int(sys.argv[1] if sys.argv[1:] else 200):
            break
    print(f"{kills.total()} kills over {done} runs and sweeps: nothing lost, repeated or changed. {dict(kills)}")
