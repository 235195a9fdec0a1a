import numpy as np
import pytest

from estimation.errors import InputError
from estimation.problem.targets import Targets
from estimation.problem.weighting import build_weighting

VALUES, SE = np.array([2.0, -4.0, 0.5]), np.array([0.1, 0.2, 0.05])
V = np.outer(SE, SE) * [[1, 0, 0.5], [0, 1, -0.7], [0.5, -0.7, 1]]
ERRORS = np.random.default_rng(0).normal(size=(6, 3))


def targets(values=VALUES, se=None, weights=None):
    return Targets(("a", "b", "c"), np.array(values), se, weights, ("",) * 3, ("targets",) * 3)


def losses(weighting, errors=ERRORS):
    return np.sum(weighting.residuals(errors) ** 2, axis=-1)


@pytest.mark.parametrize("weights", [None, np.array([1.0, 4.0, 0.25])])
@pytest.mark.parametrize(
    ("choice", "W"),
    [
        ("identity", np.eye(3)),
        ("relative", np.diag(VALUES**-2)),
        ("diagonal", np.diag(SE**-2)),
        ("optimal", np.linalg.inv(V)),
        (V, V),
        (np.ones((3, 3)), np.ones((3, 3))),
    ],
)
def test_squared_residuals_sum_to_the_quadratic_form(choice, W, weights):
    W = W if weights is None else W * np.sqrt(np.outer(weights, weights))
    weighting = build_weighting(choice, targets(weights=weights), V)
    assert losses(weighting) == pytest.approx(np.sum(ERRORS @ W * ERRORS, axis=1))
    assert weighting.diagonal == pytest.approx(np.diag(W))


def test_weight_zero_inverts_the_covariance_of_the_rest_and_ignores_nan():
    weighting = build_weighting("optimal", targets(weights=np.array([0.0, 1.0, 1.0])), V)
    rest = ERRORS[:, 1:]
    expected = np.sum(rest @ np.linalg.inv(V[1:, 1:]) * rest, axis=1)
    assert losses(weighting, ERRORS * [np.nan, 1, 1]) == pytest.approx(expected)


def test_the_default_is_diagonal_only_if_every_error_is_known():
    assert build_weighting(None, targets(se=SE), None).kind == "diagonal"
    assert build_weighting(None, targets(), V).kind == "diagonal"
    assert build_weighting(None, targets(), None).kind == "relative"
    partly = build_weighting(None, targets(se=SE * [1, np.nan, 1]), None)
    assert partly.kind == "relative"
    assert "'b'" in partly.warnings[0]


def test_singular_optimal_weights_equal_dropping_a_share_and_say_so():
    p = np.array([0.2, 0.3, 0.5])
    shares, errors = np.diag(p) - np.outer(p, p), ERRORS - ERRORS.mean(axis=1, keepdims=True)
    weighting = build_weighting("optimal", targets(), shares)
    dropped = build_weighting("optimal", targets(weights=np.array([1.0, 1.0, 0.0])), shares)
    assert losses(weighting, errors) == pytest.approx(losses(dropped, errors))
    assert "rank 2" in weighting.warnings[0]


@pytest.mark.parametrize(
    ("choice", "given", "covariance", "message"),
    [
        ("relative", targets([1.0, 0.0, 1.0]), None, "'b' is 0"),
        ("diagonal", targets(), None, "'a' has no standard error"),
        ("optimal", targets(), np.diag([1.0, 1.0, 0.0]), "'c' has standard error 0"),
        ("optimla", targets(), None, "Did you mean 'optimal'"),
        (np.diag([1.0, -1.0, 1.0]), targets(), None, "'b', 'b'"),
        (np.triu(V), targets(), None, "not symmetric"),
        (np.zeros((3, 3)), targets(), None, "no weight to any target"),
    ],
)
def test_weights_that_cannot_be_built_are_refused(choice, given, covariance, message):
    with pytest.raises(InputError, match=message):
        build_weighting(choice, given, covariance)
