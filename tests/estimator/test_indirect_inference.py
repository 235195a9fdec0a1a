"""Fitted regressions as targets and as a model's output, with the real libraries."""

import numpy as np
import pandas as pd
import pytest

import estimation
from estimation import InputError
from tests.inference.cases import array, estimate_fixture  # noqa: F401

RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"x": RNG.normal(size=200), "town": np.arange(200) % 20})
DATA["y"] = 1 + 2 * DATA.x + RNG.normal(size=200) * (1 + DATA.x.abs())
DATA["z"] = DATA.y / 2 + RNG.normal(size=200)
X = np.column_stack([np.ones(200), DATA.x])
AB = {"a": (-9, 9), "b": (-9, 9)}


def statsmodels(data=DATA, outcome="y"):
    import statsmodels.formula.api as smf

    return smf.ols(f"{outcome} ~ x", data).fit(cov_type="HC0")


def linearmodels():
    from linearmodels import IV2SLS

    return IV2SLS.from_formula("y ~ 1 + x", DATA).fit(cov_type="robust")


def pyfixest():
    import pyfixest as pf

    return pf.feols("y ~ x", DATA, vcov="HC1", ssc=pf.ssc(k_adj=False, G_adj=False))


def influence(outcome):
    """Each row's part in the coefficients."""
    return np.linalg.pinv(X).T * (outcome - X @ np.linalg.pinv(X) @ outcome).to_numpy()[:, None]


def line(p):
    return {"Intercept": p["a"], "x": p["a"] + p["b"]}


@pytest.mark.parametrize(
    "fit", [statsmodels, *(pytest.param(f, marks=pytest.mark.slow) for f in (linearmodels, pyfixest))]
)
def test_a_regression_gives_the_targets_and_their_covariance(estimate, fit):
    result, L = estimate(line, AB, fit()), np.array([[1, 0], [-1, 1]])
    assert array(result.estimates) == pytest.approx(L @ np.linalg.pinv(X) @ DATA.y)
    assert array(result.estimate_covariance) == pytest.approx(L @ influence(DATA.y).T @ influence(DATA.y) @ L.T)


def test_a_covariance_that_is_given_comes_first_and_a_model_may_return_a_fit(estimate):
    def model(p):
        return statsmodels(DATA.assign(y=p["a"] + p["b"] * DATA.x))

    result = estimate(model, AB, statsmodels(), covariance=np.diag([0.04, 0.09]))
    assert array(result.estimates) == pytest.approx(statsmodels().params.to_numpy())
    assert array(result.standard_errors) == pytest.approx([0.2, 0.3])


def test_regressions_and_plain_moments_on_the_same_data_get_one_joint_covariance():
    import statsmodels.api as sm

    def statistics(data):
        fits = {name: sm.OLS(data[name].to_numpy(), np.vander(data.x, 2, increasing=True)).fit() for name in "yz"}
        return fits | {"mean": data.y.mean()}

    targets, covariance = estimation.moments_from_data(DATA, statistics, draws=600)
    parts = np.column_stack([influence(DATA.y), influence(DATA.z), (DATA.y - DATA.y.mean()) / 200])
    expected = parts.T @ parts
    assert list(targets.index) == ["y[0]", "y[1]", "z[0]", "z[1]", "mean"]
    sd = np.sqrt(np.diag(expected))
    assert covariance.to_numpy() / np.outer(sd, sd) == pytest.approx(expected / np.outer(sd, sd), abs=0.2)


def test_what_is_not_one_fitted_regression_is_refused_with_the_cure(estimate):
    with pytest.raises(InputError, match="moments_from_data"):
        estimate(line, AB, {"wage": statsmodels(), "mean": 1.0})
    with pytest.raises(InputError, match=r"as \.fit\(\) returns it"):
        estimate(line, AB, statsmodels().model)
