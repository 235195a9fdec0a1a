import numpy as np
import pytest

from estimation.search.surrogate import Guess, fit


def fitted(noise, spread):
    rng = np.random.default_rng(0)
    S = rng.normal(size=(60, 3)) * spread * rng.random((60, 1))
    S = np.vstack([np.zeros(3), S[np.argsort(np.linalg.norm(S, axis=1))]])
    A = rng.normal(size=(5, 3))
    R = np.exp(S @ A.T) + noise * rng.normal(size=(61, 5))
    return fit(S, R, R[0], Guess()), A


def test_slopes_of_a_smooth_function_are_far_better_than_differences_over_the_same_distances():
    model, A = fitted(0, 0.03)
    assert model.J * model.unit == pytest.approx(A, abs=1e-5)  # one-sided differences err by 1e-2 or so
    assert not model.noisy


@pytest.mark.parametrize("noise", [1e-6, 1e-3])
def test_the_size_of_the_noise_is_recovered(noise):
    model, _ = fitted(noise, 0.1)
    # The levels on offer are a factor of ten apart in the size of the noise.
    assert model.noisy and noise / 10**0.5 < np.median(model.noise) * model.unit < noise * 10**0.5


def test_its_derivatives_are_those_of_its_predictions():
    model, s, h = fitted(0, 0.2)[0], np.array([0.1, -0.05, 0.02]), 1e-5 * np.eye(3)
    r, J, bend = model.expand(s)
    assert r == pytest.approx(model.a + model.change(s))
    assert pytest.approx((model.change(s + h) - model.change(s - h)).T / 2e-5, abs=1e-7) == J
    turn = np.array([r @ (model.expand(s + d)[1] - model.expand(s - d)[1]) for d in h]) / 2e-5
    assert bend == pytest.approx(turn, abs=1e-6)


def test_many_residuals_are_fitted_as_well_as_few():
    """Repeating each residual changes no slope, but makes the fit rotate them into fewer."""
    rng = np.random.default_rng(0)
    S = np.vstack([np.zeros(2), np.linspace(0.01, 0.1, 20)[:, None] * rng.normal(size=(20, 2))])
    R = np.exp(S @ rng.normal(size=(2, 4))) + 1e-4 * rng.normal(size=(21, 4))
    few, many = fit(S, R, R[0], Guess()), fit(S, np.tile(R, 50), np.tile(R[0], 50), Guess())
    assert len(many.J) < 200
    assert many.lift(many.J) == pytest.approx(np.tile(few.J, (50, 1)), rel=1e-8)
    assert many.noise == pytest.approx(np.tile(few.noise, 50), rel=1e-6)
    assert many.gain(S[5]) == pytest.approx(50 * few.gain(S[5]), rel=1e-8)
