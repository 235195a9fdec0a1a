"""Nelder-Mead with the adaptive coefficients of Gao and Han (2012), in parallel, inside bounds and constraints.

The simplex itself is never clipped, which would flatten it. A vertex outside the region is evaluated at its projection
and ranked as worse the farther out it lies. Width is used twice over: a vertex's four possible moves are evaluated
together, and so are the reflections that the next iteration is likely to want.
"""

from collections.abc import Generator

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.search.budget import losses
from estimation.search.descent import LOOSE, TIGHT, Descent, Ending, Steps
from estimation.search.protocol import Answer

FIRST_SIZE = 0.15


class NelderMead(Descent):
    name = "Nelder-Mead"

    @property
    def appetite(self) -> int:
        return 4

    def run(self) -> Steps:
        """Collapse a simplex, then restart from its best point until a restart gains nothing."""
        axes, size = np.eye(self.n), FIRST_SIZE
        while True:
            before, origin = self.loss, self.point
            edges = size * axes * np.where(axes @ (0.5 - origin) < 0, -1, 1)[:, None]
            yield from self._collapse(np.vstack([origin, origin + edges]))
            if self.loss == np.inf:
                self.ending = Ending.BLIND
                return
            confirmed = size < FIRST_SIZE and (
                before - self.loss <= 1e3 * TIGHT * self.loss or norm(self.point - origin) < 1e-7
            )
            if confirmed or self.loss == 0 or (not self.leading and before - self.loss <= 1e3 * LOOSE * self.loss):
                return
            axes, size = np.linalg.qr(self.rng.normal(size=(self.n, self.n)))[0], FIRST_SIZE / 3

    def _rank(self, vertices: Array) -> Generator[Array, Answer, Array]:
        """The values by which the simplex orders these vertices. Those inside the region are moved to the answer's."""
        allowed = self.region.project(vertices)
        answer = yield allowed
        outside = norm(vertices - allowed, axis=1)
        vertices += answer.points - allowed
        with np.errstate(over="ignore"):
            return losses(answer.residuals) * (1 + outside)

    def _collapse(self, simplex: Array) -> Steps:
        n = max(self.n, 2)
        moves = np.array([1, 1 + 2 / n, 0.75 - 0.5 / n, 0.5 / n - 0.75])  # reflect, expand, contract outside, inside
        values = yield from self._rank(simplex)
        ahead: dict[bytes, tuple[Array, float]] = {}
        while True:
            order = np.argsort(values, kind="stable")
            simplex, values = simplex[order], values[order]
            if values[0] == np.inf or self._collapsed(simplex, values):
                return
            trials = _trials(simplex[:-1], simplex[-1], moves)

            def value(i: int, trials: Array = trials, simplex: Array = simplex) -> Generator[Array, Answer, float]:
                if _key(trials[i]) not in ahead:
                    wanted = [
                        trials[i],
                        *(u for u in _foresee(simplex, trials, moves, self.width) if _key(u) not in ahead),
                    ]
                    unique = dict(list({_key(u): u for u in wanted}.items())[: self.width])
                    points = np.array(list(unique.values()))
                    found = yield from self._rank(points)
                    if len(ahead) > 1000:
                        ahead.clear()
                    ahead.update(zip(unique, zip(points, found, strict=True), strict=True))
                trials[i], result = ahead[_key(trials[i])]
                return result

            choice, new = 0, (yield from value(0))
            if new < values[0]:
                if (expanded := (yield from value(1))) < new:
                    choice, new = 1, expanded
            elif new >= values[-2]:
                choice, limit = (2, new) if new < values[-1] else (3, values[-1])
                new = yield from value(choice)
                if not new < limit:
                    simplex[1:] = simplex[0] + (1 - 1 / n) * (simplex[1:] - simplex[0])
                    values[1:] = yield from self._rank(simplex[1:])
                    continue
            simplex[-1], values[-1] = trials[choice], new

    def _collapsed(self, simplex: Array, values: Array) -> bool:
        size = np.abs(simplex - simplex[0]).max()
        tolerance, smallest = (TIGHT, 1e-9) if self.leading else (10 * LOOSE, 1e-4)
        return bool(size < smallest or values[-1] - values[0] <= tolerance * values[0])


def _key(vertex: Array) -> bytes:
    return (np.round(vertex, 13) + 0.0).tobytes()


def _trials(kept: Array, worst: Array, moves: Array) -> Array:
    centroid = kept.mean(axis=0)
    return centroid + moves[:, None] * (centroid - worst)


def _foresee(simplex: Array, trials: Array, moves: Array, width: int) -> list[Array]:
    """Points that this iteration and the next ones may ask for, the likelier first."""
    if width == 1:
        return []
    points = list(trials[[0, 3, 1, 2]])
    # Each path supposes that a trial replaces the worst vertex and is not itself the next worst.
    paths = [(simplex, trials, 1.0)]
    while paths and len(points) < 2 * width:
        vertices, options, chance = paths.pop(max(range(len(paths)), key=lambda i: paths[i][2]))
        for choice, odds in ((0, 0.55), (3, 0.25), (1, 0.12)):
            after = np.vstack([options[choice], vertices[:-1]])
            following = _trials(after[:-1], after[-1], moves)
            points += list(following[[0, 3, 1]] if choice == 0 else following[[0, 3]])
            paths.append((after, following, chance * odds))
    return points
