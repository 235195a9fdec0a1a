"""What lets a run be large: moments that are held once, a bounded fit, cheap steps, and a warning in time."""

import shutil
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import estimation
from estimation.estimator import thinning, trials
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.execution import scheduler
from estimation.model.evaluation import Evaluation, Point
from estimation.search import trust_region
from estimation.workflows.monitor import Monitor
from estimation.workflows.opening import open_problem
from estimation.workflows.room import want_of_room
from tests.helpers import HERE


def test_a_trial_keeps_no_copy_of_its_moments(project):
    problem = open_problem(project.curve())
    evaluation = Evaluation("ok", ("extra", "decay", "product", "sum"), np.arange(4.0))
    evaluator = Evaluator(problem, TaskLog(has_succeeded=True))
    first, second = (
        evaluator.lined_up(evaluator.averaged([(Point(problem.setups[0], (a, 1.5)), evaluation)], ""))
        for a in (0.1, 0.2)
    )
    assert (
        first.matched.tolist() == [3, 2, 1] and first.moments is evaluation.moments and first.columns is second.columns
    )


@pytest.mark.slow
def test_a_thinned_fit_gives_the_same_estimates_errors_and_cells(project, monkeypatch):
    spec = project.curve("sweep: {targets: {sum: {se: [1]}}}")
    whole = estimation.sweep(spec, **HERE)
    kept, thinned = [], thinning.thinned
    for name, value in {"MOST_NUMBERS": 0, "FEWEST": 0, "FIRST": 5}.items():
        monkeypatch.setattr(thinning, name, value)
    monkeypatch.setattr(trials, "CHUNK", 28)
    monkeypatch.setattr("estimation.estimator.fit.thinned", lambda *given: kept.append(thinned(*given)) or kept[-1])
    thin = estimation.sweep(spec, **HERE)
    assert max(map(len, kept)) == 60 < len(thin.history) and thin.history.equals(whole.history)
    assert (thin.estimates, thin.standard_errors) == (whole.estimates, whole.standard_errors)
    assert thin.table["a"].tolist() == pytest.approx(whole.table["a"].tolist(), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_among_many_parameters_solves_the_trust_region_problem(seed):
    rng, n = np.random.default_rng(seed), trust_region.MANY + 1
    J, g, radius = rng.normal(size=(n // 2 if seed == 3 else 2 * n, n)), rng.normal(size=n), 10.0 ** (1 - seed)
    B = J.T @ J  # singular for the last seed
    step, damping = trust_region._in_ball(B, g, radius)
    assert (B + damping * np.eye(n)) @ step == pytest.approx(-g, abs=1e-8)
    assert damping >= 0 and (0.999 * radius if damping else 0) <= np.linalg.norm(step) <= 1.02 * radius


def test_untargeted_output_that_would_fill_the_disk_is_warned_of_in_the_first_rounds(project, monkeypatch, capsys):
    said, warn = [], Monitor.warn
    monkeypatch.setattr(Monitor, "warn", lambda self, text: (said.append(self._progress.evaluations), warn(self, text)))

    def moments(params):
        return {"y": params["x"], "path": np.linspace(0, params["x"], 500) / 3}

    monkeypatch.setattr(scheduler, "TICK_SECONDS", 0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=400_000))
    result = estimation.estimate(moments, {"x": (0, 1)}, {"y": 0.4}, search={"max_evaluations": 48}, **HERE)
    warnings = [text for text in capsys.readouterr().err.splitlines() if "disk may fill" in text]
    assert len(warnings) == 1 and "500 are untargeted" in warnings[0] and said[0] < 20
    written = sum((result.directory / name).stat().st_size for name in ("journal.jsonl", "history.csv"))
    assert "20.1 kB on disk for each" in warnings[0] and written / result.evaluations == pytest.approx(20_100, rel=0.2)


def test_memory_is_warned_of_too_and_an_ordinary_run_is_not(project, monkeypatch):
    problem = open_problem(project.curve())
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e13))
    for memory, moments, has_rows, words in [
        (1e9, 3, False, ""),
        (1e9, 500, True, "Memory may run out"),
        (1e12, 100_000, False, "may take 7.2 GB of disk"),
        (500, 3, False, "Inference on 3 targets"),
    ]:
        monkeypatch.setattr(psutil, "virtual_memory", lambda free=memory: SimpleNamespace(available=free))
        warning = want_of_room(problem, project.path, moments, has_rows)
        assert words in warning if words else not warning
