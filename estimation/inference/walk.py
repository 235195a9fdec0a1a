"""Pushes one estimate as far as it will go while the loss stays under a level and the other parameters adjust.

That is where its profile meets the level. Each step is solved on a model of the residuals, and then evaluated. An end
is believed only when points around it have shown that no sideways move gains more. All walks share what is `Known`.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from estimation.arrays import Array
from estimation.inference.local_model import LocalModel
from estimation.search.region import Region

CLOSE = 0.01  # a walk ends when a step would add less than this share of the distance from the estimate
SLACK = 0.02  # a point may be over the level by this share of the allowed rise, and still be stood on
NEAR_MISS = 30.0  # up to this multiple of the rise, a point that overshot is the best centre for the next model
MOST_STEPS = 60

Estimate = Callable[[Array], tuple[float, Array]]  # its value at a point of the cube, and its slopes there


class Known:
    """The points of the cube that have been evaluated, and their residuals: NaN for a failure."""

    def __init__(self, region: Region, scale: Array, one_sided: NDArray[np.bool_], noise: float) -> None:
        """`scale` is about a set's extent along each axis. A `one_sided` residual counts only where it is positive."""
        self.region, self.scale, self.one_sided, self._noise = region, scale, one_sided, noise
        self.points, self.residuals, self.losses = np.zeros((0, region.n)), np.zeros((0, len(one_sided))), np.zeros(0)

    def add(self, points: Array, residuals: Array) -> range:
        first, counted = len(self.points), np.where(self.one_sided & (residuals < 0), 0.0, residuals)
        self.points, self.residuals = np.vstack([self.points, points]), np.vstack([self.residuals, residuals])
        self.losses = np.append(self.losses, np.nan_to_num((counted**2).sum(axis=1), nan=np.inf, posinf=np.inf))
        return range(first, len(self.points))

    def model_at(self, i: int) -> LocalModel:
        good = np.isfinite(self.losses)
        steps = (self.points[good] - self.points[i]) / self.scale
        return LocalModel(steps, self.residuals[good], self._noise / float(np.median(self.scale)))


class Level(NamedTuple):
    least: float
    rise: float
    floor: float = -np.inf  # a point with a lower `share` lies in another basin, which has a level of its own

    def share(self, loss: Array) -> Array:
        """0 at the minimum and 1 at the edge of the set."""
        return (loss - self.least) / self.rise


@dataclass(eq=False)
class Walk:
    known: Known
    estimate: Estimate
    sign: int
    level: Level
    inside: int  # the furthest point of the set so far
    home: float  # the value that it sets out from
    limit: float  # a bound, or where a piece that is already known begins
    end: float = np.nan
    is_done: bool = False
    has_failures: bool = False  # it ended where the model fails

    def run(self) -> Generator[Array, range, None]:
        """Yields points of the cube, and is sent where they stand among the known."""
        known, centre, radius, misses, probed = self.known, self.inside, 1.0, 0, None
        for _ in range(MOST_STEPS):
            here = known.points[self.inside]
            self.end = self.estimate(here)[0]
            if self.sign * (self.end - self.limit) >= 0:
                break
            u, is_cut = self._furthest(known.model_at(centre), centre, radius)
            value = self.estimate(u)[0]
            gain, travelled = self.sign * (value - self.end), abs(self.end - self.home)
            if gain <= CLOSE * travelled + 1e-9 * self._unit and not (is_cut and not misses and gain > 0):
                if known.region.n > 1 and (probed is None or self._steps(probed, here) > 0.3):
                    yield self._probes(known.model_at(self.inside))
                    centre, probed = self.inside, here
                    continue
                is_over = self.level.share(known.losses[self.inside]) > 1
                self.end = value if abs(gain) <= 3 * CLOSE * travelled and (gain > 0 or is_over) else self.end
                break
            (new,) = yield u[None]
            share, self.has_failures = float(self.level.share(known.losses[new])), known.losses[new] == np.inf
            if share < self.level.floor:
                share = np.inf
            if share <= 1 + SLACK:
                self.inside = centre = new
                radius, misses = radius * (1 if not is_cut else 1.5 if misses else 3), 0
                continue
            misses, centre = misses + 1, new if share < NEAR_MISS else self.inside
            if misses > 2 or share >= NEAR_MISS:
                radius = (0.5 if share < NEAR_MISS or self.has_failures else 0.3) * self._steps(u, here)
        else:
            return
        self.is_done = True

    def _steps(self, one: Array, other: Array) -> float:
        return float(np.abs((one - other) / self.known.scale).max())

    @property
    def _unit(self) -> float:
        """What a unit step does to the estimate."""
        return float(np.linalg.norm(self.estimate(self.known.points[self.inside])[1] * self.known.scale))

    def _axes(self, slopes: Array) -> tuple[Array, Array]:
        """The loss's own axes, as rows, and how fast it rises along each."""
        squares, axes = np.linalg.eigh(slopes.T @ slopes / self.level.rise)
        return axes.T, np.sqrt(np.maximum(squares, 0))

    def _probes(self, model: LocalModel) -> Array:
        """One point along each axis of the loss, on the side that has room."""
        known, here = self.known, self.known.points[self.inside]
        axes, rates = self._axes(model.at(np.zeros(known.region.n))[1])
        steps = axes * np.clip(0.3 / np.maximum(rates, 1e-9), 0.02, 0.15)[:, None] * known.scale
        ahead, behind = known.region.project(here + steps), known.region.project(here - steps)
        is_further = np.linalg.norm((ahead - here) / known.scale, axis=1) >= 0.9 * np.linalg.norm(
            (behind - here) / known.scale, axis=1
        )
        return np.where(is_further[:, None], ahead, behind)

    def _furthest(self, model: LocalModel, centre: int, radius: float) -> tuple[Array, bool]:
        """By the model, within the radius of `inside`; and whether it is the radius that stops it.

        Then the point keeps to the floor of the valley, where the model may err without carrying it out of the set.
        """
        u, is_cut = self._solved(model, centre, radius, 0.0)
        gain = self.sign * (self.estimate(u)[0] - self.estimate(self.known.points[self.inside])[0]) / self._unit
        if is_cut and gain > 0 and self.known.region.n > 1:
            safer, is_still_cut = self._solved(model, centre, radius, 0.2 * gain)
            return (safer if is_still_cut else u), True
        return u, is_cut

    def _solved(self, model: LocalModel, centre: int, radius: float, caution: float) -> tuple[Array, bool]:
        known, level, unit = self.known, self.level, self._unit
        here, scale = known.points[self.inside], known.scale
        offset = (here - known.points[centre]) / scale
        axes, rates = self._axes(model.at(offset)[1])
        B = axes.T / np.hypot(rates, 1 / radius)  # in these coordinates the set is roughly a ball
        normals, room = known.region.walls(here)
        lengths = np.linalg.norm(normals * scale, axis=1)
        A = np.vstack([normals * scale / lengths[:, None], np.eye(len(here)), -np.eye(len(here))]) @ B
        b = np.append(room / lengths, np.full(2 * len(here), radius))
        last: list[tuple[bytes, float, Array]] = []

        def share(y: Array) -> tuple[float, Array]:
            if not last or last[0][0] != y.tobytes():
                r, slopes = model.at(offset + B @ y)
                r = np.where(known.one_sided & (r < 0), 0.0, r)
                last[:] = [(y.tobytes(), float(level.share(r @ r)), 2 * r @ slopes @ B / level.rise)]
            return last[0][1:]

        start, first = self.estimate(here)
        pace, is_axis = float(np.linalg.norm((first * scale) @ B)) / unit, np.count_nonzero(first) == 1

        def cost(y: Array) -> tuple[float, Array]:
            step = scale * (B @ y)
            value, slopes = (
                (start + float(first @ step), first) if is_axis else self.estimate(np.clip(here + step, 0, 1))
            )
            own, rise = share(y)
            gain, rates = self.sign * (value - start) / unit, self.sign * (slopes * scale) @ B / unit
            return (caution * own - gain) / pace, (caution * rise - rates) / pace

        limits = {
            "type": "ineq",
            "fun": lambda y: np.append(1 - share(y)[0], (b - A @ y) / radius),
            "jac": lambda y: np.vstack([-share(y)[1], -A / radius]),
        }
        options = {"maxiter": 60, "ftol": 1e-7}
        y = optimize.minimize(
            cost, np.zeros(len(here)), jac=True, method="SLSQP", constraints=limits, options=options
        ).x
        step = np.clip(np.nan_to_num(B @ y), -radius, radius)
        u = here + scale * step
        u = known.region.project(np.where(u < 1e-9, 0.0, np.where(u > 1 - 1e-9, 1.0, u))[None])[0]
        return u, bool(np.abs(step).max() > 0.99 * radius)
