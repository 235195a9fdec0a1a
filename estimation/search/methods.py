"""The searches that a spec can ask for, assembled from their stages."""

from collections.abc import Generator, Sequence

import numpy as np

from estimation.problem.arrays import Array
from estimation.problem.search_settings import SearchSettings
from estimation.problem.space import Space
from estimation.search.descent import Descent
from estimation.search.least_squares import LeastSquares
from estimation.search.ledger import BudgetSpent, Ledger, losses, rows
from estimation.search.multistart import Multistart, patience
from estimation.search.nelder_mead import NelderMead
from estimation.search.optuna_adapter import LocalCmaEs, Sampler, check_sampler
from estimation.search.protocol import Answer, Batch, Search
from estimation.search.race import Race
from estimation.search.region import Region

LOCAL: dict[str, type[Descent]] = {"least_squares": LeastSquares, "nelder_mead": NelderMead, "cmaes": LocalCmaEs}


def check(space: Space, settings: SearchSettings) -> None:
    """Raise InputError for a search that cannot work."""
    region = Region(space)
    if region.constrained:
        _ = region.centre
        region.start()
    if settings.method == "optuna":
        check_sampler(region, settings.sampler, settings.sampler_settings)


def search(space: Space, settings: SearchSettings, seed: int, budget: int, known: Answer | None = None) -> Search:
    """The full search. It asks for at most `budget` new points, and nothing else about it depends on the budget."""
    region, rng = Region(space), _generator(seed)
    ledger = Ledger(settings.batch_size, budget, known)
    first = settings.method if settings.method in LOCAL else settings.local or "least_squares"
    starts = settings.starts or (None if settings.method == "auto" else 1)
    multistart = Multistart(region, rng, ledger, LOCAL.get(first, LeastSquares), starts)
    race = multistart.race
    try:
        if settings.method == "optuna":
            reason = yield from _sample(multistart, settings, known)
            if first == "none" or ledger.best_point is None:
                return race.outcome(True, reason)
        elif known is not None and ledger.best_point is not None:
            multistart.launch(ledger.best_point, known, known)
        elif settings.method != "auto" or not np.isnan(space.start).all():
            multistart.launch(region.start())
        reason = yield from multistart.run()
    except BudgetSpent:
        return race.outcome(False, _out_of_budget(budget))
    return race.outcome(True, reason)


def _sample(multistart: Multistart, settings: SearchSettings, known: Answer | None) -> Generator[Batch, Answer, str]:
    region, ledger = multistart.region, multistart.ledger
    sampler = Sampler(
        region, settings.sampler, settings.sampler_settings, int(multistart.rng.integers(2**31)), ledger.width
    )
    trials = settings.trials or (np.inf if settings.local == "none" else 30 * (region.n + 1))
    answer = yield from ledger.ask(region.start()[None], "optuna")
    sampler.add(answer)
    multistart.offer(answer)
    done = 1
    while done < trials and (ledger.best_point is not None or done < patience(region.n)):
        count = int(min(ledger.width, trials - done))
        batch = sampler.round(count)
        answer = yield from ledger.ask(next(batch), "optuna")
        try:
            batch.send(answer)
        except StopIteration:
            multistart.offer(answer)
        done += count
    multistart.explored = True
    return f"Optuna ran its {done} trials."


def refine(
    space: Space,
    settings: SearchSettings,
    seed: int,
    budget: int,
    known: Answer,
    starts: Sequence[Array],
    noise_radius: float = 0.0,
) -> Search:
    """Estimate again after a small change, from the earlier minima `starts` and the earlier points scored anew."""
    region, rng = Region(space), _generator(seed)
    ledger = Ledger(settings.batch_size, budget, known)
    race, origins = Race(ledger), {}
    try:
        at = yield from ledger.ask(region.project(np.array(starts)), "refining")
        for i in range(len(starts)):
            if losses(at.residuals)[i] < np.inf:
                descent = LeastSquares(
                    region, rng.spawn(1)[0], at.points[i], known if len(known.points) else rows(at, [i])
                )
                descent.move_to_best(rows(at, [i]))
                descent.frugal = True
                race.running.append(descent)
                origins[descent] = i
        while race.running:
            yield from race.play(race.proposals(ledger.width), "refining")
    except BudgetSpent:
        return race.outcome(False, _out_of_budget(budget), origins)
    return race.outcome(True, "The search converged from the earlier minima.", origins)


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(seed % 2**64)


def _out_of_budget(budget: int) -> str:
    return f"The budget of {budget} evaluations ran out before the search ended."
