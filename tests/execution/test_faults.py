"""A fault of the machine is never stored as the model's, and the model's own failures cost little more for that."""

import json
import math
import os
from collections import Counter

import numpy as np
import pytest

import estimation
from estimation import Infeasible, RunError
from estimation.execution.faults import FIRST_STREAK
from estimation.model.python import PythonRunner
from estimation.record.journal import Journal
from tests.helpers import CONFIRMING, HERE, QUIETLY, REPEATED

TARGETS = {name: {"value": value, "se": 0.01} for name, value in {"u": 0.8, "v": 0.1, "w": 1}.items()}
SPEC = {"parameters": {"a": (0, 2), "b": (0, 2)}, "targets": TARGETS, "search": {"starts": 2}}
FULL = OSError(28, "No space left on device")


def economy(params):
    a, b = params["a"], params["b"]
    return {"u": a**2 + b, "v": a * b**3, "w": a + b}


@pytest.fixture
def machine(monkeypatch):
    """Calls are counted, and those in `bad` end with `fault`. It is outside the model, as a disk would be."""

    class Machine:
        calls, bad, fault = 0, (), FULL

    def call(self, setup, params):
        Machine.calls += 1
        if Machine.calls not in Machine.bad:
            return real(self, setup, params)
        if isinstance(Machine.fault, Exception):
            raise Machine.fault
        return Machine.fault

    real = PythonRunner.call
    monkeypatch.setattr(PythonRunner, "call", call)
    return Machine


def files(folder):
    return [(folder / name).read_bytes() for name in ("result.json", "history.csv")]


def stored_failures(folder):
    return [key[1] for key, each in Journal(folder / "journal.jsonl").evaluations.items() if each.has_failed]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "fault"),
    [(0.02, FULL), (0.3, Infeasible("caught")), (0.3, dict.fromkeys(TARGETS, np.nan)), (0.7, FULL), (0.999, FULL)],
    ids=["first round", "as infeasible", "as nan", "bootstrap or cell", "last call"],
)
def test_a_lasting_fault_stops_the_run_soon_and_it_resumes_to_the_clean_answer(project, machine, share, fault):
    def sweep(out):
        keys = {"inference": {"bootstrap": 20}, "sweep": {"targets": {"u": {"se": [-1, 1]}}}}
        return estimation.sweep({"model": economy, **SPEC, **keys}, out=out, **HERE).directory

    clean, first = sweep("clean"), int(share * machine.calls) + 1
    machine.calls, machine.bad, machine.fault = 0, range(first, 10**6), fault
    with pytest.raises(RunError, match=r"(?s)fails at a point where it has succeeded.*(No space|caught|finite)"):
        sweep("run")
    assert machine.calls < first + 100 and not stored_failures(project.path / "run")
    with pytest.raises(RunError, match="Nothing was added"):
        sweep("run")
    machine.bad = ()
    assert files(sweep("run")) == files(clean)


def test_a_disk_that_fills_during_inference_stops_the_run_and_it_resumes_to_the_clean_answer(project, machine):
    clean = estimation.estimate(economy, **SPEC, **HERE)
    assert clean.history["stage"].iloc[-1] == "confidence sets"
    machine.calls, machine.bad = 0, range(machine.calls - 1, 10**6)
    with pytest.raises(RunError, match="No space left on device"):
        estimation.estimate(economy, **SPEC, out="run", **HERE)
    assert estimation.load("run").status == "failed" and not stored_failures(project.path / "run")
    machine.bad = ()
    assert files(estimation.estimate(economy, **SPEC, out="run", **HERE).directory) == files(clean.directory)


@pytest.mark.parametrize("bad", [[3], [20, 21, 22], [25, 40, 41, 60]])
def test_a_fault_of_a_few_calls_leaves_no_trace(project, machine, bad):
    clean = estimation.estimate(economy, **SPEC, **HERE)
    machine.calls, machine.bad = 0, bad
    assert files(estimation.estimate(economy, **SPEC, **HERE).directory) == files(clean.directory)


@pytest.mark.parametrize("error", [Infeasible, ZeroDivisionError])
@pytest.mark.parametrize("search", ["auto", "nelder_mead"])
def test_a_model_that_fails_on_most_of_the_box_pays_only_a_few_more_calls(project, machine, error, search):
    def moments(params):
        if params["a"] > 0.7 or params["b"] > 0.6:
            raise error(f"no equilibrium at {params}")
        return economy(params)

    result = estimation.estimate(moments, **SPEC | {"search": search}, **HERE)
    inside = (result.history["a"] <= 0.7) & (result.history["b"] <= 0.6)
    assert (result.history["status"] == "ok").equals(inside) and (~inside).sum() > 10
    # One test of three calls for the kind of failure, and one each time that a streak outgrows the last tested twofold.
    longest = (~inside).groupby(inside.cumsum()).sum().max()
    tests = 1 + max(0, 1 + math.floor(math.log2(longest / FIRST_STREAK)))
    assert machine.calls <= result.evaluations + REPEATED + CONFIRMING + tests * 3


def test_a_fault_that_spoils_one_targeted_moment_is_a_fault_too(project):
    state = {"calls": 0, "is_full": True}

    def moments(params):
        state["calls"] += 1
        found = economy(params)
        return found | {next(iter(SPEC["targets"])): math.nan} if state["calls"] > 40 and state["is_full"] else found

    with pytest.raises(estimation.RunError, match="fails at a point where it has succeeded"):
        estimation.estimate(moments, **SPEC, out="run", **HERE)
    state["is_full"] = False
    assert estimation.estimate(moments, **SPEC, out="run", **HERE).failures == {}


def test_a_fault_that_looks_like_the_models_own_failures_is_found_by_its_streak_and_withdrawn(project, machine):
    def moments(params):
        if params["x"] % 3 == 0:
            raise Infeasible("no equilibrium")
        return {"y": params["x"]}

    def table(count, out):
        return estimation.tabulate(moments, [{"parameters": {"x": x}} for x in range(count)], out=out, **HERE)

    for count in (FIRST_STREAK - 2, 10 * FIRST_STREAK):  # the work may also end before the streak is long
        run = project.path / str(count)
        table(20, run)
        machine.calls, machine.bad, machine.fault = 0, range(12, 10**6), Infeasible("no equilibrium")
        with pytest.raises(RunError, match="where it has succeeded"):
            table(25 + count, run)
        assert all(x % 3 == 0 for (x,) in stored_failures(run))
        machine.bad = ()
        done = table(25 + count, run)
        assert (done["status"] == "ok").equals(done["x"] % 3 != 0)


def test_a_program_that_starts_to_fail_stops_the_run(project):
    folder = project.path
    project.write(
        "model.sh",
        f"""
        echo >> '{folder}/calls'
        if [ -e '{folder}/full' ] && [ $(wc -l < '{folder}/calls') -gt 4 ]; then echo 'quota exceeded' >&2; exit 1; fi
        echo '{{"y": 1}}' > $2
        """,
    )
    project.write("full", "")
    model, cases = {"command": ["sh", "model.sh"]}, [{"parameters": {"x": x}} for x in range(12)]
    with pytest.raises(RunError, match="quota exceeded"):
        estimation.tabulate(model, cases, out="run", **HERE)
    os.remove("full")
    assert set(estimation.tabulate(model, cases, out="run", **HERE)["status"]) == {"ok"}


def test_retry_failed_gives_the_points_that_failed_another_try_once(project, monkeypatch):
    model = """
        import os
        from estimation import Infeasible

        def moments(params):
            with open("calls", "a") as calls:
                print(params["x"], file=calls)
            if params["x"] > 3:
                raise Infeasible("no equilibrium")
            if params["x"] > 1 and "NO_LICENCE" in os.environ:
                raise RuntimeError("the large solver has no licence")
            return {"y": params["x"]}
    """
    project.write("model.py", model)
    spec = project.write("spec.yaml", "{model: model.py, parameters: {x: [0, 4]}, targets: {y: 2}}")
    with monkeypatch.context() as patched:
        patched.setenv("NO_LICENCE", "1")
        held_back = estimation.run(spec, out="run", **HERE)
    assert held_back.estimates["x"] <= 1 and estimation.run(spec, out="run", **HERE).failures == held_back.failures
    retried = json.loads(project.smm("resume", "run", "--retry-failed", "--json", *QUIETLY).stdout)
    assert retried["estimates"]["x"] == pytest.approx(2) and set(retried["failures"]) == {"infeasible"}
    records = [json.loads(line) for line in project.lines("run/journal.jsonl")]
    assert max(Counter(r["values"][0] for r in records if r.get("status") == "infeasible").values()) == 1
    assert estimation.run(spec, out="run", **HERE).failures.keys() == {"infeasible"}


LEAKY = """
    import os

    open_files = []

    def moments(params):
        open_files.append(params)
        if len(open_files) > 25 or os.path.exists("full"):
            raise OSError(24, "Too many open files")
        if params["x"] == 13:
            open_files.extend(range(99))
            raise ValueError("this leaves the solver broken")
        if params["x"] == 200:
            open("full", "w").close()
        return {"y": 2 * params["x"]}
"""


@pytest.mark.slow
def test_a_worker_that_leaks_or_is_left_broken_is_replaced_and_a_fault_that_outlasts_it_stops_the_run(
    project, shared_ray
):
    project.write("model.py", LEAKY)
    cases, keys = [{"parameters": {"x": x}} for x in range(60)], {"workers": 2, "tracking": "off"}
    table = estimation.tabulate("model.py", cases, **keys)
    assert (table["y"] == 2 * table["x"]).equals(table["x"] != 13) and table["status"][13] == "error"
    with pytest.raises(RunError, match="Too many open files"):
        estimation.tabulate("model.py", [{"parameters": {"x": x}} for x in range(198, 260)], out="run", **keys)
    assert not stored_failures(project.path / "run")
