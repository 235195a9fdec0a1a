import numpy as np
import pytest

from estimation.search.methods import refine
from estimation.search.protocol import Answer
from estimation.spec.search_settings import SearchSettings
from tests.search.driving import box, drive, run

LINE, SQUARE = box([0], [1]), box([0, 0], [1, 1], [0.8, 0.8])


def test_a_known_failure_beside_the_start_does_not_hold_a_refinement_back():
    points = 0.5 + np.array([[-1e-5], [-1e-7], [0], [2e-11]])
    known = Answer(points, np.r_[points[:3] - 0.7, [[np.nan]]])
    found = drive(LINE, refine(LINE, SearchSettings(), 0, 100, known, [points[2]]), lambda x: x - 0.7)
    assert found.outcome.converged and found.x == pytest.approx([0.7], abs=1e-8)
    assert found.outcome.minima[0].origin == 0


def test_scattered_failures_are_no_edge():
    for seed in range(20):

        def residuals(x, seed=seed):
            fails = np.random.default_rng([seed, int(x[0] * 2**40)]).random() < 0.3
            return np.full(2, np.nan) if fails else np.r_[np.expm1(3 * (x - 0.7)), 0.1]

        assert run(LINE, residuals, method="least_squares", width=1).x == pytest.approx([0.7], abs=1e-4)


def test_a_corner_whose_probes_all_fail_is_no_minimum():
    def residuals(x):
        return x - 0.3 if x.all() or not x.any() else np.full(2, np.nan)

    found = run(box([0] * 2, [1] * 2, [0] * 2), residuals, method="least_squares", width=1)
    assert found.x == pytest.approx(0.3, abs=1e-8)


def test_a_parameter_whose_probes_all_fail_does_not_stay_at_its_start():
    def residuals(x):
        return np.full(2, np.nan) if x[0] in (0.48, 0.4999) else [x[0] - 0.7, 1000 * (x[1] - 0.3)]

    found = run(box([0, 0], [1, 1]), lambda x: residuals(x.round(12)), method="least_squares", width=1)
    assert found.x == pytest.approx([0.7, 0.3], abs=1e-8)


def test_a_root_on_a_cusp_is_not_exact_for_being_below_the_seeming_noise():
    for seed in range(4):
        A = np.random.default_rng(seed).normal(size=(2, 2))
        found = run(SQUARE, lambda x, A=A: A @ (np.sqrt(x) - [0, 0.6]), method="least_squares", width=1)
        assert found.x == pytest.approx([0, 0.36], abs=1e-6)


@pytest.mark.parametrize("width", [1, 16])
def test_a_square_root_at_its_bound_is_not_left_as_noise(width):
    def residuals(x):
        a, b = np.sqrt(x)
        return [a + b - 0.4, 2 * a - b + 0.8]

    found = run(SQUARE, residuals, method="least_squares", width=width)
    assert found.x == pytest.approx([0, 0.36], abs=1e-5)


def test_steps_at_a_bound_are_no_cusp():
    found = run(SQUARE, lambda x: np.round([x[0] + x[1] - 0.4, 2 * x[0] - x[1] + 0.8], 3), method="least_squares")
    assert found.outcome.noise_radius > 0 and "kink" not in found.outcome.reason
