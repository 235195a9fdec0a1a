"""Telling simulation noise from sharp curvature.

A surrogate cannot: both look like scatter among points that lie far apart. Believing in noise that is not there would
stop a search short of its minimum. So a claim of noise is put to a test, with two points on a line that is thirty
times shorter than the claimed noise distance. Over so short a line curvature vanishes, and noise does not.
"""

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.search.probes import cloud, random_axes
from estimation.search.region import Region
from estimation.search.surrogate import Surrogate

SHORTER = 30
LIFETIME = 6  # iterations for which a verdict holds


class NoiseTest:
    def __init__(self) -> None:
        self.ceiling = np.inf  # the most noise that the last test allows
        self._confirmed_at = np.inf  # the spacing of the last test, if it bore the claim out
        self._expires, self._least_loss = np.inf, 0.0

    def assume(self, eta: float) -> None:
        """Take noise at this distance as proved, for good."""
        self._confirmed_at, self._expires, self._least_loss = eta / SHORTER, np.inf, 0.0

    def age(self, effort: float, loss: float) -> None:
        """Noise differs from place to place, so forget a verdict once the search has moved on."""
        if effort > self._expires or loss < self._least_loss:
            self.ceiling, self._confirmed_at, self._expires, self._least_loss = np.inf, np.inf, np.inf, 0.0

    def confirms(self, model: Surrogate) -> bool:
        return model.noisy and self._confirmed_at <= model.eta / 5

    @staticmethod
    def points(region: Region, rng: np.random.Generator, centre: Array, model: Surrogate) -> Array:
        end = cloud(region, rng, centre, random_axes(rng, region.n), 2 * model.eta / SHORTER, 1)[0]
        return region.project(np.array([(centre + end) / 2, end]))

    def judge(self, model: Surrogate, at_centre: Array, on_line: Array, effort: float) -> None:
        claim = model.noise * model.unit
        half, whole = on_line - at_centre
        # A moment that counts simulated people may not move at all over a short line. That does not refute the claim.
        bend = norm(np.where(whole == 0, claim, whole - 2 * half))
        self.ceiling = float(5 * bend if np.isfinite(bend) else norm(claim) / 4)
        confirmed = self.ceiling >= norm(claim)
        self._confirmed_at = model.eta / SHORTER if confirmed else np.inf
        self._expires, self._least_loss = effort + LIFETIME, float(at_centre @ at_centre) / 10 if confirmed else 0.0


def step_width(offsets: Array, change: Array) -> float:
    """If a residual moves in steps, as a count of simulated people does, the width of the centre's step; else 0.

    `change`, shape (K, m), is how the residuals at `offsets` differ from the centre's. A stepped residual is exactly
    constant in every direction close by. So is one that rests on a floor, but that is never both higher and lower
    farther off, and other residuals go on changing.
    """
    still, n = change == 0, offsets.shape[1]
    suspect = still.sum(axis=0) > n  # the centre is among the points
    if not suspect.any():
        return 0.0
    size = np.abs(change).max(axis=0)
    suspect &= (change > 0).any(axis=0) & (change < 0).any(axis=0) & (size > 1e-4 * size.max())
    flat = [offsets[same] for same in (still.all(axis=1), *still.T[suspect][:10]) if same.sum() > n]
    return max((float(np.linalg.svd(points, compute_uv=False)[-1]) for points in flat), default=0.0)
