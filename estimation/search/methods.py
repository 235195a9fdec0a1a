"""The searches that a spec can ask for, assembled from their stages."""

from collections.abc import Generator, Sequence

import numpy as np
from numpy.linalg import norm

from estimation.problem.arrays import Array
from estimation.problem.search_settings import SearchSettings
from estimation.problem.space import Space
from estimation.search import probes, recall
from estimation.search.descent import Descent, Ending
from estimation.search.least_squares import LeastSquares
from estimation.search.ledger import CutShort, Ledger, join, losses, rows
from estimation.search.multistart import Multistart, patience
from estimation.search.nelder_mead import NelderMead
from estimation.search.protocol import Answer, Batch, Search
from estimation.search.race import Race
from estimation.search.region import Region
from estimation.search.samplers import LocalCmaEs, Sampler, check_sampler
from estimation.search.second_look import second_look

LOCAL: dict[str, type[Descent]] = {"least_squares": LeastSquares, "nelder_mead": NelderMead, "cmaes": LocalCmaEs}
SAME_BASIN = 0.1  # in `refine`, known points this near a start are taken to belong to it


def check(space: Space, settings: SearchSettings) -> None:
    """Raise InputError for a search that cannot work."""
    region = Region(space)
    region.check()
    if settings.method == "optuna":
        check_sampler(region, settings.sampler, settings.sampler_settings)


def search(space: Space, settings: SearchSettings, seed: int, budget: int, known: Answer | None = None) -> Search:
    """The full search. It asks for at most `budget` new points, and nothing else about it depends on the budget.

    `known` points are free. The minima among them are followed up, and the starts among them are not made again.
    """
    region, ledger = Region(space), Ledger(settings.batch_size, budget, known)
    known = None if ledger.best_point is None else known
    is_local = settings.method in LOCAL
    first = LOCAL.get(settings.method if is_local else settings.local or "", LeastSquares)
    starts = settings.starts or (None if settings.method == "auto" else 1)
    multistart = Multistart(region, _generator(seed), ledger, first, starts)
    race = multistart.race
    try:
        if settings.method == "optuna":
            reason = yield from _run_optuna(multistart, settings, known)
            if settings.local == "none":
                return race.outcome(False, reason)
        if known is not None:
            _resume(multistart, known)
        elif is_local or (settings.method == "auto" and not np.isnan(space.start).all()):
            multistart.launch(region.start())
        reason = yield from multistart.run()
        if is_local and settings.local in LOCAL and race.minima:
            yield from race.polish(race.listed, LOCAL[settings.local])
        yield from _unsnag(race)
    except CutShort as cut:
        return race.outcome(False, str(cut))
    return race.outcome(True, reason)


def refine(
    space: Space,
    settings: SearchSettings,
    seed: int,
    budget: int,
    known: Answer,
    starts: Sequence[Array],
    noise_radius: float = 0.0,
) -> Search:
    """Estimate again after a change, from the earlier minima `starts` and the earlier points scored anew.

    The starts are followed one after another, lowest new loss first, so that the later ones can be dropped as soon as
    their surrogates show that they cannot win. If none leads anywhere, the full search takes over.
    """
    region, rng, ledger = Region(space), _generator(seed), Ledger(settings.batch_size, budget, known)
    race, began = Race(ledger), dict[Descent, int]()
    points = np.array(starts).reshape(-1, space.n)
    points = np.where(space.allows(space.from_unit(points))[:, None], points, region.project(points))
    try:
        if len(points):
            known = yield from _evaluate_starts(region, rng, ledger, points, known)
        for origin, i in _footholds(known, points):
            descent = recall.Refinement(region, rng.spawn(1)[0], known.points[i], known)
            descent.move_to_best(rows(known, [i]))
            if noise_radius:
                descent.expect_noise(noise_radius)
            if origin is not None:
                began[descent] = origin
            race.running.append(descent)
            yield from race.finish("refining")
        yield from second_look(race)
        yield from _unsnag(race)
    except CutShort as cut:
        return race.outcome(False, str(cut), _origins(race, began, points))
    if not race.minima:
        return (yield from search(space, settings, seed, budget - ledger.spent, known))
    return race.outcome(True, "The search converged from the earlier minima.", _origins(race, began, points))


def _run_optuna(
    multistart: Multistart, settings: SearchSettings, known: Answer | None
) -> Generator[Batch, Answer, str]:
    """The global stage of method optuna. Its trials become the candidates for the local stage."""
    region, ledger = multistart.region, multistart.ledger
    to_the_budget = settings.local == "none" and settings.max_evaluations
    trials = settings.trials or (np.inf if to_the_budget else 30 * (region.n + 1))
    done = idle = 0
    multistart.sample_first = False
    if known is not None and (done := len(known.points)) >= trials:
        return f"Optuna's {settings.trials or trials} trials were already known."
    seed = int(multistart.rng.integers(2**31))
    sampler = Sampler(region, settings.sampler, settings.sampler_settings, seed, ledger.width)
    if known is not None:
        sampler.add(known)
    elif not np.isnan(region.space.start).all():
        sampler.enqueue(region.start())
    free = done
    while done < trials and (ledger.best_point is not None or done < patience(region.n)):
        spent, points = ledger.spent, sampler.ask(int(min(ledger.width, trials - done)))
        answer = yield from ledger.ask(points, "optuna")
        sampler.tell(answer)
        multistart.offer(answer)
        done, idle = done + len(points), idle + len(points) if ledger.spent == spent else 0
        if idle > free + 200:
            return f"After {done} trials, Optuna proposed no new points."
    return f"Optuna ran its {done} trials, with no local stage to converge on a minimum."


def _resume(multistart: Multistart, known: Answer) -> None:
    earlier = recall.earlier_starts(known, multistart.ledger.width)
    multistart.credit(earlier)
    for i in recall.earlier_ends(known):
        multistart.launch(rows(known, [i]), known, recall.Resumed, counts=not len(earlier)).starts = 1


def _unsnag(race: Race) -> Generator[Batch, Answer, None]:
    """Surrogates are smooth, so they cannot follow a kink. Nelder-Mead can, if there are not too many parameters."""
    if race.leader is not None and race.leader.ending is Ending.SNAGGED and race.leader.n <= 12:
        yield from race.polish([race.leader], NelderMead)


def _evaluate_starts(
    region: Region, rng: np.random.Generator, ledger: Ledger, starts: Array, known: Answer
) -> Generator[Batch, Answer, Answer]:
    """`known` with the starts added. Where the model now fails at a start, look for a solution close by."""
    spent = ledger.spent
    answers = [(yield from ledger.ask(starts, "refining"))]
    for start in starts[losses(answers[0].residuals) == np.inf]:
        nearby = probes.cloud(region, rng, start, np.eye(region.n), SAME_BASIN / 2, 2 * region.n)
        answers.append((yield from ledger.ask(nearby, "refining")))
    if ledger.spent == spent:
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
    found += [(None, i) for i in recall.lowest_around(known, 2 * SAME_BASIN, 3, below=to_beat)]
    return sorted(found, key=lambda foothold: loss[foothold[1]])


def _origins(race: Race, began: dict[Descent, int], starts: Array) -> dict[Descent, int]:
    """For each end, the nearest of the starts that led to it."""
    origins: dict[Descent, int] = {}
    for descent, origin in began.items():
        end = race.destination(descent)
        origins[end] = min(origins.get(end, origin), origin, key=lambda i: float(norm(starts[i] - end.point)))
    return origins


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(seed % 2**64)
