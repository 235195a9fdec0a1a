"""A trust-region search on surrogates of the residuals.

Each iteration fits a surrogate around the best point and steps to its minimum within the radius. Given width, it also
tries other step lengths and probes around the step, so that one round tests a step and measures the slopes for the
next. Without, it probes only when a step has failed for want of good slopes. It has converged when slopes that are
known to be sharp promise no gain.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.search import probes
from estimation.search.basin import Basin
from estimation.search.descent import LOOSE, TIGHT, Descent, Ending, Steps
from estimation.search.neighbourhood import Neighbourhood
from estimation.search.protocol import Answer
from estimation.search.region import Region
from estimation.search.roughness import NoiseTest, step_width
from estimation.search.surrogate import ETAS, MANY, Care, Surrogate, noisy_guess
from estimation.search.trust_region import best_step, linear_step

FIRST_RADIUS, LARGEST_RADIUS = 0.2, 0.5
SHORTEST_STEP = 1e-11  # less is rounding
AT_ROOT, CLOSE_TO_ROOT = 1e-10, 1e-5  # distances from an exact fit, as shares of the parameters' ranges
ALL_BUT = 1e-3  # a share of the loss; with less than this left to gain, a minimum may be shown as the answer
# With warm starts: the distance over which slopes are measured, the shortest step, and the share of the loss that a
# step may promise and not gain before the solver's tolerance is taken to be the cause.
BLURRED_SLOPES, BLURRED_STEP, BLURRED_GAIN = 1e-3, 1e-7, 1e-5
PATIENCE = 4  # iterations over which progress is judged; n + 1 single evaluations count as one


@dataclass(frozen=True)
class Plan:
    model: Surrogate
    walls: tuple[Array, Array]
    step: Array
    length: float
    expected: float  # fall in the loss
    held_back: bool  # by the radius, on a slope that is far from zero
    stale: bool  # some slope was measured over a longer distance than the radius


class LeastSquares(Descent):
    name = "least squares"
    tight = TIGHT
    noisy_patience = 3.0  # iterations without a gain that stands out from the noise
    is_frugal = False  # whether it leaves the width unused
    settling = 15  # iterations that the winner spends on averaging noise away

    def __init__(self, region: Region, rng: np.random.Generator, start: Array, known: Answer | None = None) -> None:
        super().__init__(region, rng, start, known)
        self.radius = FIRST_RADIUS
        self.near = Neighbourhood(self.n)
        self.noise_test = NoiseTest()
        self.basin: Basin | None = None  # as of the last fit
        self.effort = 0.0  # iterations so far
        self._progress: list[tuple[float, float]] = []  # (effort, loss)
        self._fits = 0
        self._is_nearly_over = False
        self._cared_at = -np.inf  # the effort at the last thorough fit
        self._blocked = 0  # steps that ended where the model fails
        self._upsets = 0  # tiny steps on good slopes that failed all the same, as happens only at a kink

    @property
    def slow(self) -> bool:
        return self._gained(PATIENCE) < 0.01 * self.loss

    @property
    def is_polished(self) -> bool:
        return super().is_polished if self.done else self._is_nearly_over or self.slow or self._close_to_root()

    @property
    def slopes(self) -> Array | None:
        return None if self.basin is None else self.basin.J

    def attracts(self, other: Descent) -> bool:
        snagged = self.done and self.ending is Ending.SNAGGED
        loosely = other.done and (snagged or other.ending is Ending.SNAGGED)
        if norm(other.point - self.point) < (0.02 if loosely else 1e-5):
            return True
        if snagged or self.basin is None:
            return False
        # A jump in the model can pass for noise. Allow for noise only if the other search has met it too.
        basin = self.basin.allowing(self.noise) if other.noise_radius else self.basin
        return basin.holds(other.point, other.residual)

    def expect_noise(self, radius: float) -> None:
        """Take it as proved that slopes must be measured over about this distance."""
        self.near.guess = noisy_guess(radius)
        self.noise_test.assume(float(ETAS[self.near.guess.least_eta]))
        self.radius, self._progress = FIRST_RADIUS, []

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
        self.exact = self.loss == 0 or self._close_to_root()
        if self.exact:
            self.ending = Ending.MINIMUM
        elif self.noise_radius and self.leading and self.roughness > LOOSE * self.loss:
            yield from self._settle()

    def _open(self) -> Steps:
        """Measure the first slopes. Spare width goes to steps if there are points to guess from, else to probes."""
        axes = probes.opening(self.start)
        if self.loss < np.inf:
            steps = np.zeros((0, self.n))
            if self.width > self.n and (model := self._fit()).blur[0][0] < 1e3:
                walls, radii = self.region.walls(self.point), (self.radius, 2.5 * self.radius)[: self.width - self.n]
                steps = np.array([best_step(model, radius, *walls, tries=self._tries) for radius in radii])
            answer = yield from self._ask(self.region.project(np.vstack([axes, self.point + steps])))
        elif self.width > self.n:
            both_ways = np.vstack([axes, 2 * self.start - axes])[: self.width - 1]
            answer = yield from self._ask(np.vstack([self.start, self.region.project(both_ways)]))
        else:
            answer = yield from self._ask(self.start[None])
            if self.loss < np.inf:
                answer = yield from self._ask(self.region.project(axes))

        def flat() -> bool:
            return 0 < self.loss < np.inf and bool((answer.residuals[: self.n + 1] == self.residual).all())

        for size in (0.1, 0.3):
            if flat():
                answer = yield from self._ask(
                    self._cloud(self.point, probes.random_axes(self.rng, self.n), size, self.n + 1)
                )
        if self.loss == np.inf or flat():
            self.ending = Ending.BLIND

    def _descend(self) -> Steps:
        failed, sharpenings = False, 0
        while self.loss > 0:
            model = self._fit(failed)
            if self._fits_exactly():
                return
            self.radius = max(self.radius, self.noise_radius)
            plan = self._plan(model)
            if self._over(plan):
                return
            tolerance = self.tight if self.leading else LOOSE
            nothing_to_gain = plan.expected <= tolerance * self.loss or plan.length < SHORTEST_STEP
            blur, axes = model.blur
            sharp = max(4 * model.eta, 0.1 * tolerance**0.5)
            if self.is_blurred:
                sharp, nothing_to_gain = max(sharp, BLURRED_SLOPES), nothing_to_gain or self._is_blur(plan, failed)
            may_sharpen = blur[0] > sharp and sharpenings < 4
            test_noise = model.noisy and not self.noise_radius and (failed or nothing_to_gain or self.slow)

            if test_noise and (nothing_to_gain or self._share <= 4):
                yield from self._ask_and_test(np.zeros((0, self.n)), model)
            elif may_sharpen and (nothing_to_gain or self._guessing(model, plan.length)):
                count = max(int((blur > sharp).sum()), min(self._share, self.n))
                yield from self._ask(self._cloud(self.point, axes, max(1e-4 * min(blur[0], 1), sharp / 4), count))
                sharpenings += 1
            elif nothing_to_gain:
                if plan.length >= SHORTEST_STEP and self.leading and self.effort:  # else it began at a minimum
                    yield from self._ask(self.region.project(self.point + plan.step[None]))
                return
            elif self._share == 1 and failed and (plan.stale or self.noise_radius):
                size = max(0.1 * self.radius, model.eta)
                yield from self._ask(self._cloud(self.point, axes * self.rng.choice([-1, 1]), size, 1))
                failed = False
            else:
                ratio = yield from self._step(plan, test_noise)
                failed = ratio < 0.1
                self._upsets += failed and plan.held_back and not plan.stale and plan.length < 1e-4
                if ratio > 1e-3 and plan.length > 1e-6:
                    sharpenings = 0

    def _is_blur(self, plan: Plan, has_failed: bool) -> bool:
        """Whether what is left to gain is hidden by warm starts. If so, it is no snag."""
        is_spent = plan.expected <= (BLURRED_GAIN if has_failed else 1e-4 * BLURRED_GAIN) * self.loss
        if is_spent and not plan.held_back:
            self.ending = Ending.MINIMUM
        return is_spent or plan.length < BLURRED_STEP * (100 if has_failed else 1)

    def _plan(self, model: Surrogate) -> Plan:
        """The step that the surrogate recommends. Notes also what it would mean if the search ended here."""
        walls = self._walls(self.point)
        step = best_step(model, self.radius, *walls, tries=self._tries)
        length, expected = float(norm(step)), float(model.gain(step)) * model.unit**2
        held_back = length > 0.5 * self.radius and expected > 1e-3 * length * self.loss and not self.noise_radius
        if self.radius > 0.01 or self.noise_radius:
            self._upsets = 0
        self.ending = Ending.SNAGGED if held_back or self._upsets >= (5 if self.leading else 2) else Ending.MINIMUM
        self._is_nearly_over = self.effort >= 2 and not held_back and expected <= ALL_BUT * self.loss + self.roughness
        self.at_edge = self.near.wall(self.point, 1e-4) is not None
        return Plan(model, walls, step, length, expected, held_back, model.blur[0][0] > max(self.radius, 4 * model.eta))

    def _step(self, plan: Plan, test_noise: bool) -> Generator[Array, Answer, float]:
        """Try the step and adjust the radius. Returns the gain over the expected gain, or NaN where the model fails."""
        centre, before, model = self.point, self.loss, plan.model
        width = self._share - 2 * (test_noise and self._share > 4)
        points = self.region.project(centre + np.array(self._fan(plan, width)))
        size = max(0.05 * plan.length, model.eta)
        points = np.vstack([points, self._cloud(points[0], model.blur[1], size, width - len(points))])
        answer = yield from (self._ask_and_test(points, model) if test_noise else self._ask(points))

        moved, ratio = float(norm(self.point - centre)), (before - self.loss) / plan.expected
        lost = not np.isfinite(answer.residuals[0]).all()
        self._blocked += lost
        if lost and moved < plan.length:
            self.radius = 0.7 * min(self.radius, 1.5 * plan.length)
        elif ratio >= 0.1 or (width > self.n and moved > 0):
            least = self.radius / (2 if width == 1 else 4)
            self.radius = min(max(2 * moved if ratio >= 0.7 else moved, least), LARGEST_RADIUS)
        elif plan.stale and width <= self.n:  # the slopes are more to blame than the radius
            self.radius = max(0.7 * min(self.radius, 2 * plan.length), self.radius / 4)
        else:
            self.radius = min(self.radius, plan.length) / (4 if width > self.n else 2)
        return np.nan if lost and moved == 0 else ratio

    def _fan(self, plan: Plan, width: int) -> list[Array]:
        """The planned step, and as many longer and shorter ones as leave room for probes."""
        steps, most = [plan.step], min(max(width - self.n, width // 4), 4)
        if self._blocked in (1, 4) and self.radius > 1e-3:
            # The failing region may be an island. Twice in a search, try to leap it.
            self._blocked += 1
            steps.append(best_step(plan.model, max(0.4, 2 * self.radius), *self.region.walls(self.point), plan.step))
        if self.hurried:
            return steps + [plan.step / 4] * (len(steps) < most)
        for radius in (2.5 * self.radius, plan.length / 4, 8 * self.radius):
            shorter = radius < plan.length
            if len(steps) < most and (shorter or plan.length > 0.9 * self.radius):
                other = best_step(plan.model, radius, *plan.walls, None if shorter else plan.step)
                if all(norm(other - s) > 0.01 * norm(s) for s in steps):
                    steps.append(other)
        return steps

    def _guessing(self, model: Surrogate, length: float) -> bool:
        """Whether to sharpen the slopes before trying a step of this length."""
        return False

    def _close_to_root(self) -> bool:
        """Whether the fit is exact for any practical purpose, or at least far finer than the model's noise."""
        if self.basin is None:
            return False
        return self.basin.root_distance <= CLOSE_TO_ROOT or (
            self.loss**0.5 < 0.1 * self.noise and self.basin.gap < 1e-3
        )

    def _fits_exactly(self) -> bool:
        """Close to a root, further digits are taken only while they come cheap: one in the residuals per iteration."""
        # The first slopes may span a cliff, and make any residual look small.
        if self.basin is None or self.effort < 2 or not self._close_to_root():
            return False
        return self.basin.root_distance <= AT_ROOT or self._gained(1) < 99 * self.loss

    def _over(self, plan: Plan) -> bool:
        """Whether to end without having converged."""
        gained = self._gained(PATIENCE)
        nearly_there = plan.expected < 0.01 * self.loss and not plan.held_back and not self.noise_radius
        if not self.leading and gained < max(0 if nearly_there else 0.03 * (self.loss - self.rival), 1e-4 * self.loss):
            if gained > 0.003 * self.loss and not self.noise_radius:
                self.ending = Ending.BEATEN
            return True
        if self.noise_radius:
            return self._gained(self.noisy_patience) <= self.roughness
        if self.radius < (1e-9 if self.leading else 1e-5) and self.ending is Ending.SNAGGED and not plan.model.noisy:
            return True
        if self._upsets >= 10 and gained < 0.01 * self.loss:
            return True
        return self._gained(3 * PATIENCE) <= 1e-9 * self.loss

    def _settle(self) -> Steps:
        """Under noise the lowest loss so far is partly luck. Follow the surrogate's minimum, and sample close to it.

        Far probes, which fade out over the first half, pin the surrogate down. The close points then make it likely
        that the lowest loss of all belongs to a point at the minimum of the noise-free loss. But where close points
        share their noise, as when a simulation counts people, they are no fresh draws, and short steps gain more.
        """
        self.noise_test.assume(self.noise_radius)
        centre, spent, total, shared = self.point, 0, self.settling * (self.n + 1), False
        while spent < total and self.leading:
            model = self.near.model(centre, self.residual, self.noise_test.ceiling)
            eta = max(model.eta, self.noise_radius / 3)
            count = max(self._share, self.n + 1)
            far, axes = int(count * max(0, 1 - 2 * spent / total)), probes.random_axes(self.rng, self.n)
            slopes = model.lift(model.expand(self.point - centre)[1])
            centre = self.region.project(centre + best_step(model, 3 * eta, *self._walls(centre))[None])[0]
            if shared:
                close = self._short_steps(slopes, model.unit, eta, count - far)
            else:
                close = self._cloud(centre, axes, eta / 200, max(count - far, 2))
            answer = yield from self._ask(np.vstack([self._cloud(centre, axes, 2 * eta, far), close]))
            shared = shared or bool(norm(answer.residuals[-1] - answer.residuals[-2]) < 0.3 * self.noise)
            spent += count

    def _short_steps(self, J: Array, unit: float, eta: float, count: int) -> Array:
        """Gauss-Newton steps from the best point, of many lengths, each on its residuals plus a draw of the noise."""
        steps, walls = np.zeros((count, self.n)), self._walls(self.point)
        for step, share in zip(steps, 0.02 ** self.rng.random(count), strict=True):
            shake = self.rng.normal(size=len(J)) * self.noise * (share / len(J)) ** 0.5
            step += linear_step((self.residual + shake) / unit, J, 3 * share * eta, *walls)
        return self.region.project(self.point + steps)

    @property
    def _share(self) -> int:
        """The points that it means to spend on an iteration.

        A fit costs the cube of the number of parameters, so with many it has to last for several rounds.
        """
        return max(1 if self.is_frugal else self.width, (self.n - MANY) // 3)

    @property
    def _tries(self) -> int:
        """The Newton steps that it may take on a surrogate."""
        return 3 if self.hurried else 10

    def _ask(self, points: Array) -> Generator[Array, Answer, Answer]:
        answer = yield points
        self.near.add(answer, self.point)
        self.effort += min(1.0, len(points) / (self.n + 1))
        self._progress.append((self.effort, self.loss))
        return answer

    def _ask_and_test(self, points: Array, model: Surrogate) -> Generator[Array, Answer, Answer]:
        at_centre, line = self.residual, NoiseTest.points(self.region, self.rng, self.point, model)
        answer = yield from self._ask(np.vstack([points, line]))
        self.noise_test.judge(model, at_centre, answer.residuals[-2:], self.effort)
        return answer

    def _fit(self, has_failed: bool = False) -> Surrogate:
        self.noise_test.age(self.effort, self.loss)
        clear_of_steps = min(
            30 * step_width(self.near.good.points - self.point, self.near.good.residuals - self.residual), 0.03
        )
        # Expecting noise starts the descent afresh, so it is done only if it rules out another level.
        least = self.near.guess.least_eta
        if clear_of_steps > 4 * ETAS[least] and noisy_guess(clear_of_steps).least_eta > least:
            self.expect_noise(clear_of_steps)  # or it would take one step for a minimum
        model = self.near.model(self.point, self.residual, self.noise_test.ceiling, self._care(has_failed))
        self._fits += 1
        confirmed = self.noise_test.confirms(model)
        self.noise, self.noise_radius = (float(norm(model.noise)) * model.unit, model.eta) if confirmed else (0.0, 0.0)
        self.basin = Basin(self.point, self.residual, model.lift(model.J) * model.unit) if model.J.any() else None
        return model

    def _care(self, has_failed: bool) -> Care:
        """With many parameters, a round replaces so few of a fit's points that its choices can stand for long."""
        if self.n > MANY:
            if self.effort - self._cared_at < (1 if has_failed else 3):
                return Care.NONE
            self._cared_at = self.effort
            return Care.THOROUGH
        if self._fits % 4 == 0 or (self._share > 1 and not self.hurried):
            return Care.THOROUGH
        return Care.NONE if self.hurried else Care.NEARBY

    def _walls(self, centre: Array) -> tuple[Array, Array]:
        G, h = self.region.walls(centre)
        wall = self.near.wall(centre, 3 * self.radius)
        return (G, h) if wall is None else (np.vstack([G, wall[0]]), np.append(h, wall[1]))

    def _cloud(self, centre: Array, axes: Array, size: float, count: int) -> Array:
        return probes.cloud(self.region, self.rng, centre, axes, size, count)

    def _gained(self, iterations: float) -> float:
        """The fall in the loss over the last so many iterations; infinite before there have been that many."""
        for effort, loss in reversed(self._progress):
            if effort <= self.effort - iterations:
                return loss - self.loss if loss < np.inf else np.inf
        return np.inf
