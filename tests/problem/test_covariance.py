import numpy as np
import pytest
from scipy.linalg import block_diag

from estimation.errors import InputError
from estimation.problem.covariance import checked_covariance, dependences, spectrum

NAMES = ["a", "b", "c"]
V = np.array([[4.0, 1.0, 0.0], [1.0, 1.0, 0.2], [0.0, 0.2, 0.25]])


def saved(matrix, form):
    return np.array([[float(format(entry, form)) for entry in row] for row in matrix])


def shares(rng, count):
    p = rng.dirichlet(np.full(count, 3.0))
    return (np.diag(p) - np.outer(p, p)) / 977


def changed(**entries):
    matrix = V.copy()
    for at, value in entries.items():
        matrix[NAMES.index(at[0]), NAMES.index(at[1])] = value
    return matrix


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e-6, 1.0, 1e6])])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (changed(bc=0.21), r"not symmetric.*'b', 'c'"),
        (changed(ab=2.5, ba=2.5), r"not positive semi-definite.*'a', 'b'"),
        (changed(cc=-0.25), r"not positive semi-definite.*'c', 'c'"),
        (changed(ab=1.8, ba=1.8, bc=0.45, cb=0.45), r"not positive semi-definite.*'a', 'b', 'c'"),
        (changed(ac=np.nan), r"'a', 'c'.*finite"),
    ],
)
def test_a_bad_covariance_is_refused_with_its_entry_named_in_any_units(matrix, message, units):
    with pytest.raises(InputError, match=message):
        checked_covariance(matrix * np.outer(units, units), NAMES, None, "cov.csv")


def test_the_se_column_may_be_rounded_or_missing_but_not_different():
    assert np.array_equal(checked_covariance(V * 1.01, NAMES, np.array([2.0, np.nan, 0.5]), "cov.csv"), V * 1.01)
    with pytest.raises(InputError, match="variance of 'c'"):
        checked_covariance(changed(cc=0.29), NAMES, np.array([2.0, np.nan, 0.5]), "cov.csv")


@pytest.mark.parametrize("form", [".4g", ".6g", ".8g", ".12g", ".17g", ".9f", ".12f"])
def test_shares_that_sum_to_one_lose_one_rank_however_they_were_saved(form):
    rng = np.random.default_rng(0)
    for count in [3, 5, 9, 20] * 10:
        matrix = checked_covariance(saved(shares(rng, count), form), list(map(str, range(count))), None, "cov.csv")
        assert spectrum(matrix).rank == count - 1


def test_single_precision_is_recognised():
    rng = np.random.default_rng(1)
    assert all(spectrum(shares(rng, 6).astype(np.float32).astype(float)).rank == 5 for _ in range(20))


def test_true_small_eigenvalues_are_kept():
    Q = np.linalg.qr(np.random.default_rng(2).normal(size=(4, 4)))[0]
    matrix = Q @ np.diag([1, 1e-3, 1e-7, 1e-11]) @ Q.T
    assert spectrum(checked_covariance(matrix, list("abcd"), None, "cov.csv")).rank == 4
    assert spectrum(np.array([[1, 0.9999], [0.9999, 1]])).rank == 2


def test_the_roots_factor_a_singular_matrix_with_an_exactly_known_moment():
    matrix = np.pad(shares(np.random.default_rng(3), 4), (0, 1))
    factors = spectrum(checked_covariance(matrix, list("abcde"), None, "cov.csv"))
    assert factors.root @ factors.root.T == pytest.approx(matrix, abs=1e-17)
    assert factors.inverse_root @ matrix @ factors.inverse_root.T == pytest.approx(np.eye(3))


@pytest.mark.parametrize("form", [".4g", ".5g", ".6g", ".9f"])
@pytest.mark.parametrize(("m", "draws"), [(20, 8), (50, 20)])
def test_a_rounded_covariance_of_few_draws_keeps_its_rank_and_is_explained(form, m, draws):
    rng, names = np.random.default_rng(4), list(map(str, range(m)))
    for _ in range(5):
        matrix = np.cov(rng.normal(size=(m, draws)) * rng.lognormal(-4, 0.7, (m, 1)))
        factors = spectrum(checked_covariance(saved(matrix, form), names, None, "cov.csv"))
        assert factors.rank == draws - 1 and f"only {draws} bootstrap draws" in next(dependences(factors, names))


def test_rounding_does_not_excuse_a_wrong_entry_in_a_singular_matrix():
    matrix = np.cov(np.random.default_rng(5).normal(size=(30, 10)))
    matrix[0, 1] = matrix[1, 0] = matrix[0, 1] + 0.02
    with pytest.raises(InputError, match="not positive semi-definite"):
        checked_covariance(saved(matrix, ".4g"), list(map(str, range(30))), None, "cov.csv")


def test_identities_are_not_blamed_on_the_draws():
    rng = np.random.default_rng(6)
    cells = rng.normal(size=(500, 4, 4)) * rng.lognormal(size=(4, 4))
    cells -= cells.mean(axis=1, keepdims=True)
    margins_known = np.cov((cells - cells.mean(axis=2, keepdims=True)).reshape(500, 16).T)
    for matrix in (shares(rng, 12), block_diag(shares(rng, 5), shares(rng, 6)), margins_known):
        assert "as when shares sum to one" in next(dependences(spectrum(matrix), list(map(str, range(len(matrix))))))
