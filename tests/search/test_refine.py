import numpy as np
import pytest
from scipy.optimize import least_squares

from estimation.search.methods import refine
from estimation.search.protocol import Answer
from estimation.spec.search_settings import SearchSettings
from tests.search.driving import box, drive, rescored, run
from tests.search.test_multistart import SQUARE, two_wells, wells

NOTHING = Answer(np.zeros((0, 2)), np.zeros((0, 3)))
T = np.linspace(0, 3, 8)
TARGETS = 2 * np.exp(-0.8 * T) + 0.5 + 0.05 * np.cos(5 * T)
DECAY = box([0.1, 0.05, 0], [5, 3, 2], log=[True, False, False])


def decay(targets):
    return lambda x: (x[0] * np.exp(-x[1] * T) + x[2]) / targets - 1


def again(baseline, residuals, known=None, budget=5000, width=None):
    starts = [minimum.point for minimum in baseline.outcome.minima]
    known = rescored(baseline, residuals) if known is None else known
    noise = baseline.outcome.noise_radius
    search = refine(baseline.space, SearchSettings(width=width), 0, budget, known, starts, noise)
    return drive(baseline.space, search, residuals)


@pytest.fixture(scope="module")
def baseline():
    return run(SQUARE, lambda x: two_wells(x, 0.1))


def test_a_moved_target_costs_a_tenth_of_a_fresh_run_and_converges_as_tightly():
    first = run(DECAY, decay(TARGETS))
    for j in range(len(T)):
        moved = decay(TARGETS * np.where(np.arange(len(T)) == j, 1.05, 1))
        cell = again(first, moved)
        exact = least_squares(moved, first.x, jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
        assert cell.x == pytest.approx(exact, rel=1e-6)
        assert cell.evaluations <= first.evaluations / 10
        assert cell.outcome.converged and cell.outcome.minima[0].origin == 0


@pytest.mark.parametrize("known", [None, NOTHING], ids=["with history", "without"])
@pytest.mark.parametrize(("tilt", "origin"), [(0.3, 0), (0.001, 0), (-0.001, 1), (-0.3, 1)])
def test_it_finds_a_jump_of_basin_and_says_where_the_minimum_came_from(baseline, known, tilt, origin):
    cell = again(baseline, lambda x: two_wells(x, tilt), known)
    assert cell.x[0] == pytest.approx(wells(tilt)[0], abs=1e-6)
    assert cell.outcome.minima[0].origin == origin


@pytest.mark.parametrize("known", [None, NOTHING], ids=["with history", "without"])
def test_a_basin_that_starts_higher_but_ends_lower_is_not_dropped(baseline, known):
    def residuals(x):
        return two_wells(x, -0.2) - [0, 0, 0.8 * (x[0] < 0)]

    assert again(baseline, residuals, known).x[0] == pytest.approx(wells(-0.2)[0], abs=1e-6)


def test_when_the_model_now_fails_around_every_start_the_full_search_takes_over(baseline):
    def residuals(x):
        return np.r_[x - [0, 1.6], 0.1] if x[1] > 1.2 else np.full(3, np.nan)

    cell = again(baseline, residuals, NOTHING)
    assert cell.x == pytest.approx([0, 1.6], abs=1e-6) and cell.outcome.minima[0].origin is None


def test_a_start_that_the_constraints_now_exclude_is_not_evaluated(baseline):
    space = box([-2, -2], [2, 2], A=[[1, 0]], b=[0.9])
    search = refine(space, SearchSettings(), 0, 500, NOTHING, [m.point for m in baseline.outcome.minima])
    cell = drive(space, search, lambda x: two_wells(x, 1.0))
    assert space.allows(space.from_unit(cell.asked)).all()
    assert cell.x == pytest.approx([0.9, 0.18], abs=1e-6)


def test_it_keeps_to_the_budget_and_the_width(baseline):
    whole = again(baseline, two_wells, NOTHING, width=1)
    cut = again(baseline, two_wells, NOTHING, budget=5, width=1)
    assert max(map(len, whole.batches)) == 1
    assert (cut.asked == whole.asked[:5]).all() and not cut.outcome.converged


def test_a_rough_model_is_followed_to_within_its_noise():
    def rough(shift):
        return lambda x: np.round(np.array([x[0] + x[1], np.exp(x[0]), x[1]]) - [0.8, 1.5 + shift, 0.5], 3)

    first = run(SQUARE, rough(0), method="least_squares")
    exact = least_squares(lambda x: [x[0] + x[1] - 0.8, np.exp(x[0]) - 1.7, x[1] - 0.5], [0, 0]).x
    assert first.outcome.noise_radius > 0
    assert again(first, rough(0.2)).x == pytest.approx(exact, abs=0.01)
