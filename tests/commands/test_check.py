import json
import multiprocessing
import re
import textwrap

import pytest

from estimation import InputError
from estimation.commands import check
from estimation.report.check_summary import check_summary
from estimation.workflows.forecast import forecast
from estimation.workflows.opening import open_problem

SPEC = """
model: model.py:moments
parameters: {a: [0, 1], b: [0, 1]}
targets: {x: 1, y: 1}
"""


def checked(project, body, top="", spec=SPEC, seconds=600):
    lines = textwrap.indent(textwrap.dedent(body).strip(), "    ")
    header = "import ctypes, random, time\nfrom estimation import Infeasible"
    project.write("model.py", f"{header}\n{top}\ndef moments(p):\n    a, b = p['a'], p['b']\n{lines}\n")
    found = check.check_problem(open_problem(project.write("spec.yaml", spec)), seconds, 64, lambda _: None)
    assert not multiprocessing.active_children() and not (project.path / "runs").exists()
    return found["stages"][-1], " ".join(check_summary(found).split())


def test_it_measures_the_share_that_fails_the_memory_and_the_first_call(project):
    body = """
        if not held:
            held.append(b"x" * 200_000_000)
            time.sleep(1)
        if b > 0.75:
            raise Infeasible("no equilibrium")
        return {"x": a, "y": b}
    """
    stage, printed = checked(project, body, "held = []")
    assert (stage["sampled"], stage["failures"]["infeasible"]["points"]) == (256, 64)
    assert list(stage["failures"]["infeasible"]["where"]) == ["b"] and "25% (64 of 256 points)" in printed
    assert stage["memory_bytes"] > 200e6 and stage["compile_seconds"] > 0.9
    assert stage["deterministic"] and printed.endswith("Ready to run.") and "64" in stage["forecast"]["seconds"]


def test_it_shows_the_first_targets_as_they_were_understood(project):
    project.write("t.csv", "term,estimate,std.error,weight\nx,0.25,0.01,\ny,0.5,0.02,3\n")
    _, printed = checked(project, "return {'x': a, 'y': b}", spec=SPEC.replace("{x: 1, y: 1}", "t.csv"), seconds=0)
    assert re.search(r"as read value se weight [- ─]*x 0.25 0.01 1 y 0.5 0.02 3 The loss .* / se\^2", printed)


def test_it_names_parameters_that_move_nothing_but_not_one_that_acts_in_places(project):
    spec = SPEC.replace("b: [0, 1]", "b: [0, 1], c: [0, 1], typo: 2, used: 0").replace("y: 1", "y: 1, z: 1")
    body = "return {'x': a, 'y': max(b, 0.6), 'z': p['used'], 'untargeted': p['c']}"
    stage, printed = checked(project, body, spec=spec)
    assert stage["moves_nothing"] == ["c"] and printed.endswith("1 problem to fix.")
    assert stage["warnings"] == ["No moment of the baseline moves with the fixed 'typo'. Is that meant?"]


@pytest.mark.parametrize(
    ("top", "shock", "where"),
    [("", "random.random()", "a second call"), ("e = random.random()", "e", "a second process")],
)
def test_it_finds_unseeded_shocks(project, top, shock, where):
    stage, printed = checked(project, f"return {{'x': a, 'y': b + {shock}}}", top, seconds=0)
    assert stage["deterministic"] is False and f"{where}, 'y' was" in printed


@pytest.mark.slow
def test_it_outlives_a_model_that_hangs_or_crashes(project, monkeypatch):
    monkeypatch.setattr(check, "LEAST_PATIENCE", 3.0)
    monkeypatch.setattr(check, "MOST_SAMPLED", 16)  # exactly one of which lies in each sixteenth
    body = """
        if a < 1 / 16:
            ctypes.string_at(0)
        while a > 15 / 16:
            time.sleep(1)
        return {"x": a, "y": b}
    """
    stage, printed = checked(project, body)
    assert {kind: region["points"] for kind, region in stage["failures"].items()} == {"crashed": 1, "timeout": 1}
    assert "Segmentation fault" in printed and "Set evaluation.timeout" in printed


def test_it_tries_the_counterfactuals_and_every_stage(project):
    project.write("first.py", "def moments(p):\n    return {'m': p['b']}")
    project.write("first.yaml", "{model: first.py, parameters: {b: [0, 1]}, targets: {m: 0.25}}")
    spec = SPEC.replace("b: [0, 1]", "tax: 1") + "after: first.yaml\ncounterfactuals: {free: {parameters: {tax: 0}}}"
    stage, printed = checked(project, "return {'x': a / p['tax'], 'y': 4 * b}", spec=spec)
    assert stage["start"]["loss"] == pytest.approx(0.25, abs=1e-3)  # so b is the earlier stage's best
    assert printed.startswith("first spec valid") and "'free' ended as 'error'" in stage["problems"][0]


def test_it_scales_a_parameter_and_asks_for_a_policys_goal(project):
    policies = "{none: {parameters: {tax: {scale: [1, 2, 0]}}}, best: {maximize: gian, over: {tax: [1, 2]}}}"
    spec = SPEC.replace("b: [0, 1]", "b: [0, 1], tax: 1") + f"counterfactuals: {policies}"
    stage, _ = checked(project, "return {'x': a, 'y': b, 'gain': 1 / p['tax']}", spec=spec)
    assert "'none[2]' ended as 'error'" in stage["problems"][0] and "Did you mean 'gain'?" in stage["problems"][1]


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "bonus"), [(5, 0), (0, 0.1)], ids=["sound", "faulty"])
def test_it_tries_the_coarse_model_and_a_warm_start(project, nodes, bonus):
    top = f"""
def solved(p, state, nodes=50):
    extra, state["seen"] = {bonus} * bool(state), True
    return {{"x": p["a"] + 1 / nodes, "y": p["b"] + extra}}
"""
    keys = f"search: {{coarse: {{nodes: {nodes}}}}}\nevaluation: {{warm_start: true}}\n"
    stage, printed = checked(project, "pass", top, SPEC.replace(":moments", ":solved") + keys)
    assert (len(stage["problems"]), len(stage["warnings"]), stage["not_checked"]) == (not nodes, bool(bonus), [])
    assert ("With search.coarse" in printed and "ZeroDivisionError" in printed) == (not nodes)
    assert ("Warm starts change the moments" in printed and "'y'" in printed) == bool(bonus)


def test_what_there_was_no_time_for_is_not_passed(project):
    stage, printed = checked(project, "return {'x': a, 'y': a}", seconds=0)
    assert stage["moves_nothing"] is None and "Ready" not in printed
    assert "Not checked: whether a moment moves with 'a', 'b'; the share of the box that fails." in printed


def test_a_target_that_the_model_lacks_is_bad_input(project):
    with pytest.raises(InputError, match="no moment called 'y'"):
        checked(project, "return {'x': a, 'yy': b}")
    assert not multiprocessing.active_children()


def test_a_model_that_always_fails_exits_with_1_and_its_traceback(project):
    project.write("model.py", "def moments(p):\n    print('noise')\n    return {'x': p['c']}")
    project.write("spec.yaml", SPEC)
    found = json.loads(project.smm("check", "spec.yaml", "--json", expect=1).stdout)
    assert not found["ok"] and "KeyError: 'c'" in found["stages"][0]["problems"][0]
    assert not project.processes()


def test_workers_shorten_the_forecast_only_up_to_the_width(project):
    problem = open_problem(project.curve("search: {width: 10, max_evaluations: 800}\ninference: off"))
    found = forecast(problem, 100.0, 0.0, 1000)
    worst = {int(workers): times[2] for workers, times in found["seconds"].items()}
    assert found["evaluations"][2] == 800 and worst[1] == pytest.approx(800 * 100, rel=0.01)
    assert worst[1000] == worst[10] == pytest.approx(worst[1] / 8, rel=0.01)


def test_it_finds_unseeded_shocks_in_a_model_without_targets(project):
    spec = "{model: model.py, parameters: {a: 1, b: 1}, counterfactuals: {more: {parameters: {a: 2}}}}"
    stage, printed = checked(project, "return {'x': a + b + random.random()}", spec=spec, seconds=0)
    assert stage["deterministic"] is False and "'x' was" in printed


@pytest.mark.parametrize("is_declared", [False, True])
def test_it_points_out_data_that_a_run_would_not_copy(project, is_declared):
    project.write("data/scale.txt", "2")
    project.write("study/model.py", "def moments(p): return {'x': p['a'] * float(open('../data/scale.txt').read())}")
    spec = project.write("study/spec.yaml", "{model: model.py, parameters: {a: [0, 1]}, targets: {x: 1}}")
    problem = open_problem(spec, {"data": ["../data"] * is_declared})
    (stage,) = check.check_problem(problem, 0, None, lambda _: None)["stages"]
    assert any("../data/scale.txt" in warning for warning in stage["warnings"]) != is_declared
