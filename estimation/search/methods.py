"""The searches that a spec can ask for, assembled from their stages."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.linalg import norm

from estimation.arrays import Array
from estimation.problem.space import Space
from estimation.search import known_points, probes
from estimation.search.budget import Budget, CutShort, join, losses, relocated, rows
from estimation.search.descent import Descent, Ending
from estimation.search.exploring import explore
from estimation.search.focus import Refocus, Survey, at_the_outset
from estimation.search.guided import Guide, Guided
from estimation.search.least_squares import LeastSquares
from estimation.search.local_searches import LocalSearches
from estimation.search.multistart import Multistart, patience
from estimation.search.nelder_mead import NelderMead
from estimation.search.protocol import Answer, Batch, Search
from estimation.search.region import Region
from estimation.search.samplers import LocalCmaEs, Sampler, check_sampler
from estimation.search.second_look import second_look
from estimation.search.surroundings import merge_neighbours
from estimation.spec.search_settings import SearchSettings

LOCAL: dict[str, type[Descent]] = {"least_squares": LeastSquares, "nelder_mead": NelderMead, "cmaes": LocalCmaEs}
SAME_BASIN = 0.1  # in `refine`, known points this near a start are taken to belong to it
MOST_FOCUSINGS = 20
NO_FOCUS = (
    "The search was stopped before it converged, as the parameters kept changing in size by orders of magnitude. "
    "A larger budget will not help: narrow the bounds."
)


def check(space: Space, settings: SearchSettings) -> None:
    """Raise InputError for a search that cannot work."""
    region = Region(space)
    region.check()
    if settings.method == "optuna":
        check_sampler(region, settings.sampler, settings.sampler_settings)


def search(
    space: Space,
    settings: SearchSettings,
    seed: int,
    limit: int,
    known: Answer | None = None,
    sizes: Array | float = 0.0,
    is_trusted: bool = False,
    is_blurred: bool = False,
) -> Search:
    """The full search. It asks for at most `limit` new points, and nothing else about it depends on the limit.

    `known` points are free. The minima among them are followed up, and the starts among them are not made again.
    `sizes` are those of the weighted moments, against which a change in them is judged; 0 where that is not known.
    With `is_trusted`, known starts that settle the search end it, with no further look for a better basin.
    """
    budget = Budget(space, settings.batch_size, limit, known, sizes, is_blurred)
    known = None if budget.best_point is None else known

    def attempt(budget: Budget, is_first: bool) -> Search:
        earlier = known and relocated(known, space, budget.space)
        return _search(budget, settings, seed, earlier, is_first, is_trusted and is_first)

    return _in_focus(budget, attempt, not np.isnan(space.start).all() and settings.local != "none")


def refine(
    space: Space,
    settings: SearchSettings,
    seed: int,
    limit: int,
    known: Answer,
    starts: Sequence[Array],
    noise_radius: float = 0.0,
    sizes: Array | float = 0.0,
    is_blurred: bool = False,
) -> Search:
    """Estimate again after a change, from the earlier minima `starts` and the earlier points scored anew.

    The starts are followed one after another, lowest new loss first, so that the later ones can be dropped as soon as
    their surrogates show that they cannot win. If none leads anywhere, the full search takes over.
    """
    points = np.array(starts).reshape(-1, space.n)

    def attempt(budget: Budget, is_first: bool) -> Search:
        if budget.space is space:
            return _refine(budget, settings, seed, points, noise_radius)
        return _refine(budget, settings, seed, budget.space.to_unit(space.from_unit(points)), 0.0)

    return _in_focus(Budget(space, settings.batch_size, limit, known, sizes, is_blurred), attempt)


def guided(
    space: Space,
    settings: SearchSettings,
    seed: int,
    limit: int,
    starts: Answer,
    guides: Sequence[Guide],
    sizes: Array | float = 0.0,
    is_focused: bool = False,
    is_blurred: bool = False,
) -> Search:
    """As `refine`, where nothing is known but the `starts` and a guess at the slopes near each.

    Unless the cube `is_focused` for them already, that is seen to first.
    """

    def attempt(budget: Budget, is_first: bool) -> Search:
        points, moved = relocated(starts, space, budget.space).points, guides
        if is_first and not is_focused:
            with suppress(CutShort):  # the descent will find the same, and say so
                yield from Survey(Region(space), budget).examine()
        if not is_first:
            moved = [guide.moved(u, space, budget.space) for guide, u in zip(guides, starts.points, strict=True)]
        return (yield from _refine(budget, settings, seed, points, 0.0, moved))

    return _in_focus(Budget(space, settings.batch_size, limit, starts, sizes, is_blurred), attempt)


def first_points(space: Space, settings: SearchSettings, seed: int) -> Iterator[Array]:
    """Batches that show how the model varies, mostly of points that the `search` begins with."""
    region = Region(space)
    if settings.method in LOCAL or not np.isnan(space.start).all():
        yield np.vstack([region.start(), region.project(probes.opening(region.start()))])
    sample = region.sobol(_generator(seed).spawn(1)[0])
    for _ in range(patience(space.n) // (space.n + 2)):
        yield np.array(list(islice(sample, space.n + 2)))


def around(space: Space, start: Array) -> Array:
    """The same for `refine`, where it knows no points."""
    return Region(space).project(np.vstack([start, probes.opening(start, known_points.CLOSE_OPENING)]))


def _in_focus(budget: Budget, attempt: Callable[[Budget, bool], Search], has_start: bool = False) -> Search:
    """Runs a search, and again with all that it has evaluated whenever it finds its cube too coarse."""
    budget = yield from at_the_outset(budget, has_start)
    for count in range(MOST_FOCUSINGS):
        try:
            return (yield from attempt(budget, count == 0))
        except Refocus as wanted:
            budget = budget.moved_to(wanted.space)
    return LocalSearches(budget).outcome(False, NO_FOCUS)


def _search(
    budget: Budget, settings: SearchSettings, seed: int, earlier: Answer | None, is_first: bool, is_trusted: bool
) -> Search:
    """The search in one cube. `earlier` are the points of another run."""
    region, is_local = Region(budget.space), settings.method in LOCAL
    first = LOCAL.get(settings.method if is_local else settings.local or "", LeastSquares)
    starts = settings.starts or (None if settings.method == "auto" else 1)
    multistart, survey = Multistart(region, _generator(seed), budget, first, starts), Survey(region, budget)
    searches, has_start = multistart.searches, not np.isnan(region.space.start).all()
    try:
        if settings.method == "optuna" and is_first:
            reason = yield from _run_optuna(multistart, settings, earlier)
            if settings.local == "none":
                return searches.outcome(False, reason)
        if earlier is not None:
            _resume(multistart, earlier, known_points.Adopted if is_trusted else known_points.Resumed)
        elif (is_local and is_first) or (has_start and settings.method != "optuna"):
            multistart.launch(region.start())
        if not is_first:
            _carry_on(multistart)
        is_finished = is_trusted and multistart.is_settled_by_credit
        yield from explore(multistart, survey, not (is_local or is_finished), seed)
        if is_local and settings.local in LOCAL and searches.minima:
            yield from searches.polish(searches.listed, LOCAL[settings.local])
        yield from merge_neighbours(searches)
        reason, doubts = multistart.reason, multistart.doubts
        yield from _unsnag(searches)
        yield from survey.examine()
    except CutShort as cut:
        return searches.outcome(False, str(cut))
    return replace(searches.outcome(True, reason), doubts=doubts)


def _refine(
    budget: Budget,
    settings: SearchSettings,
    seed: int,
    starts: Array,
    noise_radius: float,
    guides: Sequence[Guide] = (),
) -> Search:
    space, known = budget.space, budget.known or Answer(starts[:0], np.zeros((0, 0)))
    region, rng, searches, began = Region(space), _generator(seed), LocalSearches(budget), dict[Descent, int]()
    points = np.where(space.allows(space.from_unit(starts))[:, None], starts, region.project(starts))
    try:
        if len(points):
            known = yield from _evaluate_starts(region, rng, budget, points, known)
        for origin, i in _footholds(known, points):
            own = region, rng.spawn(1)[0], known.points[i], known
            descent = Guided(*own, guides[origin]) if guides and origin is not None else known_points.Refinement(*own)
            descent.move_to_best(rows(known, [i]))
            if noise_radius:
                descent.expect_noise(noise_radius)
            if origin is not None:
                began[descent] = origin
            searches.running.append(descent)
            yield from searches.finish("refining")
        yield from Survey(region, budget, points[0] if len(points) else None).examine()
        yield from second_look(searches)
        yield from _unsnag(searches)
        yield from merge_neighbours(searches)
    except CutShort as cut:
        return searches.outcome(False, str(cut), _origins(searches, began, points))
    if not searches.minima:
        left = budget.limit - budget.spent
        return (yield from search(space, settings, seed, left, known, budget.sizes, is_blurred=budget.is_blurred))
    return searches.outcome(True, "The search converged from the earlier minima.", _origins(searches, began, points))


def _run_optuna(
    multistart: Multistart, settings: SearchSettings, known: Answer | None
) -> Generator[Batch, Answer, str]:
    """The global stage of method optuna. Its trials become the candidates for the local stage."""
    region, budget = multistart.region, multistart.budget
    to_the_budget = settings.local == "none" and settings.max_evaluations
    trials = settings.trials or (np.inf if to_the_budget else 30 * (region.n + 1))
    done = idle = 0
    multistart.sample_first = False
    if known is not None and (done := len(known.points)) >= trials:
        return f"Optuna's {settings.trials or trials} trials were already known."
    seed = int(multistart.rng.integers(2**31))
    sampler = Sampler(region, settings.sampler, settings.sampler_settings, seed, budget.width)
    if known is not None:
        sampler.add(known)
    elif not np.isnan(region.space.start).all():
        sampler.enqueue(region.start())
    free = done
    while done < trials and (budget.best_point is not None or done < patience(region.n)):
        spent, points = budget.spent, sampler.ask(int(min(budget.width, trials - done)))
        answer = yield from budget.ask(points, "optuna")
        sampler.tell(answer)
        multistart.offer(answer)
        done, idle = done + len(points), idle + len(points) if budget.spent == spent else 0
        if idle > free + 200:
            return f"After {done} trials, Optuna proposed no new points."
    return f"Optuna ran its {done} trials, with no local stage to converge on a minimum."


def _resume(multistart: Multistart, known: Answer, kind: type[Descent]) -> None:
    earlier = known_points.earlier_starts(known, multistart.budget.space, multistart.budget.width)
    multistart.credit(earlier)
    for i in known_points.earlier_ends(known):
        multistart.launch(rows(known, [i]), known, kind, counts=not len(earlier)).starts = 1


def _carry_on(multistart: Multistart) -> None:
    """Go on from the best point of the cube before this one."""
    budget = multistart.budget
    assert budget.best_point is not None
    kind = known_points.Resumed if multistart.local is LeastSquares else None
    multistart.launch(Answer(budget.best_point[None], budget.best_residual[None]), budget.known, kind)


def _unsnag(searches: LocalSearches) -> Generator[Batch, Answer, None]:
    """Surrogates are smooth, so they cannot follow a kink. Nelder-Mead can, if there are not too many parameters."""
    if (end := searches.leader) is None or end.ending is not Ending.SNAGGED:
        return
    if searches.budget.is_blurred:  # whether there is a kink at all is for a search from cold to say
        searches.is_snagged = True
    elif end.n <= 12:
        yield from searches.polish([end], NelderMead)


def _evaluate_starts(
    region: Region, rng: np.random.Generator, budget: Budget, starts: Array, known: Answer
) -> Generator[Batch, Answer, Answer]:
    """`known` with the starts added. Where the model now fails at a start, look for a solution close by."""
    spent = budget.spent
    answers = [(yield from budget.ask(starts, "refining"))]
    for start in starts[losses(answers[0].residuals) == np.inf]:
        nearby = probes.cloud(region, rng, start, np.eye(region.n), SAME_BASIN / 2, 2 * region.n)
        answers.append((yield from budget.ask(nearby, "refining")))
    if budget.spent == spent:
        return known
    return join([known, *answers] if len(known.points) else answers)


def _footholds(known: Answer, starts: Array) -> list[tuple[int | None, int]]:
    """Where to descend from, lowest loss first, as (which start, which known point).

    Each start gives the best known point near it. Far points that now beat all of those may lie in a new basin.
    """
    if not len(known.points) or not len(starts):
        return []
    loss = losses(known.residuals)
    distance = np.array([norm(known.points - start, axis=1) for start in starts])
    found: list[tuple[int | None, int]] = []
    for origin in range(len(starts)):
        own = np.where((distance.argmin(axis=0) == origin) & (distance[origin] < SAME_BASIN), loss, np.inf)
        if own.min() < np.inf:
            found.append((origin, int(own.argmin())))
    to_beat = min((loss[i] for _, i in found), default=np.inf)
    found += [(None, i) for i in known_points.lowest_around(known, 2 * SAME_BASIN, 3, below=to_beat)]
    return sorted(found, key=lambda foothold: loss[foothold[1]])


def _origins(searches: LocalSearches, began: dict[Descent, int], starts: Array) -> dict[Descent, int]:
    """For each end, the nearest of the starts that led to it."""
    origins: dict[Descent, int] = {}
    for descent, origin in began.items():
        end = searches.destination(descent)
        origins[end] = min(origins.get(end, origin), origin, key=lambda i: float(norm(starts[i] - end.point)))
    return origins


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(seed % 2**64)
