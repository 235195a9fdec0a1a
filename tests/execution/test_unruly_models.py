"""Models that hang, crash or fail cost the points at which they do, and nothing else."""

import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

import estimation
from estimation.execution.ray_pool import RayPool
from estimation.execution.worker import examine
from estimation.model.evaluation import Limits, Point, Setup
from estimation.model.source import find_model
from estimation.record.directory import RunDirectory
from tests.helpers import HERE, QUIETLY, until

pytestmark = pytest.mark.usefixtures("shared_ray")

ON_RAY = {"workers": 2, "tracking": "off"}


@pytest.mark.slow
def test_one_run_survives_a_jitted_hang_an_abort_an_error_and_nan(project):
    project.write(
        "model.py",
        """
        import os
        from numba import njit

        @njit(cache=True)
        def settle(x):
            while x > 0.9:
                x = x * 1.0 + 1e-300
            return x

        def moments(params):
            x, y = params["x"], params["y"]
            settle(x)
            if x < 0.2:
                os.abort()
            if y > 0.8:
                raise ZeroDivisionError("no renters")
            return {"sum": x + y if y > 0.2 else float("nan"), "difference": x - y}
        """,
    )
    search = {"method": "optuna", "sampler": "sobol", "trials": 16}
    parameters, targets = {"x": (0, 1), "y": (0, 1)}, {"sum": 1.0, "difference": 0.2}
    result = estimation.estimate("model.py", parameters, targets, search=search, evaluation={"timeout": 2}, **ON_RAY)
    assert result.estimates == pytest.approx({"x": 0.6, "y": 0.4}, abs=1e-6)

    def expected(row):
        regions = {"timeout": row.x > 0.9, "crashed": row.x < 0.2, "error": row.y > 0.8, "infeasible": row.y <= 0.2}
        return next((status for status, inside in regions.items() if inside), "ok")

    history = result.history
    assert history["status"].tolist() == [expected(row) for row in history.itertuples()]
    assert set(result.failures) == {"timeout", "crashed", "error", "infeasible"}
    assert result.failures == history["status"].value_counts().drop("ok").to_dict()
    assert history["loss"].isna().equals(history["status"] != "ok")
    assert "line 12 in moments" in result.failure_regions["timeout"]["example"]
    assert "Aborted" in result.failure_regions["crashed"]["example"]


@pytest.mark.slow
def test_a_death_inside_a_batch_costs_that_point_alone_and_its_cause_is_kept(project):
    project.write(
        "model.py",
        """
        import ctypes, os, sys

        def moments(params):
            x = params["x"]
            if x == 300:
                ctypes.string_at(0)
            if x == 500:
                os.kill(os.getpid(), 9)  # as the kernel does when memory runs out
            if x == 700:
                sys.exit(3)
            return {"y": 2 * x}
        """,
    )
    table = estimation.tabulate("model.py", [{"parameters": {"x": x}} for x in range(1000)], **ON_RAY)
    failed = table[table["status"] != "ok"]
    assert failed["x"].tolist() == [300, 500, 700] and set(failed["status"]) == {"crashed"}
    assert (table["y"] == 2 * table["x"]).sum() == 997
    journal = (table.attrs["directory"] / "journal.jsonl").read_text()
    assert all(cause in journal for cause in ("Segmentation fault", "ran out of memory", "SystemExit: 3"))


@pytest.mark.slow
def test_time_spent_compiling_does_not_count_against_the_limit(project):
    project.write(
        "model.py",
        """
        import time
        from numba import njit
        from numba.extending import overload

        def slow_to_compile(x): ...

        @overload(slow_to_compile)
        def _(x):
            time.sleep(3)
            return lambda x: x

        @njit
        def kernel(x):
            return slow_to_compile(x)

        def moments(params):
            return {"y": kernel(params["x"])}
        """,
    )
    table = estimation.tabulate("model.py", [{"parameters": {"x": 1}}], evaluation={"timeout": 2}, **ON_RAY)
    assert table["status"].tolist() == ["ok"]


@pytest.mark.parametrize("killed", [False, True])
def test_a_worker_that_is_out_of_reach_but_alive_leaves_its_point_blameless(project, killed):
    def moments(params):
        Path("pid.new").write_text(str(os.getpid()))
        Path("pid.new").rename("pid")
        time.sleep(300)

    models = {"model": (find_model(moments, project.path, project.path), Limits())}
    with closing(RayPool(models, 1, None)) as pool:
        while not pool.idle:
            pool.collect(0.1, 1)
        pool.submit([Point(Setup("model", (), 0), ())])
        while not Path("pid").exists():
            pool.collect(0.1, 0)
        if killed:
            os.kill(int(Path("pid").read_text()), signal.SIGKILL)
        assert examine(pool._workers[0].folder).index == (0 if killed else None)


@pytest.mark.slow
def test_a_model_that_hangs_in_its_own_pool_of_processes_is_timed_out(project):
    project.write(
        "model.py",
        """
        import multiprocessing, time

        def moments(params):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                pool.map(time.sleep, [1e6])
        """,
    )
    table = estimation.tabulate("model.py", [{"parameters": {"x": 1}}], evaluation={"timeout": 2}, **ON_RAY)
    assert table["status"].tolist() == ["timeout"]


def test_what_a_model_forked_ends_with_a_killed_run_and_frees_its_lock(project):
    project.curve()
    project.write(
        "model.py",
        """
        import multiprocessing, pathlib, time

        def solve():
            pathlib.Path("forked").touch()
            time.sleep(400)

        def moments(params):
            child = multiprocessing.get_context("fork").Process(target=solve)
            child.start()
            child.join()
        """,
    )
    with project.start("run", "spec.yaml", "--out", "run", *QUIETLY) as driver:
        until(Path("forked").exists, driver)
        driver.kill()
    until(lambda: not project.processes() and not RunDirectory.at("run").is_live())


@pytest.mark.parametrize("workers", [0, 1])
def test_a_model_has_a_real_standard_output_and_may_close_it(project, workers):
    def moments(params):
        sys.stdout.buffer.write(b"as bytes\n")
        subprocess.run(["echo", "from a program"], stdout=sys.stdout)
        sys.stdout.close()
        return {"y": 1}

    table = estimation.tabulate(moments, [{"parameters": {"x": 1}}], workers=workers, tracking="off")
    log = (table.attrs["directory"] / "model.log").read_text()
    assert table["status"].tolist() == ["ok"] and "as bytes" in log and "from a program" in log


def test_a_panic_that_is_no_exception_costs_its_point_alone(project):
    def moments(params):
        if params["x"]:
            raise type("PanicException", (BaseException,), {})("index out of bounds")
        return {"y": 1}

    table = estimation.tabulate(moments, [{"parameters": {"x": x}} for x in (1, 0)], **HERE)
    assert table["status"].tolist() == ["error", "ok"]
