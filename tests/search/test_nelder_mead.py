import itertools
from contextlib import suppress

import numpy as np
import pytest

from tests.search.driving import box, run, valley
from tests.search.test_multistart import SQUARE, two_wells, wells


class NearEnough(Exception):
    pass


@pytest.mark.parametrize(
    ("cases", "budget", "within"), [(4, None, 1e-6), pytest.param(200, 500, 0.01, marks=pytest.mark.slow)]
)
def test_optima_next_to_a_bound_are_all_found(cases, budget, within):
    """Clipping flattens a simplex on such problems. Every other start has coordinates on a bound.

    The loss is the squared distance, so a search whose best point is near enough cannot end farther away. Of many
    cases, most are therefore stopped there.
    """
    rng = np.random.default_rng(cases)
    for case in range(cases):
        optimum, start = rng.uniform(0.02, 0.2, 4), rng.uniform(0.5, 1, 4)
        start = np.where(rng.random(4) < 0.6 * (case % 2), rng.integers(2, size=4), start)
        space = box([0] * 4, [1] * 4, start)

        def residuals(x, at=optimum, may_stop=case >= 10):
            if may_stop and np.linalg.norm(x - at) < within:
                raise NearEnough
            return x - at

        with suppress(NearEnough):
            found = run(space, residuals, budget=budget, method="nelder_mead", width=1)
            assert np.linalg.norm(found.x - optimum) < within


@pytest.mark.slow
def test_every_corner_leads_to_the_optimum():
    for corner in itertools.product([0, 1], repeat=3):
        found = run(box([0] * 3, [1] * 3, corner), lambda x: x - [0.03, 0.5, 0.98], method="nelder_mead", width=4)
        assert found.x == pytest.approx([0.03, 0.5, 0.98], abs=1e-6)


def test_width_saves_rounds():
    space = box([-2] * 3, [2] * 3, [-1.2, 1, 1])
    narrow, wide = (run(space, valley, method="nelder_mead", width=width) for width in (1, 16))
    assert narrow.x == pytest.approx(1, abs=1e-6) and wide.x == pytest.approx(1, abs=1e-6)
    assert len(wide.batches) < len(narrow.batches) / 2


def test_several_starts_find_both_minima():
    minima = run(SQUARE, two_wells, method="nelder_mead", starts=8).outcome.minima
    assert [SQUARE.from_unit(m.point)[0] for m in minima] == pytest.approx(wells(0.5), abs=5e-3)
    assert sum(m.starts for m in minima) == 8
