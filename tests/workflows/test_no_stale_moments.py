"""Moments that one model, option or data file gave never answer for another."""

import importlib
import os
import signal
import subprocess
import sys
from collections import deque

import numpy as np
import pytest
import scipy.special
from numba import float64, typed
from numba.experimental import jitclass

import estimation
from estimation import InputError
from estimation.model.fingerprint import digest
from estimation.record.journal import Journal
from tests.helpers import HERE, RECHECKED

LINE = {"parameters": {"x": (0, 4)}, "targets": {"y": 2}, "search": "least_squares", "inference": "off"}


@jitclass([("rate", float64)])
class Tax:
    def __init__(self, rate):
        self.rate = rate


@pytest.fixture
def users_modules(project, monkeypatch):
    monkeypatch.syspath_prepend(project.path)
    yield
    for name in ("users_config", "users_solver"):
        sys.modules.pop(name, None)


def x_of(model, **keys):
    return estimation.estimate(model, **(LINE | HERE | keys)).estimates["x"]


def test_options_that_differ_have_different_digests_and_equal_ones_the_same():
    def options():
        functions = [np.log, np.sqrt, scipy.special.expit, scipy.special.ndtr]
        return [
            Tax(0.2),
            Tax(0.5),
            *(kind([i]) for kind in (typed.List, deque) for i in (kind.__name__, "")),
            *functions,
        ]

    first, second = ([digest(option) for option in options()] for _ in range(2))
    assert first == second and len(set(first[:4] + first[6:])) == 8 and first[4] != first[5]
    opaque = [(i for i in [1]), (i for i in [2])]
    assert digest(opaque[0]) != digest(opaque[1])


@pytest.mark.slow
def test_workers_see_a_live_models_modules_and_jitclasses_as_they_are_in_memory(project, users_modules, shared_ray):
    project.write("users_config.py", "SLOPE = 1.0")
    config = importlib.import_module("users_config")
    config.SLOPE = 2.0

    def moments(params):
        return {"y": config.SLOPE * Tax(params["x"]).rate}

    assert x_of(moments, workers=1) == x_of(moments) == pytest.approx(1)


def test_an_edit_two_imports_away_from_a_live_model_is_refused_and_harms_nothing(project, users_modules):
    project.write("users_config.py", "def slope(): return 2")
    project.write("users_solver.py", "import users_config\ndef solve(x): return users_config.slope() * x")
    solver = importlib.import_module("users_solver")

    def moments(params):
        return {"y": solver.solve(params["x"])}

    x_of(moments, out="run")
    project.write("users_config.py", "def slope(): return 4")
    with pytest.raises(InputError, match=r"file users_config\.py"):
        x_of(moments, out="run")


def test_refusing_a_changed_closure_leaves_the_finished_run_as_it_was(project):
    def make(slope):
        return lambda params: {"y": slope * params["x"]}

    x_of(make(2), out="run")
    before = project.result("run")
    for _ in range(2):
        with pytest.raises(InputError, match="value slope"):
            x_of(make(4), out="run")
    assert project.result("run") == before


@pytest.mark.slow
def test_numbas_own_cache_cannot_hide_an_edit_from_a_live_model(project):
    jitted = "from numba import njit\n{}\n@njit(cache=True)\ndef {}"
    project.write("outer.py", jitted.format("from inner import slope", "line(x): return slope() * x"))
    spec = "{'model': lambda params: {'y': outer.line(params['x'])}, 'parameters': {'x': 1}}"
    script = f"import estimation, outer; print(estimation.evaluate({spec})['moments']['y'])"
    for slope in (2.0, 4.0):
        project.write("inner.py", jitted.format("", f"slope(): return {slope}"))
        assert float(subprocess.check_output([sys.executable, "-B", "-c", script])) == slope


def test_data_that_a_loaded_model_keeps_is_read_again_once_it_changes(project):
    model = "import functools\nslope = functools.cache(lambda: float(open('slope.txt').read()))\n"
    project.write("model.py", model + "def moments(params): return {'y': slope() * params['x']}")
    project.write("slope.txt", "2")
    assert x_of("model.py") == x_of("model.py", out="second") == pytest.approx(1)
    assert (project.path / "second" / "code" / "slope.txt").is_file()
    project.write("slope.txt", "4")
    assert x_of("model.py") == pytest.approx(0.5)


def test_a_file_added_to_a_data_folder_is_a_change(project):
    project.write("model.py", "import os\ndef moments(params): return {'y': len(os.listdir('parts')) * params['x']}")
    project.write("parts/a", "")
    x_of("model.py", data=["parts"], out="run")
    project.write("parts/b", "")
    with pytest.raises(InputError, match="folder parts"):
        x_of("model.py", data=["parts"], out="run")
    assert x_of("model.py", data=["parts"], reuse="run") == pytest.approx(1)


@pytest.mark.parametrize("model", ["model.py", {"command": ["sh", "model.sh"]}], ids=["python", "program"])
def test_a_log_that_an_option_names_is_not_data(project, model):
    project.write("model.py", "def moments(params, log):\n print(file=open(log, 'a'))\n return {'y': params['x']}")
    project.write("model.sh", f"echo >> '{project.path}/log'; echo '{{\"y\": 1}}' > $2")
    stored = rechecked = 0
    for budget in (3, 6, 9):
        keys = LINE | {"options": {"log": "log"}, "search": {"max_evaluations": budget}}
        result = estimation.estimate(model, out="run", **keys, **HERE)
        journal = project.lines("run/journal.jsonl")
        rechecked += min(stored, RECHECKED)
        stored = result.evaluations
    assert len(project.lines("log")) == sum(b'"record":"evaluation"' in line for line in journal) + rechecked
    assert not any("hanged" in w for w in result.warnings)


def test_a_run_with_mixed_moments_is_not_reused(project):
    project.write("model.py", "def moments(params): return {'y': 2 * params['x']}")
    x_of("model.py", out="run")
    project.write("model.py", "def moments(params): return {'y': 4 * params['x']}")
    project.smm("resume", "run", "--accept-changes", "--workers", "0")
    assert x_of("model.py", reuse="run") == pytest.approx(0.5)


def test_a_ctrl_c_that_the_model_swallows_still_stops_the_run_and_is_no_evaluation(project):
    def moments(params):
        try:
            if params["x"] > 1:
                os.kill(os.getpid(), signal.SIGINT)
        except BaseException as error:
            raise SystemError("as numba reports it") from error
        return {"y": params["x"]}

    with pytest.raises(KeyboardInterrupt):
        x_of(moments, out="run")
    assert b"SystemError" not in (project.path / "run" / "journal.jsonl").read_bytes()


def test_an_edit_to_a_helper_elsewhere_on_the_path_reaches_the_next_call(project, monkeypatch):
    project.write("study/model.py", "from far import slope\ndef moments(p): return {'y': slope.VALUE * p['x']}")
    project.write("lib/far/__init__.py", "")
    monkeypatch.syspath_prepend(project.path / "lib")
    for slope in (1, 2, 4):
        project.write("lib/far/slope.py", f"VALUE = {slope}")
        assert x_of("study/model.py") == pytest.approx(2 / slope)


def test_reuse_keeps_no_moment_that_the_model_no_longer_gives(project, monkeypatch):
    project.write("model.py", "import os\ndef moments(p): return {'y': float(os.environ['SLOPE']) * p['x']}")
    monkeypatch.setenv("SLOPE", "1")
    assert x_of("model.py", out="first") == x_of("model.py", reuse="first") == pytest.approx(2)
    monkeypatch.setenv("SLOPE", "2")
    assert x_of("model.py", reuse="first", out="second") == x_of("model.py", out="second") == pytest.approx(1)
    assert any("at a stored point 'y' was" in warning for warning in estimation.load("second").warnings)
    stored = Journal(project.path / "second/journal.jsonl")
    assert not stored.damaged and all(each.moments[0] == 2 * key[1][0] for key, each in stored.evaluations.items())
