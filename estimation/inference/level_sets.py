"""The values of each estimate at which the loss can be kept under its level, over all basins: a union of intervals."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from estimation.arrays import Array
from estimation.inference.analysis import Analysis
from estimation.problem.in_step import Probe
from estimation.problem.objective import Mask
from estimation.search.region import Region

if TYPE_CHECKING:
    from estimation.inference.walk import Walk

BEYOND = 0.2  # a point of the set this share of a Wald interval's half past its end shows that it is too short
TOUCHING = 0.02  # of the hull: a point this near to a piece belongs to it
MOST_PASSES = 5


@dataclass
class Sets:
    pieces: dict[int, list[list[float]]] = field(default_factory=dict)  # by the estimate's position
    cut_short: set[int] = field(default_factory=set)
    by_failures: set[int] = field(default_factory=set)  # those that end where the model fails
    is_by_other_loss: bool = False  # than the one that the estimate minimises
    lower_loss: tuple[float, Array] | None = None  # by how much of the level's rise, and the estimates there


class LevelSets:
    def __init__(
        self,
        analysis: Analysis,
        region: Region,
        scale: Array,
        one_sided: Mask,
        known: tuple[Array, Array],
        rises: Array,
        minima: list[int],
        budget: int,
    ) -> None:
        """The last residuals are the conditions', some `one_sided`. Each of the known `minima` has a level."""
        from estimation.inference import walk  # SciPy's optimisers take a third of a second to import

        one_sided = np.pad(one_sided, (known[1].shape[1] - len(one_sided), 0))
        self._known = walk.Known(region, scale, one_sided, analysis.noise_radius)
        self._known.add(*known)
        self._analysis, self._minima, self._left, self._sets = analysis, minima, budget, Sets()
        self._levels = [
            [walk.Level(self._known.losses[i], rise, -0.5 if i else -np.inf) for i in minima] for rise in rises.tolist()
        ]
        self._walk = partial(walk.Walk, self._known)
        self._parameters, self._space = analysis.problem.parameters, analysis.problem.space

    def found(self, wanted: Mask, possible: Mask) -> Probe[Sets]:
        """For the `wanted` estimates, and for any `possible` one whose Wald interval turns out to miss a part."""
        sets, analysis, known = self._sets, self._analysis, self._known
        for _ in range(MOST_PASSES):
            values, walks = self._estimates(known.points), dict[int, list[tuple["Walk", "Walk"]]]()
            for j in np.flatnonzero(possible).tolist():
                members = np.flatnonzero(self._levels[j][0].share(known.losses) <= 1)
                reach = np.abs(values[members, j] - analysis.estimates[j]).max()
                if j in sets.pieces:
                    walks[j] = [self._pair(j, i, 0) for i in self._strays(j, members, values[members, j])]
                elif wanted[j] or reach > (1 + BEYOND) * analysis.half_widths[j]:
                    walks[j] = [self._pair(j, i, rank) for rank, i in enumerate(self._minima)]
            if not any(walks.values()):
                break
            yield from self._in_step([walk for pairs in walks.values() for pair in pairs for walk in pair])
            for j, pairs in walks.items():
                self._keep(j, pairs)
        lowest = int(known.losses.argmin())
        if (drop := -float(self._levels[int(possible.argmax())][0].share(known.losses[lowest]))) > 0:
            sets.lower_loss = drop, self._estimates(known.points[lowest])
        return sets

    def _estimates(self, u: Array) -> Array:
        return self._parameters.values(self._space.from_unit(u))[..., self._parameters.is_free]

    def _estimate(self, j: int, u: Array) -> tuple[float, Array]:
        x, parameters = self._space.from_unit(u), self._parameters
        slopes = parameters.slopes(x)[parameters.is_free][j] * self._space.stretch(x)
        return float(parameters.values(x)[parameters.is_free][j]), slopes

    def _strays(self, j: int, members: np.ndarray, values: Array) -> list[int]:
        """Of the set's points that lie in no piece yet, the one with the least loss."""
        pieces = np.array(self._sets.pieces[j])
        margin = TOUCHING * np.ptp(pieces) + 1e-12 * np.abs(pieces).max()
        is_out = ((values[:, None] < pieces[:, 0] - margin) | (values[:, None] > pieces[:, 1] + margin)).all(axis=1)
        return [int(members[is_out][self._known.losses[members[is_out]].argmin()])] if is_out.any() else []

    def _pair(self, j: int, start: int, rank: int) -> tuple["Walk", "Walk"]:
        """The walks down and up from one point. Each stops at a bound, or at a piece that is known."""
        estimate, pieces = partial(self._estimate, j), self._sets.pieces.get(j, [])
        value, (lower, upper) = estimate(self._known.points[start])[0], self._bounds(j)
        below = max((high for _, high in pieces if high <= value), default=lower)
        above = min((low for low, _ in pieces if low >= value), default=upper)
        walk = partial(self._walk, estimate, level=self._levels[j][rank], inside=start, home=value, end=value)
        return walk(sign=-1, limit=below), walk(sign=1, limit=above)

    def _bounds(self, j: int) -> tuple[float, float]:
        return self._parameters.free[self._analysis.names[j]].within()

    def _in_step(self, walks: list["Walk"]) -> Probe[None]:
        """Each round takes the next points of every walk that the budget still has room for."""
        runs = [walk.run() for walk in walks]
        asked = {run: next(run, None) for run in runs}
        while True:
            served = {}
            for run, points in asked.items():
                if points is not None and len(points) <= self._left:
                    served[run], self._left = points, self._left - len(points)
            if not served:
                return
            points = np.vstack(list(served.values()))
            added, asked = self._known.add(points, (yield points)), {}
            for run, own in served.items():
                with suppress(StopIteration):
                    asked[run] = run.send(added[: len(own)])
                added = added[len(own) :]

    def _keep(self, j: int, pairs: list[tuple["Walk", "Walk"]]) -> None:
        """An end that was not reached is put no nearer than the Wald interval's."""
        sets, (lower, upper) = self._sets, self._bounds(j)
        pieces = sets.pieces.get(j, [])
        for pair in pairs:
            ends = [walk.end for walk in pair]
            for side, walk in enumerate(pair):
                if not walk.is_done:
                    sets.cut_short.add(j)
                    reach = np.nan_to_num(self._analysis.half_widths[j], nan=np.inf)
                    ends[side] = walk.home + walk.sign * max(abs(walk.end - walk.home), reach)
                elif walk.has_failures:
                    sets.by_failures.add(j)
            pieces.append(np.clip(ends, lower, upper).tolist())
        merged: list[list[float]] = []
        for low, high in sorted(pieces):
            if merged and low <= merged[-1][1]:
                merged[-1][1] = max(merged[-1][1], high)
            else:
                merged.append([low, high])
        sets.pieces[j] = merged
