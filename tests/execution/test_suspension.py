"""Time spent suspended is no timeout."""

import os
import signal
import time
from contextlib import suppress

import psutil
import pytest

from estimation.model import stopwatch
from tests.helpers import finished, until

LIMIT = 5  # seconds

# Each notes its call, and waits to be let go.
PYTHON = """
    import os, time

    def moments(params):
        with open("calls", "a") as calls:
            print(os.getpid(), file=calls)
        while not os.path.exists("go"):
            time.sleep(0.01)
        return {"y": 1}
"""
PROGRAM = "cd '{folder}'; echo $$ >> calls; until [ -e go ]; do sleep 0.01; done; echo '{{\"y\": 1}}' > $2"


def test_a_step_that_took_an_hour_counts_as_a_short_one_and_others_count_in_full(monkeypatch):
    def left_after(steps):
        now, waits = [0.0], iter(steps)

        def wait(_):
            now[0] += (step := next(waits, 0.0))
            return not step

        monkeypatch.setattr(stopwatch, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
        return stopwatch.time_left(1.0, wait)

    assert left_after([0.1, 3600, 0.1]) == pytest.approx(0.8 - stopwatch.LONGEST_STEP)
    assert left_after([0.1] * 11) == 0


@pytest.mark.slow
@pytest.mark.parametrize("whom", ["all", "the model"])
@pytest.mark.parametrize(("model", "workers"), [("model.py", 1), ("{command: [sh, model.sh]}", 0)])
def test_a_call_that_is_suspended_for_longer_than_its_limit_goes_on(project, model, workers, whom):
    project.write("model.py", PYTHON)
    project.write("model.sh", PROGRAM.format(folder=project.path))
    project.write("spec.yaml", f"{{model: {model}, parameters: {{x: 1}}, evaluation: {{timeout: {LIMIT}}}}}")
    run = project.start("run", "spec.yaml", "--out", "run", "--workers", workers, "--tracking", "off")
    (pid,) = until(lambda: project.lines("calls"), run)
    suspended = project.processes() if whom == "all" else [psutil.Process(int(pid))]
    for number, seconds in ((signal.SIGSTOP, LIMIT + 1), (signal.SIGCONT, 0.5)):
        for process in suspended:
            with suppress(ProcessLookupError):
                os.kill(process.pid, number)
        time.sleep(seconds)
    assert project.lines("calls") == [pid] and psutil.pid_exists(int(pid))
    project.write("go", "")
    finished(run)
    assert project.result("run")["failures"] == {} and project.result("run")["moments"] == {"y": 1}
    until(lambda: not project.processes(), seconds=30)
