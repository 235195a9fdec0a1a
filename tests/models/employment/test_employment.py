"""Reference figures come from a separate implementation of the same model."""

from pathlib import Path

import numpy as np
import pytest

import employment
from estimation import Infeasible, InputError
from estimation.problem.targets import read_targets

ESTIMATES = dict(zip(employment.PUBLISHED, [0.48321, 0.11362, 0.97564, 0.23299, 2.1306, 0.19186], strict=True))
REFERENCE = {  # at the published values, at the estimates, and one person's standard deviation there
    "share_employed_0": (0.06635, 0.06498, 0.2465),
    "share_employed_1": (0.05225, 0.05317, 0.2244),
    "share_employed_2": (0.03930, 0.04127, 0.1989),
    "share_employed_3": (0.02642, 0.02896, 0.1677),
    "share_employed_4": (0.06155, 0.06995, 0.2551),
    "share_employed_5": (0.03681, 0.04302, 0.2029),
    "share_employed_6": (0.04600, 0.05373, 0.2255),
    "share_employed_7": (0.05997, 0.06943, 0.2542),
    "share_employed_8": (0.61136, 0.57550, 0.4943),
    "find_rate_1m": (0.14509, 0.15267, 0.3073),
    "keep_rate_1m": (0.95869, 0.95342, 0.1074),
    "find_rate_gap": (0.37233, 0.39711, 1.0120),
    "keep_rate_gap": (0.89399, 0.87885, 0.3728),
    "earnings_ratio": (1.36945, 1.33940, 1.1928),
}
AT_PUBLISHED, AT_ESTIMATES, SD = np.array(list(REFERENCE.values())).T


def vector(params, **options):
    moments = employment.moments(params, **options)
    return np.array([moments[name] for name in REFERENCE])


def test_exact_moments_meet_the_reference():
    np.testing.assert_allclose(vector({}), AT_PUBLISHED, atol=1e-5, rtol=0)
    np.testing.assert_allclose(vector(ESTIMATES), AT_ESTIMATES, rtol=1e-3)


def test_the_bundled_targets_give_the_reference_losses():
    targets = read_targets(Path(__file__).parents[3] / "experiments/employment/targets.csv")
    assert targets.names == tuple(REFERENCE)
    losses = [((vector(params) / targets.values - 1) ** 2).sum() for params in ({}, ESTIMATES)]
    assert losses == pytest.approx([0.49174, 0.39340], abs=1e-5)


def test_one_type_has_the_closed_forms_of_a_markov_chain():
    find, keep = 0.3, 0.9
    moments = employment.moments({"share_low": 0, "p_find_high": find, "p_keep_high": keep})
    employed = find / (1 - keep + find)
    stays = employed + (1 - employed) * (keep - find) ** 9
    expected = {"find_rate_1m": find, "keep_rate_1m": keep, "keep_rate_gap": stays, "earnings_ratio": 1}
    expected["share_employed_8"] = employed * keep**6 * stays
    assert {name: moments[name] for name in expected} == pytest.approx(expected)


def test_simulated_moments_are_within_sampling_error_and_fixed_by_the_seed():
    first, other, again = (vector(ESTIMATES, seed=seed, n_people=100_000) for seed in (0, 1, 0))
    assert (abs(np.array([first, other]) - vector(ESTIMATES)) < 4 * SD / np.sqrt(100_000)).all()
    assert (first == again).all() and (first != other).any()


def test_the_covariance_meets_the_reference_and_has_rank_13():
    omega = 500 * employment.covariance(ESTIMATES, sample_size=500).loc[list(REFERENCE), list(REFERENCE)].to_numpy()
    np.testing.assert_allclose(np.sqrt(np.diag(omega)), SD, rtol=1e-3)
    eigenvalues = np.linalg.eigvalsh(omega)
    assert abs(eigenvalues[0]) < 1e-14
    assert eigenvalues[[1, -1]] == pytest.approx([0.0034, 1.60], rel=0.02)


def test_the_covariance_is_that_of_simulated_panels():
    panels = np.array([vector(ESTIMATES, seed=seed, n_people=2000) for seed in range(600)])
    expected = employment.covariance(ESTIMATES, sample_size=2000).to_numpy()
    sd = np.sqrt(np.diag(expected))
    assert abs((np.cov(panels.T) - expected) / np.outer(sd, sd)).max() < 4 * np.sqrt(2 / 600)


def test_an_empty_group_or_an_impossible_rate_is_infeasible():
    with pytest.raises(Infeasible, match="nobody"):
        employment.moments({}, n_people=1)
    with pytest.raises(Infeasible, match="not a probability"):
        employment.moments({"p_keep_high": 1.1})


def test_a_mistyped_parameter_or_a_bad_count_is_refused():
    with pytest.raises(InputError, match="no parameter 'p_kep_low'"):
        employment.moments({"p_kep_low": 0.5})
    with pytest.raises(InputError, match="n_people"):
        employment.moments({}, n_people=0.5)
