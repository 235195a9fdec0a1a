import subprocess
import sys

import numpy as np
import pytest

from estimation.search.optuna_adapter import as_study
from tests.search.driving import box, run

SQUARE = box([-1, -1], [2, 2])


def bowl(x):
    return x - [0.7, 1.2]


@pytest.mark.parametrize(("sampler", "within"), [("tpe", 0.05), ("cmaes", 1e-3), ("sobol", 0.2)])
def test_a_sampler_alone_spends_the_budget_quietly_and_does_not_claim_convergence(sampler, within, capfd):
    found = run(SQUARE, bowl, method="optuna", sampler=sampler, local="none", max_evaluations=360, width=6)
    assert found.x == pytest.approx([0.7, 1.2], abs=within)
    assert found.evaluations == 360 and not found.outcome.converged
    assert capfd.readouterr() == ("", "")


def test_sampler_settings_reach_the_sampler_in_the_users_units():
    settings = {"x0": {"x0": 1.5, "x1": -0.5}, "sigma0": 1e-4}
    found = run(SQUARE, bowl, method="optuna", sampler="cmaes", sampler_settings=settings, budget=32)
    assert SQUARE.from_unit(found.batches[0]) == pytest.approx(np.tile([1.5, -0.5], (16, 1)), abs=0.01)


def test_a_history_opens_as_a_study():
    points, losses = np.array([[0.5, 10], [0.1, 1], [0.9, 100]]), np.array([2, np.nan, 1])
    study = as_study(["a", "b"], np.array([0, 1]), np.array([1, 100]), [False, True], points, losses)
    assert study.best_params == {"a": 0.9, "b": 100} and study.best_value == 1
    assert [trial.state.name for trial in study.trials] == ["COMPLETE", "FAIL", "COMPLETE"]
    assert study.trials[0].distributions["b"].log


def test_heavy_libraries_are_not_loaded_until_they_are_needed():
    code = (
        "import sys, estimation.search.methods; print({'optuna', 'scipy.stats', 'scipy.optimize'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "settings", [{"scramble": True}, {"scramble": False}, {"qmc_type": "halton", "scramble": True}]
)
def test_sobol_draws_what_optunas_sampler_draws(settings):
    import optuna

    study = optuna.create_study(sampler=optuna.samplers.QMCSampler(seed=5, **settings))
    axes = {name: optuna.distributions.FloatDistribution(0, 1) for name in "ab"}
    study.add_trial(optuna.trial.create_trial(params={"a": 0, "b": 0}, distributions=axes, value=0))
    expected = [list(study.ask(axes).params.values()) for _ in range(20)]
    keys = {"method": "optuna", "sampler": "sobol", "sampler_settings": settings | {"seed": 5}}
    assert run(SQUARE, bowl, budget=20, width=6, **keys).asked == pytest.approx(np.array(expected), abs=1e-15)


@pytest.mark.parametrize(
    "settings", [{"use_separable_cma": True}, {"lr_adapt": True}, {"popsize": 9}, {"n_startup_trials": 20}, {"seed": 1}]
)
def test_each_setting_of_cmaes_changes_its_path_and_not_its_goal(settings):
    keys = {"method": "optuna", "sampler": "cmaes", "local": "none", "max_evaluations": 600, "width": 6}
    found = run(SQUARE, bowl, sampler_settings=settings, **keys)
    assert found.x == pytest.approx([0.7, 1.2], abs=0.05)
    assert not np.array_equal(found.asked[:60], run(SQUARE, bowl, budget=60, **keys).asked)


def test_tpe_takes_over_after_a_start_up_longer_than_the_thinned_study():
    keys = {"method": "optuna", "local": "none", "max_evaluations": 440, "width": 10}
    found = run(SQUARE, bowl, sampler_settings={"n_startup_trials": 400}, **keys)
    distance = np.linalg.norm(found.history.residuals, axis=1)
    assert np.median(distance[400:]) < np.median(distance[:400]) / 2
