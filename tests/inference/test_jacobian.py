import numpy as np
import pytest
from scipy.special import ndtr

from estimation.inference.jacobian import central_differences
from tests.inference.probing import box, differentiate, drive

WIDE = box((-3, 3), (-3, 3))


def curved(b):
    return np.array([np.exp(b[0] * b[1]), np.sin(3 * b[0]) + b[1] ** 3, 1 / (4 - b[1])])


def exact_slopes(model, x):
    """By the complex step, which has no rounding error."""
    return np.array([model(np.array(x) + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))]).T


def column_errors(found, truth):
    return np.linalg.norm(found.slopes - truth, axis=0) / np.linalg.norm(truth, axis=0)


@pytest.mark.parametrize("x", [(0.7, -1.2), (0.0, 1e-12), (3.0, -3.0), (2.9999999, 0.5)])
def test_a_smooth_model_gives_six_digits_from_six_points_inside_the_bounds(x):
    found, batches = differentiate(curved, x, WIDE)
    assert found.slopes == pytest.approx(exact_slopes(curved, x), rel=1e-6, abs=1e-9)
    assert [len(batch) for batch in batches] == [4, 8]
    assert WIDE.allows(np.vstack(batches)).all()
    assert not found.rough.any()


@pytest.mark.parametrize("size", [1e-9, 1e-4, 1e8])
@pytest.mark.parametrize("width", [2, 2000])
def test_steps_follow_the_size_of_the_parameter(size, width):
    def model(b):
        return curved(b / size)

    x = np.array([0.7, 1.2]) * size
    found, _ = differentiate(model, x, box(*[(-width * size, width * size)] * 2))
    assert column_errors(found, exact_slopes(curved, x / size) / size).max() < 1e-6


def test_no_point_breaks_a_constraint():
    space = box((-3, 3), (-3, 3), A=np.array([[1.0, -1.0]]), b=np.zeros(1))
    found, batches = differentiate(curved, (0.5, 0.5), space)
    assert space.allows(np.vstack(batches)).all()
    assert column_errors(found, exact_slopes(curved, (0.5, 0.5))).max() < 1e-6


@pytest.mark.parametrize("gap", [0, 1e-5, 5e-3])
def test_steps_go_to_the_side_where_the_model_works(gap):
    found, _ = differentiate(lambda b: curved(b) + (np.nan if b[0] > 0.7 + gap else 0), (0.7, 1.0), WIDE)
    assert column_errors(found, exact_slopes(curved, (0.7, 1.0))).max() < 1e-6


def test_a_parameter_that_cannot_be_moved_has_no_slope_and_spoils_no_other():
    found, _ = differentiate(lambda b: curved(b) + (0 if b[0] == 0.7 else np.nan), (0.7, 1.0), WIDE)
    assert np.isnan(found.slopes[:, 0]).all()
    assert found.slopes[:, 1] == pytest.approx(exact_slopes(curved, (0.7, 1.0))[:, 1])


def probit(seed, people):
    """Four simulated shares and their true slopes at (0.3, 0.8)."""
    groups = np.array([-1, 0, 0.5, 1.5])
    shocks = np.sort(np.random.default_rng(seed).normal(size=(4, people)))
    z = 0.3 + 0.8 * groups
    slopes = np.exp(-(z**2) / 2)[:, None] / np.sqrt(2 * np.pi) * np.column_stack([np.ones(4), groups])

    def shares(b):
        return np.array([np.searchsorted(e, b[0] + b[1] * g) for e, g in zip(shocks, groups, strict=True)]) / people

    return shares, slopes, ndtr(z)


@pytest.mark.parametrize(("people", "allowed"), [(1000, 0.12), (20_000, 0.04)])
def test_a_simulated_step_function_gives_true_slopes_and_an_honest_error(people, allowed):
    errors, claimed = [], []
    for seed in range(20):
        shares, truth, _ = probit(seed, people)
        found, _ = differentiate(shares, (0.3, 0.8), WIDE)
        assert found.rough.all()
        errors.append(column_errors(found, truth))
        claimed.append(np.linalg.norm(found.errors, axis=0) / np.linalg.norm(truth, axis=0))
    assert np.sqrt(np.mean(np.square(errors))) < allowed
    assert 0.5 < np.linalg.norm(errors) / np.linalg.norm(claimed) < 2


def test_jumps_between_smooth_stretches_are_part_of_the_slope():
    """Mean earnings are wage x share employed. Close up only the wage moves, which misses a third of the slope."""
    for seed in range(30):
        shares, slopes, levels = probit(seed, 1000)
        truth = np.exp(0.3) * (slopes + np.column_stack([levels, 0 * levels]))
        found, _ = differentiate(lambda b, shares=shares: np.exp(b[0]) * shares(b), (0.3, 0.8), WIDE)
        assert column_errors(found, truth)[0] < 0.1


def test_a_step_function_is_not_hidden_by_a_smooth_moment_beside_it():
    shares, slopes, _ = probit(1, 2000)
    found, _ = differentiate(lambda b: np.append(1e6 * curved(b), shares(b)), (0.3, 0.8), WIDE)
    assert found.slopes[:3] == pytest.approx(1e6 * exact_slopes(curved, (0.3, 0.8)), rel=1e-6, abs=1e-3)
    assert np.abs(found.slopes[3:] - slopes).max() < 0.1


@pytest.mark.parametrize(("noise", "allowed"), [(1e-12, 1e-7), (1e-8, 1e-4), (1e-5, 1e-3), (1e-3, 0.02)])
def test_steps_widen_with_a_solvers_noise_but_stay_clear_of_a_pole(noise, allowed):
    rng = np.random.default_rng(0)

    def model(b):
        return np.array([np.exp(b[0]), 1 / (1 - b[1]), b[0] * b[1], 1 + 0 * b[0]])

    found, _ = differentiate(lambda b: model(b) + noise * rng.normal(size=4), (0.5, 0.96), box((-3, 3), (0.5, 0.999)))
    assert column_errors(found, exact_slopes(model, (0.5, 0.96))).max() < allowed


@pytest.mark.parametrize("beyond", [lambda z: 3 * z, lambda z: 1.0], ids=["kink", "jump"])
def test_a_lone_break_beside_the_estimate_leaves_its_slope_exact(beyond):
    found, _ = differentiate(lambda b: curved(b) + (beyond(b[0] - 0.705) if b[0] > 0.705 else 0), (0.7, 1.0), WIDE)
    assert column_errors(found, exact_slopes(curved, (0.7, 1.0))).max() < 1e-6


def test_a_plateau_has_no_slope_whatever_lies_beyond_it():
    found, _ = differentiate(lambda b: [max(b[0], 1.0), b[1]], (0.5, 0.5), WIDE)
    assert found.slopes == pytest.approx(np.array([[0, 0], [0, 1]]))


def test_a_rough_moment_that_is_not_judged_costs_nothing_and_owns_up():
    def model(b):
        return np.append(curved(b), np.floor(200 * b[0]))

    found, batches = differentiate(model, (0.7025, 1.0), WIDE, judged=np.arange(4) < 3)
    assert sum(map(len, batches)) == 12
    assert found.errors[3, 0] >= abs(found.slopes[3, 0] - 200)


def test_a_fixed_parameter_that_is_rounded_or_at_its_limit_gets_no_slope():
    def model(b):
        return np.array([b[0] ** 2 + int(b[1]), np.nan if b[2] > 1 else b[2]])

    x = np.array([3.0, 100.0, 1.0])
    slopes, _ = drive(central_differences(x, model(x), np.ones(2, bool), 1e-4), model)
    assert slopes[:, 0] == pytest.approx([6, 0])
    assert np.isnan(slopes[:, 1:]).all()
