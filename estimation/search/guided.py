"""A descent that is told its first slopes, by an earlier run or a cheaper model, and measures its own at the end."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.problem.space import Space
from estimation.search import probes
from estimation.search.budget import losses
from estimation.search.descent import Ending, Steps
from estimation.search.known_points import CLOSE_OPENING, Refinement
from estimation.search.least_squares import FIRST_RADIUS, LARGEST_RADIUS, SHORTEST_STEP, Plan
from estimation.search.protocol import Answer
from estimation.search.region import Region
from estimation.search.roughness import SHORTER
from estimation.search.trust_region import linear_step

SPARE_STEPS = 6  # on guessed slopes, beyond one for each parameter
SPENT = 1e-5  # guessed slopes are used until they promise less than this share of the loss
MOST_FAILURES = 2  # steps in a row that gain nothing
RIVAL_RATIO = 1.1


@dataclass(frozen=True)
class Guide:
    """What is believed of the residuals near a start. None of it is relied on for the answer."""

    slopes: Array  # (m, n); a column is NaN if it is not known
    noise: float = 0.0  # its length in the residuals,
    noise_radius: float = 0.0  # and the distance below which it hides slopes
    margin: float = 0.0  # a minimum is worth finishing if it may end this near the best loss

    def moved(self, start: Array, old: Space, new: Space) -> "Guide":
        """In another cube. `start` is in the old one."""
        x = old.from_unit(start)
        ratios = new.stretch(x) / old.stretch(x)
        return replace(self, slopes=self.slopes * ratios, noise_radius=self.noise_radius / float(np.median(ratios)))


class Guided(Refinement):
    """Takes Gauss-Newton steps on the guide's slopes, correcting them by each step's outcome (Broyden, 1965)."""

    tight = 1e-10

    def __init__(self, region: Region, rng: np.random.Generator, start: Array, known: Answer, guide: Guide) -> None:
        super().__init__(region, rng, start, known)
        self._guide, self._spacing = guide, CLOSE_OPENING

    def _open(self) -> Steps:
        J = self._guide.slopes.copy()
        if np.isfinite(J).all() and self._cannot_win(self._step_on(J, 0.3)[1]):
            self.ending = Ending.BEATEN
            return
        if self._guide.noise_radius:
            yield from self._test_noise()
        if (unknown := np.asarray(~np.isfinite(J).all(axis=0))).any():
            yield from self._measure(J, unknown)
        if (yield from self._steps_on(J)) > self._spacing or not unknown.all():
            # Where the slopes still ask for a long step, close probes would show a grid's kinks and not the way there.
            ahead = float(norm(self._step_on(J, FIRST_RADIUS)[0]))
            self._spacing = max(self._spacing, probes.OPENING * ahead / FIRST_RADIUS)
            yield from self._measure(J, np.ones(self.n, bool))
        self._progress = []
        if self.loss > 0 and (self.near.good.residuals == self.residual).all():  # flat so close, as counts are
            self.start = self.point
            yield from super(Refinement, self)._open()

    def _test_noise(self) -> Steps:
        """An edit may have removed the noise. Over a short line curvature vanishes, and noise does not."""
        guide, at_centre, centre = self._guide, self.residual, self.point
        end = self._cloud(centre, probes.random_axes(self.rng, self.n), 2 * guide.noise_radius / SHORTER, 1)[0]
        answer = yield from self._ask(self.region.project(np.array([(centre + end) / 2, end])))
        half, whole = answer.residuals - at_centre
        is_stepped = ((whole == 0) & np.nan_to_num(guide.slopes).any(axis=1)).any()
        if is_stepped or 5 * norm(whole - 2 * half) >= guide.noise:
            self.expect_noise(guide.noise_radius)
            self._spacing = max(2 * guide.noise_radius, CLOSE_OPENING)

    def _measure(self, J: Array, axes: np.ndarray) -> Steps:
        """Probe along these axes, and put what they show into J."""
        centre, at_centre = self.point, self.residual
        answer = yield from self._ask(self.region.project(probes.opening(centre, self._spacing)[axes]))
        solved = losses(answer.residuals) < np.inf
        offsets, J[:] = answer.points[solved] - centre, np.nan_to_num(J)
        J += np.linalg.lstsq(offsets, answer.residuals[solved] - at_centre - offsets @ J.T, rcond=1e-6)[0].T

    def _steps_on(self, J: Array) -> Generator[Array, Answer, float]:
        """For as long as they gain. Returns how far they led."""
        start, radius, failures = self.point, FIRST_RADIUS, 0
        for _ in range(self.n + SPARE_STEPS):
            step, expected = self._step_on(J, radius)
            is_lost_in_noise = self._spacing > CLOSE_OPENING and expected < self._guide.noise**2
            if expected <= SPENT * self.loss or norm(step) < SHORTEST_STEP or is_lost_in_noise:
                break
            centre, at_centre, before = self.point, self.residual, self.loss
            answer = yield from self._ask(self.region.project(centre + step[None]))
            step, ratio = answer.points[0] - centre, (before - self.loss) / expected
            if losses(answer.residuals)[0] < 100 * before and step.any():  # a wild point says nothing of slopes here
                J += np.outer(answer.residuals[0] - at_centre - J @ step, step / (step @ step))
            if ratio < 0.1:
                radius = float(norm(step)) / 2
            elif ratio > 0.7:
                radius = min(max(radius, 2 * float(norm(step))), LARGEST_RADIUS)
            if (failures := failures + 1 if ratio < 0.1 else 0) >= MOST_FAILURES or not radius:
                break
        return float(norm(self.point - start))

    def _step_on(self, J: Array, radius: float) -> tuple[Array, float]:
        """With the fall in the loss that it promises."""
        unit = np.abs(J).max() or 1.0
        step = linear_step(self.residual / unit, J / unit, radius, *self._walls(self.point))
        change = J @ step
        return step, float(-(2 * self.residual + change) @ change)

    def _cannot_win(self, gain: float) -> bool:
        return self.loss - 3 * gain - 2 * self.roughness > RIVAL_RATIO * self.rival + self._guide.margin

    def _over(self, plan: Plan) -> bool:
        """Unlike a sweep's cell, it finishes a minimum that the result would name as a rival."""
        if self.loss <= RIVAL_RATIO * self.rival + self._guide.margin:
            return super(Refinement, self)._over(plan)
        return super()._over(plan)
