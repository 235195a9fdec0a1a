"""The promises that every search keeps."""

import numpy as np
import pytest

from estimation.search import methods
from estimation.spec.search_settings import SearchSettings
from tests.search.driving import box, drive, run

SEARCHES = {
    "auto": {},
    "auto-narrow": {"width": 1},
    "auto-two_heats": {"starts": 12},
    "auto-nelder_mead": {"local": "nelder_mead", "starts": 3},
    "least_squares": {"method": "least_squares"},
    "least_squares-narrow": {"method": "least_squares", "width": 1},
    "least_squares-3": {"method": "least_squares", "width": 3, "starts": 2},
    "nelder_mead": {"method": "nelder_mead"},
    "nelder_mead-narrow": {"method": "nelder_mead", "width": 1},
    "nelder_mead-least_squares": {"method": "nelder_mead", "local": "least_squares", "width": 4},
    "tpe": {"method": "optuna", "trials": 24, "width": 8},
    "cmaes-nelder_mead": {"method": "optuna", "sampler": "cmaes", "trials": 24, "local": "nelder_mead", "width": 8},
    "sobol": {"method": "optuna", "sampler": "sobol", "trials": 24},
    "sobol-cmaes": {"method": "optuna", "sampler": "sobol", "trials": 8, "local": "cmaes", "width": 6},
}
SLOW = {"sobol-cmaes"}
pytestmark = pytest.mark.parametrize(
    "keys", [pytest.param(keys, id=name, marks=[pytest.mark.slow] * (name in SLOW)) for name, keys in SEARCHES.items()]
)

SQUARE = box([-1, -1], [2, 2])
TRUTH = np.array([0.7, 1.2])


def curved(x):
    """Its minimum is at TRUTH, with loss 0.01."""
    e = x - TRUTH
    return np.array([e[0] + 0.2 * e[1] ** 2, np.expm1(e[1] / 2), 0.1])


def test_it_converges_and_reports_the_best_point_that_it_saw(keys):
    found = run(SQUARE, curved, **keys)
    assert found.outcome.converged and found.outcome.noise_radius == 0
    assert found.x == pytest.approx(TRUTH, abs=1e-5)
    losses = (found.history.residuals**2).sum(axis=1)
    assert found.loss == pytest.approx(losses.min(), rel=1e-15)
    assert (found.history.points == found.outcome.minima[0].point).all(axis=1).any()
    assert max(map(len, found.batches)) <= keys.get("width", 16)
    assert len(np.unique(found.asked, axis=0)) == found.evaluations


def test_it_stays_in_bounds_that_cut_off_the_minimum(keys):
    found = run(box([-1, -1], [0.5, 2], start=[-1, 2]), lambda x: np.r_[x - TRUTH, 0.1], **keys)
    assert ((found.asked >= 0) & (found.asked <= 1)).all()
    assert found.x == pytest.approx([0.5, 1.2], abs=1e-4)


@pytest.mark.parametrize("log", [False, True])
def test_it_never_leaves_the_constraints_and_finds_a_minimum_on_one(keys, log):
    space = box([0.01, 0.01], [2, 2], log=[log, False], A=[[1, 1], [1, -1]], b=[1.5, 0])
    found = run(space, lambda x: x - TRUTH, **keys)
    assert all(space.allows(space.from_unit(u)) for u in found.asked)
    assert found.x == pytest.approx([0.5, 1.0], abs=1e-4)  # the foot of the perpendicular on x0 + x1 = 1.5


def test_it_steps_round_failures_on_half_the_box_with_the_start_among_them(keys):
    space = box([-1, -1], [2, 2], start=[-0.9, -0.9])
    found = run(space, lambda x: curved(x) if x.sum() > 1.05 else np.full(3, np.nan), **keys)
    assert found.x == pytest.approx(TRUTH, abs=1e-5)


def test_it_gives_up_early_when_every_point_fails(keys):
    found = run(SQUARE, lambda x: np.full(2, np.nan), **keys)
    assert found.outcome.minima == () and not found.outcome.converged
    assert 24 <= found.evaluations <= 200


def test_a_smaller_budget_only_cuts_the_same_proposals_short(keys):
    longer = run(SQUARE, curved, budget=60, **keys)
    for budget in (0, 1, 7, longer.evaluations - 3):
        shorter = run(SQUARE, curved, budget=budget, **keys)
        assert shorter.evaluations == budget and not shorter.outcome.converged
        assert (shorter.history.points == longer.asked[:budget]).all()
        assert len(shorter.outcome.minima) >= (budget > 0)


def test_replay_on_another_machine_follows_the_stored_points(keys):
    """The answers differ from the proposals in their last digits, as stored ones do. That must not grow."""

    def stored(points):
        return np.round(points, 13)

    settings = SearchSettings(**keys)
    first = drive(SQUARE, methods.search(SQUARE, settings, 3, 60), curved, stored)
    answers = iter(first.batches)
    again = drive(SQUARE, methods.search(SQUARE, settings, 3, 60), curved, lambda _: stored(next(answers)))
    assert (again.asked == first.asked).all()
    assert (first.history.points == first.outcome.minima[0].point).all(axis=1).any()


def test_a_finished_run_as_head_start_costs_little(keys):
    earlier = run(SQUARE, curved, **keys)
    again = run(SQUARE, curved, known=earlier.history, **keys)
    assert again.outcome.converged and again.loss <= earlier.loss
    assert again.evaluations <= earlier.evaluations / 3
    assert run(SQUARE, curved, known=earlier.history, budget=0, **keys).loss == earlier.loss


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_one_parameter_at_any_scale_of_residuals(keys, scale):
    found = run(box([0], [3]), lambda x: scale * np.r_[x**2 - 2, 0.01], **keys)
    assert found.x == pytest.approx([np.sqrt(2)], abs=1e-6)


def test_fewer_moments_than_parameters_and_one_that_does_nothing(keys):
    found = run(box([0, 0, 0], [1, 1, 1]), lambda x: [x[0] * (1 + x[1]) - 0.6], **keys)
    assert found.outcome.converged and found.loss < 1e-14


def test_a_constant_loss_ends_by_itself(keys):
    found = run(SQUARE, lambda x: np.ones(2), **keys)
    assert found.loss == 2 and found.evaluations < 1500
