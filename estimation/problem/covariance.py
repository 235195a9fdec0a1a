"""Checks and factors a covariance matrix. All is judged on the correlation scale, so units never matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError

EPSILON = float(np.finfo(float).eps)
# An asymmetry or a negative eigenvalue this small is put down to rounding, even when the digits do not show it.
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Spectrum:
    """V = D Q diag(values) Q' D with D = diag(sd), without the eigenvalues that cannot be told from zero."""

    sd: Array  # (m,)
    values: Array  # (rank,), ascending
    Q: Array  # (m, rank)
    null: Array  # (m, m - rank): the combinations of standardised moments that do not vary

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def root(self) -> Array:
        """F, shape (m, rank), with F F' = V."""
        return self.sd[:, None] * self.Q * np.sqrt(self.values)

    @property
    def inverse_root(self) -> Array:
        """P, shape (rank, m), with P V P' = I. P'P is the inverse of V, or a generalised inverse."""
        return (self.Q / np.sqrt(self.values) / _nonzero(self.sd)[:, None]).T


def spectrum(V: Array, *, exact: bool = False) -> Spectrum:
    """Factors a checked matrix. Unless it is `exact`, its rank allows for the digits that it was saved with."""
    sd = np.sqrt(np.diag(V))
    values, Q, doubt = _eigen(V, sd, np.zeros_like(V) if exact else rounding_error(V))
    # A negative eigenvalue is pure error, and shows how large a positive one may be by error alone.
    real = values > np.maximum(doubt, -3 * values.min(initial=0.0))
    return Spectrum(sd, values[real], Q[:, real], Q[:, ~real])


def checked_covariance(V: Array, names: Sequence[str], se: Array | None, source: str) -> Array:
    """V, if it can be the covariance of the named targets, whose standard errors are `se` (NaN if not given)."""
    V = checked_semidefinite(V, names, source)
    if se is None:
        return V
    sd = np.sqrt(np.diag(V))
    allowed = 1e-3 * sd + np.minimum(_half_last_place(se), 0.05 * sd) + np.diag(rounding_error(V)) / _nonzero(sd)
    for i in np.flatnonzero(np.abs(se - sd) > allowed).tolist():
        if is_correlation(V):
            raise InputError(
                f"{source} has ones on its diagonal, so it holds correlations, and the se of '{names[i]}' is "
                f"{se[i]:.6g}. Give the covariance: multiply each entry by the standard errors of its two targets."
            )
        raise InputError(
            f"{source}: the variance of '{names[i]}' is {V[i, i]:.6g}, a standard error of {sd[i]:.6g}, but its se "
            f"among the targets is {se[i]:.6g}. The covariance must be that of the targets themselves, already "
            "divided by the sample size. Correct one of them, or leave out the se column."
        )
    return V


def is_correlation(V: Array) -> bool:
    """Whether the matrix has ones on its diagonal, to rounding, and is not the identity."""
    return bool(np.allclose(np.diag(V), 1, rtol=0, atol=ROUNDING) and np.count_nonzero(V) > len(V))


def checked_semidefinite(V: Array, names: Sequence[str], source: str) -> Array:
    """V, if it is finite, symmetric and positive semi-definite, as a covariance or a weighting matrix must be."""
    V = np.asarray(V, float)
    m = len(names)
    if V.shape != (m, m):
        raise InputError(f"{source}: the matrix has shape {V.shape}. It needs a row and a column for {m} targets.")

    def entry(i: int, j: int) -> str:
        return f"the entry ('{names[i]}', '{names[j]}') is {V[i, j]:.8g}"

    for i, j in np.argwhere(~np.isfinite(V)).tolist():
        raise InputError(f"{source}: {entry(i, j)}. Every entry must be a finite number.")
    for i in np.flatnonzero(np.diag(V) < 0).tolist():
        raise InputError(f"{source} is not positive semi-definite: {entry(i, i)}. The diagonal cannot be negative.")

    sd = np.sqrt(np.diag(V))
    size, error = np.outer(sd, sd), rounding_error(V)
    for i, j in np.argwhere(np.abs(V - V.T) > ROUNDING * size + 2 * error).tolist():
        raise InputError(f"{source} is not symmetric: {entry(i, j)}, but {entry(j, i)}. Make them equal.")
    for i, j in np.argwhere(np.abs(V) > (1 + ROUNDING) * size + 3 * error).tolist():
        raise InputError(
            f"{source} is not positive semi-definite: {entry(i, j)}, but the diagonal allows at most "
            f"{size[i, j]:.8g} in size (a correlation of 1). Correct that entry or the diagonal."
        )

    # Averaging the triangles is the more accurate, but would hide how many digits a rounded matrix has.
    V = np.triu(V) + np.triu(V, 1).T if error.any() else (V + V.T) / 2
    values, Q, doubt = _eigen(V, sd, error)
    for k in np.flatnonzero(values < -np.maximum(doubt, ROUNDING)):
        raise InputError(
            f"{source} is not positive semi-definite: scaled to a unit diagonal it has the eigenvalue "
            f"{values[k]:.3g}, in a combination of {_leading_names(Q[:, [k]], names)}. Check the entries between "
            "these. If the matrix was rounded, save it with more digits."
        )
    return V


def dependences(factors: Spectrum, names: Sequence[str]) -> Iterator[str]:
    """What a user should know before this covariance is inverted."""
    if _lacks_draws(factors):
        digits = ", or saved with too few digits" * (factors.rank > 0.8 * len(names))
        yield (
            f"The covariance of the {len(names)} targets has rank {factors.rank} through no identity among them, "
            f"like a matrix estimated from only {factors.rank + 1} bootstrap draws or "
            f"clusters{digits}. J and optimal weights cannot be trusted: estimate it from many more draws than there "
            "are targets, or use diagonal weighting and disregard J."
        )
    elif factors.rank < len(names):
        yield (
            f"The covariance of the {len(names)} targets has rank {factors.rank}, as when shares sum to one: a "
            f"combination of {_leading_names(factors.null, names)} does not vary. J and optimal weights allow for that."
        )
    if factors.rank and factors.values[0] < ROUNDING:
        yield (
            f"The covariance is nearly singular in {_leading_names(factors.Q[:, :1], names)}: the correlations have "
            f"the eigenvalue {factors.values[0]:.1e}. If that is rounding, the J test and optimal "
            "weights are wrong: give one of them weight 0, or save more digits."
        )


def _lacks_draws(factors: Spectrum) -> bool:
    """Whether the dependences are those of chance, which tie every target to every other, each in its own way."""
    m, nullity = factors.null.shape
    if not nullity or not factors.rank or m < (4 if nullity > 1 else 8) or not factors.sd.all():
        return False
    if np.mean(np.abs(factors.null @ factors.null.T) < 1e-4 / m) > 0.1:
        return False
    # Shares that sum to one, and the like, have equal parts in the dependences, once these are in the targets' units.
    parts = np.sum(np.linalg.qr(factors.null / factors.sd[:, None])[0] ** 2, axis=1).clip(EPSILON, 1 - EPSILON)
    odds = np.sort(np.log(parts / (1 - parts)))
    return bool(np.max(np.searchsorted(odds, odds + 0.01) - np.arange(m)) < max(3, 0.3 * m))


def _leading_names(directions: Array, names: Sequence[str]) -> str:
    """The names that matter in some unit vectors, shape (m, k), as a phrase."""
    share = np.linalg.norm(directions, axis=1)
    leading = np.flatnonzero(share > 0.1 * share.max())
    shown = sorted(leading[np.argsort(-share[leading], kind="stable")][:10])
    more = f" and {len(leading) - len(shown)} more" if len(leading) > len(shown) else ""
    return ", ".join(f"'{names[i]}'" for i in shown) + more


def rounding_error(V: Array) -> Array:
    """How far each entry may be from the number that it was rounded from: zero for a full-precision matrix.

    A matrix counts as rounded when most entries fill the same 4 to 14 digits. Short entries, such as 1 and 0.999
    typed by hand, are taken at their word.
    """
    entries = np.unique(np.abs(V[:: max(1, len(V) // 50)]))
    entries = entries[entries > 0]
    if len(entries) < 3:
        return np.zeros_like(V)
    digits = _digits(entries)
    if digits.max() > 9 and np.median(digits) > 9 and np.array_equal(entries, _single(entries)):
        return np.abs(V) * 2.0**-24
    if not 4 <= digits.max() <= 14:
        return np.zeros_like(V)
    last_place = _exponent(entries) - digits + 1
    fills_digits, fills_decimals = digits >= digits.max() - 1, last_place <= last_place.min() + 1
    if max(fills_digits.mean(), fills_decimals.mean()) <= 0.5:
        return np.zeros_like(V)
    # Whichever of "so many significant digits" and "so many decimals" was used gives the larger error.
    place = np.maximum(_exponent(_nonzero(np.abs(V))) - digits.max() + 1, last_place.min())
    # Where other entries come near the last decimal, a 0 may have been rounded from a number below it.
    zeros = (V == 0) & (np.outer(np.diag(V), np.diag(V)) > 0)
    has_lost_some = fills_decimals.mean() > fills_digits.mean() and entries[0] < 100 * 10.0 ** last_place.min()
    return np.where(V != 0, 0.5 * 10.0**place, np.where(zeros & has_lost_some, 0.5 * 10.0 ** last_place.min(), 0.0))


def _eigen(V: Array, sd: Array, error: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues and eigenvectors of the correlation matrix, and how far errors in V may have moved each value."""
    size = np.outer(_nonzero(sd), _nonzero(sd))
    if np.count_nonzero(V) == np.count_nonzero(sd):
        order = np.argsort(sd > 0, kind="stable")
        return (sd > 0)[order].astype(float), np.eye(len(V))[:, order], np.zeros(len(V))
    values, Q = np.linalg.eigh(V / size)
    doubt = np.full(len(V), max(100, len(V)) * 10 * EPSILON * values[-1])
    if error.any():
        # An eigenvalue moves by q'Eq. Take four standard deviations of that for uniform errors, or its bound.
        deviation = np.sqrt(2 / 3 * np.sum(Q**2 * ((error / size) ** 2 @ Q**2), axis=0))
        bound = np.sum(np.abs(Q) * ((error / size) @ np.abs(Q)), axis=0)
        doubt += np.minimum(4 * deviation, bound)
        count, reach = _rounded_zeros(values, Q, error / size)
        doubt[:count] = np.maximum(doubt[:count], reach)
    return values, Q, doubt


def _rounded_zeros(values: Array, Q: Array, error: Array) -> tuple[int, float]:
    """How many of the smallest eigenvalues may be zeros that rounding has scattered, and how far it may take them.

    Within k zero eigenvalues, the error Q'EQ is a random k x k matrix. Its eigenvalues spread to about twice the root
    of the largest sum of a row's variances: sqrt(k) times as far as a lone one moves.
    They fall on both sides of zero, which a group of small true eigenvalues does not.
    """
    below = int(np.sum(values < 0))
    if not below:
        return 0, 0.0
    variances = (Q**2).T @ (error**2 / 3) @ Q**2
    reach = 3 * np.sqrt(np.triu(np.cumsum(variances, axis=1)).max(axis=0))  # by k, with half as much again to spare
    fits = (np.maximum(values, -values[0]) <= reach) & (np.arange(len(values)) < 3 * below + 3)
    count = int(np.flatnonzero(fits).max(initial=-1)) + 1
    return (count, float(reach[count - 1])) if count > 1 else (0, 0.0)


def _half_last_place(x: Array) -> Array:
    """Half a unit in the last digit that each number shows, and 0 for zero or NaN."""
    shown = np.where(x > 0, x, 1.0)
    return np.where(x > 0, 0.5 * 10.0 ** (_exponent(shown) - _digits(shown) + 1), 0.0)


def _digits(x: Array) -> Array:
    """The significant digits in each positive number, up to 15."""
    return np.array([len(f"{value:.14e}".partition("e")[0].replace(".", "").rstrip("0")) for value in x], float)


def _exponent(x: Array) -> Array:
    return np.floor(np.log10(x) + 1e-14)


def _single(x: Array) -> Array:
    with np.errstate(over="ignore"):
        return x.astype(np.float32).astype(float)


def _nonzero(x: Array) -> Array:
    return np.where(x > 0, x, 1.0)
