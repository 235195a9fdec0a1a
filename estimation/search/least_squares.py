"""A trust-region search on surrogates of the residuals.

Each iteration fits a surrogate around the best point and steps to its minimum within the radius. Given width, it also
tries other step lengths and probes around the step, so that one round tests a step and measures the slopes for the
next. Without, it probes only when a step has failed for want of good slopes. It has converged when slopes that are
known to be sharp promise no gain.
"""

from collections.abc import Generator

import numpy as np
from numpy.linalg import norm

from estimation.problem.arrays import Array
from estimation.search import probes
from estimation.search.descent import LOOSE, TIGHT, Descent, Ending, Steps
from estimation.search.neighbourhood import Neighbourhood
from estimation.search.protocol import Answer
from estimation.search.region import Region
from estimation.search.roughness import NoiseTest
from estimation.search.surrogate import Surrogate
from estimation.search.trust_region import best_step

FIRST_RADIUS, LARGEST_RADIUS = 0.2, 0.5
SHORTEST_STEP = 1e-11  # less is rounding
PATIENCE = 4  # iterations over which progress is judged; n + 1 single evaluations count as one


class LeastSquares(Descent):
    name = "least squares"
    noisy_patience = 3.0  # iterations without a gain that stands out from the noise
    settling = 15  # iterations that the winner spends on averaging noise away

    def __init__(self, region: Region, rng: np.random.Generator, start: Array, known: Answer | None = None) -> None:
        super().__init__(region, rng, start, known)
        self.radius = FIRST_RADIUS
        self.near = Neighbourhood(self.n)
        self.noise_test = NoiseTest()
        self.slopes: Array | None = None
        self.noise = 0.0  # length of the noise in the residuals
        self.effort = 0.0  # iterations so far
        self._trail: list[tuple[float, float]] = []  # (effort, loss)
        self._fits = 0
        self._blocked = 0  # steps that ended where the model fails
        self._inverse: Array | None = None

    @property
    def slow(self) -> bool:
        return self._gained(PATIENCE) < 0.01 * self.loss

    @property
    def roughness(self) -> float:
        """The standard deviation of the noise in the loss."""
        return 2 * self.noise * (self.loss / len(self.residual)) ** 0.5

    def attracts(self, other: Descent) -> bool:
        """Whether our slopes still hold at the other's point, so that a Newton step from there would land near here."""
        offset = other.point - self.point
        snagged = other.done and Ending.SNAGGED in (self.ending, other.ending)
        if norm(offset) < (0.02 if snagged else 1e-5):
            return True
        if self.slopes is None or not self.slopes.any():
            return False
        if self._inverse is None:
            # Directions in which the residuals are flat, or drowned in noise, do not tell minima apart.
            U, sizes, Vt = np.linalg.svd(self.slopes, full_matrices=False)
            relative, flat = sizes / sizes[0], 1e-7 + 30 * self.noise / sizes[0]
            self._inverse = (Vt.T * (relative / (relative**2 + flat**2) / sizes[0])) @ U.T
        change, linear = other.residual - self.residual, self.slopes @ offset
        distance, missed = norm(self._inverse @ linear), change - linear
        slack = 3 * self.noise + 1e-7 * np.abs(self.slopes).max()
        explained = norm(missed) <= 0.3 * norm(change) + slack
        return bool(distance < 0.2 and explained and norm(self._inverse @ missed) <= 0.3 * distance + self._jitter)

    @property
    def _jitter(self) -> float:
        """How far noise alone may throw a Newton step."""
        assert self._inverse is not None
        return 1e-5 + 3 * self.noise * float(norm(self._inverse)) / len(self.residual) ** 0.5

    def close(self) -> None:
        super().close()
        self.near = Neighbourhood(self.n)

    def run(self) -> Steps:
        if self.known is not None and len(self.known.points):
            self.near.add(self.known, self.point)
        if self.loss < np.inf and (self.known is None or not (self.near.good.points == self.point).all(axis=1).any()):
            self.near.add(Answer(self.point[None], self.residual[None]), self.point)
        yield from self._open()
        if self.ending is Ending.MINIMUM:
            yield from self._descend()
        if self.noise_radius and self.leading and self.loss > 0:
            yield from self._settle()
        steepest = 0.0 if self.slopes is None else np.abs(self.slopes).max()
        self.exact = bool(np.sqrt(self.loss) <= 1e-9 * steepest)

    def _open(self) -> Steps:
        """Measure the first slopes. Spare width goes to steps if there are points to guess from, else to probes."""
        axes = probes.opening(self.start)
        if self.loss < np.inf:
            steps = np.zeros((0, self.n))
            if self.width > self.n and (model := self._fit()).blur[0][0] < 1e3:
                walls = self.region.walls(self.point)
                steps = np.array([best_step(model, k * self.radius, *walls) for k in (1, 2.5)[: self.width - self.n]])
            answer = yield from self._ask(self.region.project(np.vstack([axes, self.point + steps])))
        elif self.width > self.n:
            both_ways = np.vstack([axes, 2 * self.start - axes])[: self.width - 1]
            answer = yield from self._ask(np.vstack([self.start, self.region.project(both_ways)]))
        else:
            answer = yield from self._ask(self.start[None])
            if self.loss < np.inf:
                answer = yield from self._ask(self.region.project(axes))
        for size in (0.1, 0.3, None):
            if self.loss == 0 or (self.loss < np.inf and not (answer.residuals[: self.n + 1] == self.residual).all()):
                return
            if self.loss < np.inf and size:
                answer = yield from self._ask(
                    self._cloud(self.point, probes.random_axes(self.rng, self.n), size, self.n + 1)
                )
        self.ending = Ending.BLIND

    def _descend(self) -> Steps:
        failed, sharpenings = False, 0
        while self.loss > 0:
            model = self._fit()
            self.radius = max(self.radius, self.noise_radius)
            walls = self._walls(self.point)
            step = best_step(model, self.radius, *walls)
            length, expected = float(norm(step)), float(model.gain(step)) * model.unit**2
            if self._over(model, length):
                return
            tolerance = TIGHT if self.leading else LOOSE
            nothing_to_gain = expected <= tolerance * self.loss or length < SHORTEST_STEP
            blur, axes = model.blur
            stale = blur[0] > max(self.radius, 4 * model.eta)
            sharp = max(4 * model.eta, 0.1 * tolerance**0.5)
            doubtful = model.noisy and not self.noise_radius and (failed or nothing_to_gain or self.slow)
            if doubtful and (nothing_to_gain or self.width <= 4):
                yield from self._ask_and_test(np.zeros((0, self.n)), model)
            elif nothing_to_gain or (self._guessing(model, length) and blur[0] > sharp and sharpenings < 4):
                if blur[0] <= sharp or sharpenings >= 4:
                    if length >= SHORTEST_STEP and self.leading:
                        yield from self._ask(self.region.project(self.point + step[None]))
                    return
                sharpenings += 1
                size = max(1e-4 * min(blur[0], 1), sharp / 4)
                count = max(int((blur > sharp).sum()), min(self._share, self.n))
                yield from self._ask(self._cloud(self.point, axes, size, count))
            elif self._share == 1 and failed and (stale or self.noise_radius):
                size = max(0.1 * self.radius, model.eta)
                yield from self._ask(self._cloud(self.point, axes * self.rng.choice([-1, 1]), size, 1))
                failed = False
            else:
                ratio = yield from self._step(model, walls, step, stale, doubtful)
                failed = ratio < 0.1
                if ratio > 1e-3 and length > 1e-6:
                    sharpenings = 0

    def _step(
        self, model: Surrogate, walls: tuple[Array, Array], step: Array, stale: bool, doubtful: bool
    ) -> Generator[Array, Answer, float]:
        """Try the step and adjust the radius. Returns the gain over the expected gain, or NaN where the model fails."""
        centre, before, length = self.point, self.loss, float(norm(step))
        width = self._share - (2 if doubtful and self._share > 4 else 0)
        steps = [step]
        if self._blocked in (1, 4) and self.radius > 1e-3:
            # The failing region may be an island. Twice in a search, try to leap it.
            self._blocked += 1
            steps.append(best_step(model, max(0.4, 2 * self.radius), *self.region.walls(centre), step))
        for radius in (2.5 * self.radius, length / 4, 8 * self.radius):
            if len(steps) < max(min(width - self.n, 4), min(width // 4, 4)) and (
                radius < length or length > 0.9 * self.radius
            ):
                other = best_step(model, radius, *walls, step if radius > length else None)
                if all(norm(other - s) > 0.01 * norm(s) for s in steps):
                    steps.append(other)
        points = self.region.project(centre + np.array(steps))
        size = max(0.05 * length, model.eta)
        points = np.vstack([points, self._cloud(points[0], model.blur[1], size, width - len(steps))])
        answer = yield from (self._ask_and_test(points, model) if doubtful else self._ask(points))

        moved, ratio = float(norm(self.point - centre)), (before - self.loss) / model.unit**2 / float(model.gain(step))
        lost = not np.isfinite(answer.residuals[0]).all()
        self._blocked += lost
        tried = min(self.radius, length)
        if lost and moved < length:
            self.radius = 0.7 * min(self.radius, 1.5 * length)
        elif ratio >= 0.1 or (width > self.n and moved > 0):
            least = self.radius / (2 if width == 1 else 4)
            self.radius = min(max(2 * moved if ratio >= 0.7 else moved, least), LARGEST_RADIUS)
        elif stale and width <= self.n:  # the slopes are to blame, more than the radius
            self.radius = max(0.7 * min(self.radius, 2 * length), self.radius / 4)
        else:
            self.radius = tried / (4 if width > self.n else 2)
        return np.nan if lost and moved == 0 else ratio

    def _guessing(self, model: Surrogate, length: float) -> bool:
        """Whether to sharpen the slopes before trying a step of this length."""
        return False

    def _over(self, model: Surrogate, length: float) -> bool:
        """Whether to end without having converged, and if so as what."""
        gained = self._gained(PATIENCE)
        if not self.leading and gained < max(0.03 * (self.loss - self.rival), 1e-4 * self.loss):
            if gained > 0.003 * self.loss and not self.noise_radius:
                self.ending = Ending.BEATEN
            elif length > 0.5 * self.radius and not self.noise_radius:
                self.ending = Ending.SNAGGED
            return True
        if self.noise_radius:
            return self._gained(self.noisy_patience) <= self.roughness
        if self.radius < (1e-9 if self.leading else 1e-5) and length > 0.5 * self.radius and not model.noisy:
            self.ending = Ending.SNAGGED
            return True
        return self._gained(3 * PATIENCE) <= 1e-9 * self.loss

    def _settle(self) -> Steps:
        """Under noise the lowest loss so far is partly luck. Follow the surrogate's minimum, and sample close to it.

        Far probes, which fade out over the first half, pin the surrogate down. The close points then make it likely
        that the lowest loss of all belongs to a point at the minimum of the noise-free loss.
        """
        self.noise_test.assume(self.noise_radius)
        centre, spent, total, closeness = self.point, 0, self.settling * (self.n + 1), 1 / 200
        while spent < total and self.leading:
            model = self.near.model(centre, self.residual, self.noise_test.ceiling)
            eta = max(model.eta, self.noise_radius / 3)
            centre = self.region.project(centre + best_step(model, eta, *self._walls(centre))[None])[0]
            count = max(self._share, self.n + 1)
            far, axes = int(count * max(0, 1 - 2 * spent / total)), probes.random_axes(self.rng, self.n)
            close = self._cloud(centre, axes, closeness * eta, count - far)
            answer = yield from self._ask(np.vstack([self._cloud(centre, axes, 2 * eta, far), close]))
            spent += count
            # Points so close that they share their noise are no fresh draws.
            if len(close) > 1 and norm(answer.residuals[-1] - answer.residuals[-2]) < 0.3 * self.noise:
                closeness = min(4 * closeness, 0.3)

    @property
    def _share(self) -> int:
        """The points that it means to spend on an iteration."""
        return self.width

    def _ask(self, points: Array) -> Generator[Array, Answer, Answer]:
        answer = yield points
        self.near.add(answer, self.point)
        self.effort += min(1.0, len(points) / (self.n + 1))
        self._trail.append((self.effort, self.loss))
        return answer

    def _ask_and_test(self, points: Array, model: Surrogate) -> Generator[Array, Answer, Answer]:
        at_centre, line = self.residual, NoiseTest.points(self.region, self.rng, self.point, model)
        answer = yield from self._ask(np.vstack([points, line]))
        self.noise_test.judge(model, at_centre, answer.residuals[-2:], self.effort)
        return answer

    def _fit(self) -> Surrogate:
        self.noise_test.age(self.effort, self.loss)
        thorough = self._share > 1 or self._fits % 4 == 0
        model = self.near.model(self.point, self.residual, self.noise_test.ceiling, thorough)
        self._fits, self.slopes, self._inverse = self._fits + 1, model.J * model.unit, None
        confirmed = self.noise_test.confirms(model)
        self.noise, self.noise_radius = (float(norm(model.noise)) * model.unit, model.eta) if confirmed else (0.0, 0.0)
        return model

    def _walls(self, centre: Array) -> tuple[Array, Array]:
        G, h = self.region.walls(centre)
        fence = self.near.fence(centre, 3 * self.radius)
        return (G, h) if fence is None else (np.vstack([G, fence[0]]), np.append(h, fence[1]))

    def _cloud(self, centre: Array, axes: Array, size: float, count: int) -> Array:
        return probes.cloud(self.region, self.rng, centre, axes, size, count)

    def _gained(self, iterations: float) -> float:
        """The fall in the loss over the last so many iterations; infinite before there have been that many."""
        for effort, loss in reversed(self._trail):
            if effort <= self.effort - iterations:
                return loss - self.loss if loss < np.inf else np.inf
        return np.inf
