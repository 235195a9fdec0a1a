"""The sample covers the region that the constraints leave about evenly, however small or slanted it is."""

from itertools import islice

import numpy as np
import pytest
from scipy import stats

from estimation.search.region import Region
from tests.search.driving import box, run

COUNT = 256
WORST = 1.95 / COUNT**0.5  # Kolmogorov's distance, which an exact sample passes 999 times in 1,000


def sample(space, seed):
    u = np.array(list(islice(Region(space).sobol(np.random.default_rng(seed)), COUNT)))
    assert space.allows(space.from_unit(u)).all()
    return u


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).statistic < WORST


def chain(k, n):
    """x0 <= x1 <= ... among the first k of n parameters."""
    return {"A": (np.eye(n) - np.eye(n, k=1))[: k - 1], "b": np.zeros(k - 1)}


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("k", [3, 8, pytest.param(19, marks=pytest.mark.slow)])
def test_ordered_parameters_are_order_statistics_and_leave_another_alone(k, log):
    u = sample(box([1e-4] * (k + 1), [50] * (k + 1), log=[log] * (k + 1), **chain(k, k + 1)), seed=k)
    assert all(follows(u[:, i], stats.beta(i + 1, k - i)) for i in (0, k // 2, k - 1))
    assert follows(u[:, k], stats.uniform())


@pytest.mark.parametrize(("k", "top"), [(4, 1), (20, 1), (6, 1e6)])
def test_shares_are_dirichlet_whatever_their_bounds(k, top):
    space = box([0] * (k + 1), [top] * k + [1], A=[[1] * k + [0]], b=[1])
    x = space.from_unit(sample(space, seed=k))
    assert follows(x[:, 0], stats.beta(1, k)) and follows(x[:, :k].sum(axis=1), stats.beta(k, 1))
    assert follows(x[:, k], stats.uniform())


@pytest.mark.parametrize("seed", range(4))
def test_a_slanted_box_of_any_thinness_is_filled_evenly(seed):
    """Between pairs of parallel walls, the distance from each wall is uniform."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 9))
    normals, half = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-6, -1, n)
    middle = normals @ np.full(n, 0.5)
    space = box([0] * n, [1] * n, A=np.vstack([normals, -normals]), b=np.r_[middle + half, half - middle])
    across = (sample(space, seed) @ normals.T - middle) / half
    assert all(follows(column, stats.uniform(-1, 2)) for column in across.T)


def test_optunas_sobol_sampler_is_not_pressed_against_the_walls():
    space = box([0] * 7, [1] * 7, **chain(6, 7))
    found = run(space, lambda x: x, method="optuna", sampler="sobol", local="none", trials=COUNT, width=COUNT)
    assert follows(found.asked[:, 2] - found.asked[:, 1], stats.beta(1, 6))
