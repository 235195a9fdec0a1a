"""A trust-region search on surrogates of the residuals."""

import numpy as np
from numpy.linalg import norm

from estimation.problem.arrays import Array
from estimation.search.descent import LOOSE, TIGHT, Descent, Steps
from estimation.search.ledger import join, losses, rows
from estimation.search.protocol import Answer
from estimation.search.region import Region
from estimation.search.surrogate import ETAS, Surrogate, fit
from estimation.search.trust_region import best_step, gain

OPENING = 0.02  # distance of the first probes from a start
SHORTEST = 1e-11  # steps below this are rounding
Q = dict(
    h=0.1,
    keep=1.0,
    rad0=0.2,
    stale=1.0,
    grow=2.0,
    extra=2,
    patience=4,
    mult=(1, 2.5, 0.25, 8),
    drop=0.01,
    hs=0.1,
    shrink=0.5,
    noisy=6,
    merge=0.2,
    mis=0.3,
)
LOG = None


def opening(start: Array) -> Array:
    """A probe along each axis, towards the middle of the cube."""
    return start + np.diag(np.where(start < 0.5, OPENING, -OPENING))


class LeastSquares(Descent):
    name = "least squares"

    def __init__(self, region: Region, rng: np.random.Generator, start: Array, known: Answer | None = None) -> None:
        super().__init__(region, rng, start, known)
        self.radius = Q["rad0"]
        self.frugal = False
        self.capacity = max(min(int(Q["keep"] * (self.n + 1) * (self.n + 2)), 120), 3 * self.n + 3, 24)
        self.levels = (0, 1)
        self.memory: Answer | None = None
        self.slopes: Array | None = None
        self.noise = 0.0
        self.effort = 0.0
        self.trail: list[tuple[float, float]] = []
        self.fits = 0

    @property
    def appetite(self) -> int:
        return self.n + Q["extra"]

    @property
    def slow(self) -> bool:
        return self._gained(Q["patience"]) < 0.01 * self.loss

    def attracts(self, other: Descent) -> bool:
        offset = other.point - self.point
        distance = norm(offset)
        if distance < 1e-4:
            return True
        if self.slopes is None or distance > Q["merge"]:
            return False
        change = other.residual - self.residual
        return bool(norm(change - self.slopes @ offset) <= Q["mis"] * norm(change) + 3 * self.noise)

    def close(self) -> None:
        super().close()
        self.memory = None

    def run(self) -> Steps:
        yield from self._open()
        if self.loss == np.inf:
            self.abandoned = True
            return
        failed, probed = False, 0
        while self.loss > 0:
            model, unit = self._fit()
            centre, before = self.point, self.loss
            width = 1 if self.frugal else self.width
            noisy = self.noise_radius > 0
            if noisy:
                self.radius = max(self.radius, model.eta)
            G, h = self.region.walls(centre)
            step = best_step(model, self.radius, G, h, np.zeros(self.n))
            length, expected = float(norm(step)), float(gain(model, step)) * unit**2
            tolerance = TIGHT if self.leading else LOOSE
            blur, directions = model.blur
            if LOG is not None:
                LOG(
                    f"{id(self) % 997} w{width} f={self.loss:.12g} rad={self.radius:.1e} step={length:.1e} exp={expected / self.loss:.1e} eta={model.eta:.0e} ell={model.ell:.2f} blur={blur[0]:.1e} noise={self.noise:.1e}"
                )
            if self._stalled():
                return
            if expected <= tolerance * self.loss or length < SHORTEST:
                needed = max(4 * model.eta, 0.1 * tolerance**0.5)
                if blur[0] <= needed or probed >= 4:
                    if length >= SHORTEST and self.leading:
                        self._remember((yield self.region.project(centre + step[None])))
                    return
                size = float(np.clip(Q["drop"] * min(blur[0], 1), needed / 4, 0.1))
                probed += 1
                points = self._probes(centre, directions, size, max(int((blur > needed).sum()), min(width, self.n)))
                self._remember((yield points))
                continue
            stale = int((blur > max(Q["stale"] * self.radius, 4 * model.eta)).sum())
            if width == 1 and (failed and (stale or noisy) or blur[0] > 1e3) and probed < 2 * self.n:
                size = float(np.clip(Q["hs"] * self.radius, model.eta, 0.1))
                self._remember((yield self._probes(centre, directions * self.rng.choice([-1, 1]), size, 1)))
                failed = False
                continue
            steps = [step]
            for multiple in Q["mult"][1 : max(1, min(width - self.n, 4), width // 4)]:
                other = (
                    best_step(model, multiple * self.radius, G, h, steps[-1] * 0 if multiple < 1 else step)
                    if multiple > 1 and length > 0.9 * self.radius
                    else best_step(model, multiple * length, G, h, 0 * step)
                    if multiple < 1
                    else step
                )
                if all(norm(other - s) > 0.01 * norm(s) for s in steps):
                    steps.append(other)
            points = self.region.project(centre + np.array(steps))
            if width > len(steps):
                size = float(np.clip(Q["h"] * length, model.eta, 0.1))
                points = np.vstack([points, self._probes(points[0], directions, size, width - len(steps))])
            answer = yield points
            self._remember(answer)
            moved = float(norm(self.point - centre))
            ratio = (before - self.loss) / expected
            failed = ratio < 0.1
            if ratio > 1e-3 and length > 1e-6:
                probed = 0
            if width == 1:
                if ratio >= 0.7:
                    self.radius = min(max(Q["grow"] * moved, self.radius / 2), 0.5)
                elif ratio >= 0.1:
                    self.radius = max(moved, self.radius / 2)
                elif stale and np.isfinite(answer.residuals).all():
                    self.radius = max(min(self.radius, 2 * length) * 0.7, self.radius / 4)
                else:
                    self.radius = min(self.radius, length) * Q["shrink"]
            elif self.loss < before:
                self.radius = min(max(moved * (Q["grow"] if ratio > 0.7 else 1), self.radius / 4), 0.5)
            else:
                self.radius = min(self.radius, length) / (4 if width > self.n else 2)

    def _stalled(self) -> bool:
        if not self.leading and self._gained(Q["patience"]) < max(0.03 * (self.loss - self.rival), LOOSE * self.loss):
            self.abandoned = self._gained(Q["patience"]) > 0.003 * self.loss and not self.noise_radius
            return True
        if self.noise_radius:
            roughness = 2 * self.noise * np.sqrt(self.loss / len(self.residual))
            if self._gained(Q["noisy"] if self.leading else 3) <= roughness:
                return True
        return self._gained(12) <= 1e-9 * self.loss

    def _gained(self, effort: float) -> float:
        for then, loss in reversed(self.trail):
            if then <= self.effort - effort:
                return loss - self.loss
        return np.inf

    def _open(self) -> Steps:
        if self.known is not None and len(self.known.points):
            self._remember(self.known, paid=False)
        if self.loss < np.inf and (self.memory is None or not (self.memory.points == self.point).all(axis=1).any()):
            self._remember(Answer(self.point[None], self.residual[None]), paid=False)
        probes = self.region.project(opening(self.start))
        if self.loss == np.inf and self.width > self.n and not self.frugal:
            more = self._probes(
                self.start,
                -np.diag(np.diag(probes - self.start)) / OPENING,
                OPENING,
                min(self.width - self.n - 1, self.n),
            )
            self._remember((yield np.vstack([self.start, probes, more])))
            return
        if self.loss == np.inf:
            self._remember((yield self.start[None]))
        if self.loss < np.inf and self._fit()[0].blur[0][0] > 3 * OPENING:
            self._remember((yield probes))

    def _remember(self, answer: Answer, paid: bool = True) -> None:
        if paid:
            self.effort += min(1.0, len(answer.points) / (self.n + 1))
            self.trail.append((self.effort, self.loss))
        answer = rows(answer, losses(answer.residuals) < np.inf)
        memory = answer if self.memory is None else join([self.memory, answer])
        if len(memory.points) > 3 * self.capacity:
            memory = rows(memory, self._neighbours(memory.points, 2 * self.capacity))
        self.memory = memory

    def _neighbours(self, points: Array, count: int) -> np.ndarray:
        distance = norm(points - self.point, axis=1)
        order = np.argsort(distance, kind="stable")
        if len(order) <= count:
            return order
        eta, d = ETAS[self.levels[0]], distance[order]
        badness = np.maximum(d, eta**2 / np.maximum(d, 1e-300))
        badness[: count // 4] = 0
        return order[np.sort(np.argsort(badness, kind="stable")[:count])]

    def _fit(self) -> tuple[Surrogate, float]:
        assert self.memory is not None
        near = rows(self.memory, self._neighbours(self.memory.points, self.capacity))
        change = near.residuals - self.residual
        unit = float(max(np.sqrt(self.loss), np.abs(change[: self.n + 1]).max())) or 1.0
        self.fits += 1
        thorough = self.width > 1 or self.fits % 4 == 0
        model = fit(
            near.points - self.point,
            np.clip(change, -1e60 * unit, 1e60 * unit) / unit,
            self.residual / unit,
            self.levels,
            thorough,
        )
        self.levels, self.slopes, self.noise = model.levels, model.J * unit, model.noise * unit
        self.noise_radius = model.eta if model.levels[0] > 0 and model.noise > 1e-11 * norm(model.J) else 0.0
        return model, unit

    def _probes(self, centre: Array, directions: Array, size: float, count: int) -> Array:
        if count <= 0:
            return np.zeros((0, self.n))
        blocks = []
        while len(blocks) * self.n < count:
            ahead, behind = (self.region.project(centre + sign * size * directions) for sign in (1, -1))
            flip = (((ahead + behind - 2 * centre) * directions).sum(axis=1) < -0.01 * size)[:, None]
            blocks += [np.where(flip, behind, ahead), np.where(flip, ahead, behind)]
            if len(blocks) * self.n < count:
                directions = np.linalg.qr(self.rng.normal(size=(self.n, self.n)))[0]
        return np.vstack(blocks)[:count]
