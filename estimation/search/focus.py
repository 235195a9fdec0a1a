"""Finds each parameter's own size, where its bounds dwarf it.

Every distance in a search is a share of the cube: its first probes, its tolerances, how near two minima may be. That is
right only if the moments change over a fair share of the cube. Near zero or a bound they may do so a million times
faster, as with a rate of 2e-5 in [0, 1], a discount factor of 0.9999, or bounds of [0, 1e5] that stand for "positive".
So the model is tried at distances that fall by powers of ten, and the search starts again with a `Focus` there.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from estimation.problem.arrays import Array
from estimation.problem.space import Focus, Space
from estimation.search.ledger import Ledger, losses
from estimation.search.protocol import Answer, Batch
from estimation.search.region import Region

RESOLVED = 0.02  # a parameter's size must be this share of the cube
NOTICEABLE = 0.1  # a change in a moment, as a share of its size
FLAT = 0.03  # a parameter that changes no moment by this much over most of its range may be on a plateau
FAR = 0.2  # a distance in the cube over which any effect shows
RUNGS = RESOLVED * 0.1 ** np.arange(1, 11)  # distances in the cube, of the points of a ladder
OWN_SIZES = 10  # how far from their anchors half of the sample is drawn
SHRINKINGS = 0.1 ** np.array([0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8])
STAGE = "scaling"


class Refocus(Exception):
    """The search must start again in this space."""

    def __init__(self, space: Space) -> None:
        self.space = space


def within_constraints(space: Space) -> Space:
    """With a focus wherever the constraints leave a parameter only a sliver of its axis."""
    lower, upper = space.reach
    narrow = np.flatnonzero(space.to_unit(upper) - space.to_unit(lower) < RESOLVED)
    anchors = np.clip(0.0, lower, upper)
    return space.focused({space.names[i]: _focus(anchors[i], upper[i] - lower[i]) for i in narrow.tolist()})


def sample(region: Region, rng: np.random.Generator, best: Array | None) -> Iterator[Array]:
    """An endless sample of the region. With a focus, every other point has its parameters at about their own sizes.

    Of an even sample in many dimensions nearly every point has some parameter that is orders of magnitude too large.
    """
    space, even = region.space, region.sobol(rng)
    if not space.focus or best is None:
        yield from even
        return
    anchor, size = np.array([space.focus.get(name, (0.0, np.inf)) for name in space.names]).T
    x = space.from_unit(best)
    reach = np.maximum(OWN_SIZES * size, 2 * np.abs(x - anchor))
    lower, upper = np.maximum(space.lower, anchor - reach), np.minimum(space.upper, anchor + reach)
    inner = Region(replace(space, lower=lower, upper=upper, start=np.full(space.n, np.nan)))
    for close, anywhere in zip(inner.sobol(rng.spawn(1)[0]), even, strict=True):
        yield region.project(space.to_unit(inner.space.from_unit(close[None])))[0]
        yield anywhere


def _focus(anchor: float, size: float) -> Focus:
    """Sizes are powers of ten, so that runs on like problems come to the same cube and can use each other's points."""
    return Focus(float(anchor), 10.0 ** round(np.log10(size)))


class Survey:
    """Examines the best point of one search. `sizes` are those of the weighted moments, with 0 for not known."""

    def __init__(self, region: Region, ledger: Ledger, sizes: Array | float, examined: Array | None = None) -> None:
        """`examined` is a point for which this cube is known to be good."""
        self.region, self.ledger, self.space, self.sizes = region, ledger, region.space, sizes
        lower, upper = self.space.lower, self.space.upper
        self.anchors = np.array([np.clip(0.0, lower, upper), lower, upper])
        self._cleared = np.full(region.n, np.inf) if examined is None else self._nearest(examined)[1]

    @property
    def has_suspects(self) -> bool:
        return self.ledger.best_point is not None and bool(self._suspects(self.ledger.best_point))

    def shrunk(self, rng: np.random.Generator) -> Generator[Batch, Answer, Answer]:
        """Tries points that are drawn towards the origin by powers of ten, where no even sample comes.

        While the model has failed everywhere, they are drawn towards the lower and the upper bounds too.
        """
        x = self.space.from_unit(rng.random((len(SHRINKINGS), self.space.n)))
        anchors = self.anchors if self.ledger.best_point is None else self.anchors[:1]
        return self._ask(np.vstack([anchor + SHRINKINGS[:, None] * (x - anchor) for anchor in anchors]))

    def examine(self, for_plateaus: bool, anew: bool = False) -> Generator[Batch, Answer, None]:
        """Raises Refocus if the cube is too coarse. With `anew`, what was found at earlier points does not count."""
        u, r = self.ledger.best_point, self.ledger.best_residual
        if u is None:
            return
        if anew:
            self._cleared[:] = np.inf
        x, (anchor, own), near = self.space.from_unit(u), self._nearest(u), self._suspects(u)
        self._cleared[near] = own[near]
        others = [i for i in range(len(u)) if i not in near] if for_plateaus else []
        if not near and not others:
            return
        side = np.where(x == anchor, np.where(x == self.space.upper, -1.0, 1.0), np.sign(x - anchor))
        stretch, beside = self.space.stretch(x), self.space.to_unit(anchor) + side * RUNGS[0]
        far = self.space.from_unit(np.where(own < RESOLVED * stretch, u + side * FAR, beside))
        # Where no target tells a moment's size, it is what the parameters' own sizes contribute to it.
        at_anchor = np.where(np.isin(np.arange(len(u)), near), anchor, x)
        nudged = np.where(at_anchor == x, x - NOTICEABLE * (x - anchor) * np.linspace(0.5, 1, len(u)), x)
        first = {("far", i): _moved(x, i, far[i]) for i in near + others}
        first |= {("close", i): _moved(x, i, x[i] + side[i] * RUNGS[0] * stretch[i]) for i in near}
        first |= {("own", 0): at_anchor, ("own", 1): nudged} if not np.all(self.sizes) else {}
        found = dict(zip(first, (yield from self._ask(np.array(list(first.values())))).residuals - r, strict=True))
        if ("own", 0) in found and not (found["own", 0] + r).any():
            return  # an exact fit at the anchors themselves, of moments with no size: nothing has a scale
        sizes = self._moment_sizes(r, found.get(("own", 0), r), found.get(("own", 1), 0 * r) / NOTICEABLE)
        effect = {key: float(_effect(change, sizes)) for key, change in found.items()}

        steep = [i for i in near if not effect["close", i] < NOTICEABLE * _full_effect(effect["far", i])]
        ladders = {(i, float(x[i]), side[i]): _distances(stretch[i], own[i], x[i]) for i in steep}
        for i in [i for i in near + others if for_plateaus and i not in steep and effect["far", i] < FLAT]:
            ladders |= self._ladders_to_anchors(i)
        if not ladders:
            return
        points = [_moved(x, i, start + way * d) for (i, start, way), distances in ladders.items() for d in distances]
        ends = np.cumsum([len(distances) for distances in ladders.values()])
        answers = np.split((yield from self._ask(np.array(points))).residuals, ends[:-1])

        focus: dict[str, Focus] = {}
        for ((i, start, _), distances), rungs in sorted(
            zip(ladders.items(), answers, strict=True), key=lambda ladder: -losses(ladder[1]).min()
        ):
            if i in steep:
                size = _own_size(distances, _effect(rungs - r, sizes), effect["far", i], own[i])
                if size < RESOLVED * stretch[i]:
                    focus[self.space.names[i]] = _focus(anchor[i], size)
            elif size := _end_of_plateau(distances, rungs, sizes):
                focus[self.space.names[i]] = _focus(start, size)
        if any(self.space.focus.get(name) != new for name, new in focus.items()):
            raise Refocus(self.space.focused(focus))

    def _nearest(self, u: Array) -> tuple[Array, Array]:
        """For each parameter, the nearest of zero and its bounds, and how far off that is."""
        distances = np.abs(self.space.from_unit(u) - self.anchors)
        return self.anchors[distances.argmin(axis=0), np.arange(len(u))], distances.min(axis=0)

    def _suspects(self, u: Array) -> list[int]:
        own, stretch = self._nearest(u)[1], self.space.stretch(self.space.from_unit(u))
        return np.flatnonzero((own < RESOLVED * stretch) & (own < self._cleared / 10)).tolist()

    def _moment_sizes(self, *lengths: Array) -> Array:
        measured = np.fmax.reduce(np.abs(lengths))
        unknown = max(measured.max(), np.max(self.sizes))  # weights make such moments as large as the others
        return np.where(np.equal(self.sizes, 0), unknown, np.fmax(self.sizes, np.abs(lengths[0])))

    def _ladders_to_anchors(self, i: int) -> dict[tuple[int, float, float], Array]:
        space, ladders = self.space, {}
        for anchors in self.anchors:
            stretch, anchor = space.stretch(anchors)[i], float(anchors[i])
            for way, room in ((1.0, space.upper[i] - anchor), (-1.0, anchor - space.lower[i])):
                if room > RUNGS[0] * stretch:
                    ladders[i, anchor, way] = _distances(stretch, 1e-9 * stretch, anchor)
        return ladders

    def _ask(self, x: Array) -> Generator[Batch, Answer, Answer]:
        x = np.clip(x, self.space.lower, self.space.upper)
        return self.ledger.ask(self.region.project(self.space.to_unit(x)), STAGE)


def _moved(x: Array, i: int, value: float) -> Array:
    return np.where(np.arange(len(x)) == i, value, x)


def _distances(stretch: float, least: float, start: float) -> Array:
    """A ladder's rungs in the user's units, down to about `least`, and no closer than rounding allows."""
    distances = RUNGS * stretch
    return distances[: max(int((distances > max(least / 3, 1e-13 * abs(start))).sum()), 1)]


def _effect(change: Array, sizes: Array) -> Array:
    """The largest change in any moment, as a share of its size. NaN where the model failed."""
    with np.errstate(over="ignore"):
        return np.asarray(np.abs(change / sizes).max(axis=-1))


def _full_effect(far: float) -> float:
    """The change that marks a parameter's size: all of a moment, unless the parameter never moves one that much."""
    return float(np.fmin(1.0, 2 * far))


def _own_size(distances: Array, effects: Array, far: float, own: float) -> float:
    """The distance over which a parameter has its full effect, or its distance from the anchor if that is more."""
    distances, effects = distances[~np.isnan(effects)], effects[~np.isnan(effects)]
    if not len(effects) or not effects[0] > 0:
        return np.inf
    full = _full_effect(np.maximum(far, effects.max()))
    noticed = int(np.cumprod(effects >= NOTICEABLE * full).sum())
    if noticed == len(effects) and own < distances[-1] / 10:
        return np.inf  # a change that no closeness removes is a jump or noise, and has no size
    innermost = max(noticed - 1, 0)
    return max(own, distances[innermost] * max(full / effects[innermost], 1.0))


def _end_of_plateau(distances: Array, rungs: Array, sizes: Array) -> float:
    """How near its anchor a ladder must come for the moments to change; 0 if they never do."""
    solved = losses(rungs) < np.inf
    changed = _effect(rungs[solved] - rungs[solved][:1], sizes) >= NOTICEABLE
    return float(distances[solved][changed].max(initial=0.0))
