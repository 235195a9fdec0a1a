import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from estimation.search.basin import Basin
from tests.search.driving import box, run, valley

NIST = Path(__file__).parents[3] / "shared" / "reference" / "nist"
NIST_CASES = """BoxBOD Chwirut1 ENSO Gauss1 Gauss3 Kirby2 Lanczos1 Lanczos2 Lanczos3 MGH09 MGH10 MGH17 Misra1a Misra1b
Misra1c Nelson Rat42 Thurber"""
WIDTHS = pytest.mark.parametrize("width", [1, 4, 16])


def cube(n, start=None):
    return box(np.zeros(n), np.ones(n), start)


@WIDTHS
def test_bounded_linear_problems_agree_with_scipy(width):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A, y = rng.normal(size=(9, 5)), 2 * rng.normal(size=9)
        space = cube(5, rng.integers(2, size=5))
        found = run(space, lambda x, A=A, y=y: A @ x - y, method="least_squares", width=width)
        assert found.x == pytest.approx(lsq_linear(A, y, bounds=(0, 1), method="bvls").x, abs=1e-6)


@WIDTHS
def test_constrained_problems_agree_with_scipy(width):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, target = rng.normal(size=(3, 4)), rng.uniform(0, 2, 4)
        b = A @ np.full(4, 0.5) + 0.1
        space = box([0.05] * 4, [1] * 4, log=rng.random(4) < 0.5, A=A, b=b)
        found = run(space, lambda x, t=target: x - t, method="least_squares", width=width)
        walls = {"type": "ineq", "fun": lambda x, A=A, b=b: b - A @ x}
        best = minimize(
            lambda x, t=target: (x - t) @ (x - t), [0.5] * 4, bounds=[(0.05, 1)] * 4, constraints=walls, tol=1e-14
        )
        assert space.allows(space.from_unit(found.asked)).all()
        assert found.x == pytest.approx(best.x, abs=1e-5)


@WIDTHS
def test_it_follows_a_curved_valley_to_its_root(width):
    found = run(box([-2] * 3, [2] * 3, [-1.2, 1, 1]), valley, method="least_squares", width=width)
    assert found.x == pytest.approx(1, abs=1e-9)


@WIDTHS
def test_it_finds_a_minimum_on_the_edge_of_the_failing_region(width):
    def residuals(x):
        return x - 0.8 if x[0] + 2 * x[1] < 1.4 else np.full(2, np.nan)

    found = run(cube(2, [0.1, 0.1]), residuals, method="least_squares", width=width)
    assert found.x == pytest.approx([0.6, 0.4], abs=2e-3)
    assert "edge" in found.outcome.reason


@WIDTHS
@pytest.mark.parametrize("people", [500, 50_000])
def test_it_sees_through_the_steps_of_a_simulation(width, people):
    """Shares of simulated people, with fixed draws: flat almost everywhere. The sample's own root is known."""
    draws = np.sort(np.random.default_rng(0).normal(size=people))
    cuts, shares = np.array([-1.0, 0.0, 1.0]), np.array([0.1, 0.4, 0.8])

    def residuals(x):
        return np.searchsorted(draws, (cuts - x[0]) / x[1]) / people - shares

    found = run(box([-1, 0.3], [1, 3], [-0.6, 2.5]), residuals, method="least_squares", width=width)
    grid = np.stack(np.meshgrid(np.linspace(0, 0.4, 41), np.linspace(0.8, 1.2, 41)), axis=-1).reshape(-1, 2)
    best = min(grid, key=lambda x: residuals(x) @ residuals(x))
    assert found.x == pytest.approx(best, abs=0.01 + 1 / np.sqrt(people))
    assert found.outcome.converged and found.outcome.noise_radius > 0


def test_a_step_whose_width_lies_between_two_noise_levels_does_not_restart_it_for_ever():
    draws = np.sort(np.random.default_rng(55).normal(size=(4, 2500)))

    def residuals(x):
        return (draws < x[0] + x[1] * np.arange(-1.0, 3)[:, None]).mean(axis=1) - [0.41, 0.57, 0.78, 0.92]

    assert run(box([-2, 0], [2, 3]), residuals, method="least_squares", width=1).outcome.converged


@WIDTHS
def test_sharp_curvature_is_not_taken_for_noise(width):
    t = np.linspace(0, 10, 60)
    data = np.cos(7 * t) + 0.3 * np.random.default_rng(0).normal(size=60)

    def residuals(x):
        return x[0] * np.cos(x[1] * t) - data

    found = run(box([0, 0], [3, 40], [0.5, 7.1]), residuals, method="least_squares", width=width)
    slopes = np.array([np.cos(found.x[1] * t), -found.x[0] * t * np.sin(found.x[1] * t)]).T
    assert np.linalg.lstsq(slopes, residuals(found.x))[0] == pytest.approx(0, abs=1e-6)
    assert found.outcome.noise_radius == 0


def test_a_start_on_a_plateau_is_left_behind():
    found = run(cube(2, [0.05, 0.05]), lambda x: np.clip(x - 0.8, -0.15, 0.15), method="least_squares", starts=4)
    assert found.loss < 1e-20


def test_a_minimum_at_a_kink_is_found():
    found = run(cube(2), lambda x: [1 + abs(x[0] - 0.3), x[1] - x[0]], method="least_squares")
    assert found.x == pytest.approx([0.3, 0.3], abs=1e-3)


@pytest.mark.slow
def test_fifty_parameters_and_two_thousand_moments():
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(2000, 50)) / 7, rng.uniform(0.2, 0.8, 50)
    found = run(cube(50), lambda x: np.exp(A @ x) - np.exp(A @ truth), method="least_squares", width=64)
    assert found.x == pytest.approx(truth, abs=1e-8)


@pytest.mark.slow
@pytest.mark.skipif(not NIST.is_dir(), reason="NIST's reference data sets are not beside the repository")
@pytest.mark.parametrize("name", NIST_CASES.split())
def test_auto_meets_nist_given_only_a_box(name):
    case = json.loads((NIST / f"{name}.json").read_text())
    data = {"np": np, "x": np.array(case["x"]), "y": np.array(case["y"])}
    formula, response = compile(case["formula"], name, "eval"), eval(case["response"], data)
    corners = np.array([case["start1"], case["start2"], case["certified"]])
    low, high = corners.min(axis=0), corners.max(axis=0)
    space = box(low - abs(low) / 2, high + abs(high) / 2)
    found = run(space, lambda b: (eval(formula, {**data, "b": b}) - response) / case["residual_sd"], budget=6000)
    assert np.sort(found.x) == pytest.approx(np.sort(case["certified"]), rel=1e-5, abs=0)  # terms can swap places
    if name != "Lanczos1":  # which fits to rounding error
        assert found.loss == pytest.approx(case["dof"], rel=1e-8)


def just_identified(x, ripple=0.0):
    """Five moments with a root at 0.4, and repeatable noise such as a solver's tolerance leaves."""
    e = x - 0.4
    return np.expm1(e) + 0.5 * np.roll(e, 1) ** 2 + 0.3 * np.roll(e, 2) + ripple * np.sin(1e9 * np.cumsum(x))


@WIDTHS
@pytest.mark.parametrize("weights", [1, 1e-12, 1e12, np.logspace(-2, 2, 5)])
def test_an_exact_fit_is_not_polished_into_the_solvers_noise(width, weights):
    found = run(cube(5), lambda x: weights * just_identified(x, 1e-8), method="least_squares", width=width)
    assert found.outcome.converged and found.x == pytest.approx(0.4, abs=1e-5)
    arrived = np.flatnonzero(np.abs(found.asked - 0.4).max(axis=1) < 1e-7)
    assert found.evaluations - min(arrived, default=found.evaluations) <= 3 * max(width, 6)


@WIDTHS
def test_a_heavy_moment_that_fits_does_not_pass_for_an_exact_fit(width):
    def residuals(x):
        return [1e5 * (x[0] - 0.3), np.exp(x[1]) - 1.5, np.exp(x[1]) - 1.7]

    assert run(cube(2), residuals, method="least_squares", width=width).x == pytest.approx([0.3, np.log(1.6)], abs=1e-6)


@WIDTHS
@pytest.mark.parametrize("penalty", [1e6, 1e12])
def test_a_cliff_beside_the_start_does_not_pass_for_an_exact_fit(width, penalty):
    def residuals(x):
        return np.expm1(x - 0.2) if x[0] < 0.41 else np.full(2, penalty)

    assert run(cube(2, [0.4, 0.4]), residuals, method="least_squares", width=width).x == pytest.approx(0.2, abs=1e-6)


@pytest.mark.filterwarnings("error")
def test_basins_are_told_apart_where_the_loss_nearly_overflows():
    basin = Basin(np.zeros(1), np.array([1e154]), np.array([[-1e155]]))
    assert not basin.holds(np.ones(1), np.array([-1e154]))
