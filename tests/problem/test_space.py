import numpy as np
import pytest

from estimation.problem.space import Focus
from tests.search.driving import box


@pytest.mark.parametrize("seed", range(10))
def test_a_focus_is_a_smooth_increasing_map_of_the_whole_box(seed):
    rng = np.random.default_rng(seed)
    upper = 10 ** rng.uniform(0, 9, 3)
    plain = box([0, -upper[1], 1e-3], upper, log=[False, False, True])
    space = plain.focused({"x0": Focus(upper[0], 1e-4 * upper[0]), "x1": Focus(0, 10 ** rng.uniform(-6, 0))})
    u = np.sort(rng.uniform(0.01, 0.99, (50, 3)), axis=0)
    x = space.from_unit(u)
    assert (np.diff(x, axis=0) > 0).all() and space.to_unit(x) == pytest.approx(u, abs=1e-10)
    assert space.from_unit(np.array([[0.0] * 3, [1.0] * 3])).tolist() == [plain.lower.tolist(), plain.upper.tolist()]
    assert space.stretch(x) == pytest.approx((space.from_unit(u + 1e-6) - space.from_unit(u - 1e-6)) / 2e-6, rel=1e-5)
    assert (x[:, 2] == plain.from_unit(u)[:, 2]).all()


def test_constraints_draw_the_bounds_in_through_a_chain():
    space = box([0, 0, 0], [1e6] * 3, A=[[1, -1, 0], [0, 1, 2]], b=[0, 4])
    assert [ends.tolist() for ends in space.reach] == [[0, 0, 0], [4, 4, 2]]
