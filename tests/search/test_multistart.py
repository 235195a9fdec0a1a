import numpy as np
import pytest

from tests.search.driving import box, rescored, run, valley

SQUARE = box([-2, -2], [2, 2])


def two_wells(x, tilt=0.5):
    """Minima near x0 = 1 and x0 = -1; the one on the side of the tilt is the lower."""
    return np.array([x[0] ** 2 - 1, 0.3 * (x[0] - tilt), x[1] - 0.2 * x[0]])


def wells(tilt):
    """The roots of the first-order condition, the lower minimum first."""
    roots = np.sort(np.roots([2, 0, -2 + 0.09, -0.09 * tilt]).real)[[0, 2]]
    return roots[::-1] if tilt > 0 else roots


@pytest.mark.parametrize("width", [1, 16, 256])
def test_each_minimum_is_listed_once_with_the_starts_that_reached_it(width):
    outcome = run(SQUARE, two_wells, width=width).outcome
    assert [SQUARE.from_unit(m.point)[0] for m in outcome.minima] == pytest.approx(wells(0.5), abs=1e-3)
    assert min(m.starts for m in outcome.minima) >= 3
    assert outcome.reason.startswith(f"{sum(m.starts for m in outcome.minima)} starts found 2 distinct minima")


@pytest.mark.parametrize("budget", [None, 150, 171])
@pytest.mark.parametrize(("width", "seed"), [(16, 0), (33, 1), (64, 2)])
def test_many_starts_name_their_next_points_early_within_the_width_and_the_budget(width, seed, budget):
    found = run(SQUARE, two_wells, seed, budget, width=width, starts=40)
    early = [(i, ahead) for i, ahead in enumerate(found.aheads) if ahead is not None]
    assert len(early) > len(found.batches) / 2
    for i, ahead in early:
        assert np.array_equal(ahead, found.batches[i + 1]) and len(found.batches[i]) + len(ahead) <= width
    if budget is None:
        assert [SQUARE.from_unit(m.point)[0] for m in found.outcome.minima] == pytest.approx(wells(0.5), abs=1e-3)
        assert sum(m.starts for m in found.outcome.minima) == 40


def test_an_exact_fit_does_not_hide_a_second_one():
    space = box([-2], [3])
    minima = run(space, lambda x: x**2 - 1).outcome.minima
    assert sorted(space.from_unit(m.point)[0] for m in minima) == pytest.approx([-1, 1], abs=1e-6)


def test_a_heavy_moment_does_not_hide_the_basins_of_the_light_ones():
    def residuals(x):
        return np.array([1e4 * (x[0] - 0.3), np.sin(8 * x[1]), 0.2 * (x[1] - 3 * np.pi / 8)])

    for seed in range(3):
        assert run(SQUARE, residuals, seed).x == pytest.approx([0.3, 3 * np.pi / 8], abs=1e-7)


def test_a_parameter_without_effect_makes_no_second_minimum():
    assert len(run(SQUARE, lambda x: [x[0] - 0.3, np.exp(x[0]) - 1]).outcome.minima) == 1


def test_width_buys_rounds_and_then_more_starts():
    space = box([-2] * 3, [2] * 3)
    narrow, usual, wide = (run(space, valley, width=width) for width in (1, 16, 512))
    assert narrow.evaluations < usual.evaluations
    assert len(wide.batches) < len(usual.batches) < len(narrow.batches) / 5
    assert sum(m.starts for m in wide.outcome.minima) > 3 * sum(m.starts for m in usual.outcome.minima)


def test_the_users_start_is_the_first_point_and_the_seed_moves_the_rest():
    space = box([-2, -2], [2, 2], start=[0.3, np.nan])
    one, other = (run(space, two_wells, seed, budget=40) for seed in (0, 1))
    assert space.from_unit(one.asked[0]).tolist() == [0.3, 0]
    assert not np.array_equal(one.asked, other.asked)


def test_shares_that_sum_to_less_than_one_though_chance_would_never_hit_them():
    space, truth = box([0] * 10, [1] * 10, A=[[1] * 10], b=[1]), np.arange(1, 11) / 60
    found = run(space, lambda x: np.sqrt(x + 0.01) - np.sqrt(truth + 0.01), starts=3)
    assert space.allows(space.from_unit(found.asked)).all()
    assert found.x == pytest.approx(truth, abs=1e-8)


def test_a_run_under_other_targets_is_a_head_start_even_if_the_best_basin_changes():
    def tilted(x):
        return two_wells(x, -0.1)

    found = run(SQUARE, tilted, known=rescored(run(SQUARE, lambda x: two_wells(x, 0.1)), tilted))
    assert [SQUARE.from_unit(m.point)[0] for m in found.outcome.minima] == pytest.approx(wells(-0.1), abs=1e-3)
    assert found.evaluations < run(SQUARE, tilted).evaluations / 4


def test_a_head_start_that_saw_one_basin_does_not_excuse_the_global_search():
    local = run(box([-2, -2], [2, 2], [-1.5, 0]), two_wells, method="least_squares", width=1)
    assert local.x[0] < 0
    assert run(SQUARE, two_wells, known=local.history).x[0] == pytest.approx(wells(0.5)[0], abs=1e-6)


def test_starts_that_an_interrupted_run_only_began_are_not_counted_as_done():
    space = box([-2] * 4, [2] * 4)  # where the valley has a second minimum
    begun = run(space, valley, width=256, budget=512)
    assert len(run(space, valley, width=256, known=begun.history).outcome.minima) == 2


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_a_damped_oscillation_with_dozens_of_basins_and_a_region_without_solution(seed):
    t, truth = np.linspace(0, 10, 120), np.array([2.0, 0.15, 11.3, 0.7])

    def wave(x):
        return x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3]) if x[1] < 0.7 else t * np.nan

    found = run(box([0.1, 0.01, 0.5, -np.pi], [5, 1, 30, np.pi]), lambda x: wave(x) - wave(truth), seed)
    assert found.outcome.converged and found.x == pytest.approx(truth, abs=1e-7)


def test_a_lone_exact_fit_needs_fewer_starts_than_a_misfit():
    exact, misfit = (run(SQUARE, lambda x, gap=gap: np.r_[np.expm1(x / 4), gap], width=1) for gap in (0, 0.1))
    assert exact.outcome.minima[0].starts < 10 < misfit.outcome.minima[0].starts


@pytest.mark.parametrize("width", [1, 16])
def test_a_second_root_near_a_bound_is_listed_for_every_seed(width):
    for seed in range(10):
        minima = run(box([-1.5, 0], [6, 1]), lambda x: [x[0] ** 2 - 1, x[1] - 0.3], seed, width=width).outcome.minima
        assert len(minima) == 2
