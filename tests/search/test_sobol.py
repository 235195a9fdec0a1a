from itertools import islice

import numpy as np
import pytest
from scipy.stats import qmc

from estimation.search import sobol


def drawn(n, seed):
    return np.vstack(list(islice(sobol.blocks(n, np.random.default_rng(seed)), 4)))


@pytest.mark.parametrize("n", [1, 2, 8, 50, 300])
def test_the_sequence_is_scipys(n):
    assert np.array_equal(drawn(n, n), qmc.Sobol(n, seed=np.random.default_rng(n)).random(4 * sobol.BLOCK))


def test_it_is_the_same_without_scipys_table(monkeypatch, tmp_path):
    expected = drawn(3, 0)
    monkeypatch.setattr(sobol, "TABLE", tmp_path / "moved.npz")
    sobol._directions.cache_clear()
    assert np.array_equal(drawn(3, 0), expected)
