"""How long a call takes, and so a run. The second is a rule of thumb: a trial cannot tell how hard the search is."""

import math
import statistics
from dataclasses import dataclass, field
from typing import Any

from estimation.execution.threads import usable_cpus
from estimation.model.evaluation import Evaluation
from estimation.problem.problem import Problem
from estimation.problem.weighting import STEPWISE

# Points that a search takes for each free parameter and one, on an easy model and on a hard one. The ranges are
# set to cover the bundled experiments, which `benchmarks/report.py --forecast` runs; that of optuna is a guess.
POINTS = {"auto": (25, 600), "least_squares": (5, 100), "nelder_mead": (40, 1200), "optuna": (40, 400)}
POINTS_A_DRAW = (2, 20)  # the same for estimating again nearby, in a profile or a bootstrap
POINTS_TO_SOLVE = (15, 80)  # a counterfactual's equilibrium and its best policy, times the unknowns plus one
POINTS_A_PROFILE = 8
POINTS_TO_FINISH = 5  # for each free parameter and one, from a coarse model's minimum
SLOPES = {False: (6, 2), True: (24, 6)}  # points for each parameter, and rounds: of a smooth model, and a rough one
CONFIRMING = 5  # calls that check the estimate, one after another
FILL = 0.8  # of search.width, in a typical round
ENGINE_SECONDS = 0.0005  # for each point, in the driver, which no number of workers shortens
RAY_SECONDS = 4.0


@dataclass
class Timings:
    """In seconds. A process may compile until its first success. After that, successes show what a call costs."""

    first: list[float] = field(default_factory=list)  # for each process, the longest call that may have compiled
    later: list[float] = field(default_factory=list)
    _is_warm: bool = False

    def note(self, evaluation: Evaluation, is_new_process: bool) -> None:
        if is_new_process:
            self.first.append(0.0)
            self._is_warm = False
        if not self._is_warm:
            self.first[-1:] = [max([evaluation.seconds, *self.first[-1:]])]
            self._is_warm = evaluation.status == "ok"
        elif evaluation.status == "ok":
            self.later.append(evaluation.seconds)

    @property
    def typical(self) -> float:
        return statistics.median(self.later or self.first or [0.0])

    @property
    def mean(self) -> float:
        return statistics.fmean(self.later or self.first)


def likely_points(problem: Problem) -> list[int]:
    """What the search takes on an easy model, and on a hard one."""
    search, n = problem.search, len(problem.parameters.free)
    if search.method == "optuna" and search.local == "none" and search.max_evaluations and not search.trials:
        return [problem.budget] * 2
    each_start = POINTS["least_squares" if search.method == "auto" and search.starts else search.method]
    return [min(each * (n + 1) * (search.starts or 1) + (search.trials or 0), problem.budget) for each in each_start]


def work_after_search(problem: Problem, is_rough: bool, cells: int) -> tuple[tuple[float, float], tuple[float, float]]:
    """Points and rounds: for an estimate with its errors, and for all else that is asked for, on an average model."""
    n, inference = len(problem.parameters.free), problem.inference
    again = math.sqrt(math.prod(POINTS_A_DRAW)) * (n + 1)  # these come one at a time
    refits = again * ((problem.weighting.kind in STEPWISE) + 3 * bool(problem.objective.conditions.any()))
    each, rounds = SLOPES[is_rough] if inference.enabled else (0, 0)
    slopes = each * (n + len(problem.inherited) + len(problem.parameters.errors))
    essential = slopes + refits + CONFIRMING, max(rounds, CONFIRMING) + refits
    profiled = n if inference.profiles is True else len(inference.profiles or ())
    draws = cells + inference.enabled * (inference.bootstrap + inference.monte_carlo + POINTS_A_PROFILE * profiled)
    checks = 2 * n * (inference.sets is not False) + inference.seeds * problem.takes_seed
    others = (2 * len(problem.parameters.fixed) + checks) * inference.enabled
    solving = _points_to_solve(problem)
    others += sum(solving) + _slopes_of_policies(
        problem, each, n + len(problem.inherited) + len(problem.parameters.errors)
    )
    return essential, (
        others + draws * again,
        rounds * bool(others) + max(solving, default=0) // 6 + again * bool(draws),
    )


def _points_to_solve(problem: Problem) -> list[int]:
    """For each counterfactual. A round has about six of them."""
    scenarios = problem.counterfactuals.values()
    return [POINTS_TO_SOLVE[each.goal is not None] * (len(each.solved) + 1) if each.solved else 1 for each in scenarios]


def _slopes_of_policies(problem: Problem, per_axis: int, n: int) -> int:
    scenarios = problem.counterfactuals.values()
    return sum(per_axis * (n + len(each.solved)) * (1 + 2 * len(each.chosen)) for each in scenarios)


def forecast(
    problem: Problem, seconds: float, first_seconds: float, workers: int | None, coarse_seconds: float | None = None
) -> dict[str, Any] | None:
    """Evaluations and seconds: few, many, and if the budget runs out. One call takes `seconds`, and a worker's first
    `first_seconds`. If the box is searched on a coarse model, a call of that takes `coarse_seconds`."""
    n, search, inference = problem.space.n, problem.search, problem.inference
    if not n:
        return None
    profiled = n if inference.profiles is True else len(inference.profiles or ())
    draws = inference.bootstrap + inference.monte_carlo + POINTS_A_PROFILE * profiled
    slopes = 6 * n + 2 * len(problem.parameters.fixed) + _slopes_of_policies(problem, 6, n)
    solving = sum(_points_to_solve(problem))
    after = [
        solving + inference.enabled * (slopes + draws * each * (n + 1)) for each in (*POINTS_A_DRAW, POINTS_A_DRAW[1])
    ]
    finishing = POINTS_TO_FINISH * (n + 1) * (problem.coarse is not None)  # these come one at a time
    cases = list(zip([*likely_points(problem), problem.budget], after, strict=True))
    repeats = problem.evaluation.replications
    a_round = max(FILL * search.batch_size, 1)

    def time_on(count: int, searched: int, more: int) -> float:
        searching = searched / a_round * math.ceil(a_round * repeats / count) * (coarse_seconds or seconds)
        waves = finishing * math.ceil(repeats / count) + math.ceil(more * repeats / count)
        return RAY_SECONDS + first_seconds + searching + waves * seconds + (searched + more) * ENGINE_SECONDS

    useful = search.batch_size * repeats
    counts = sorted({1, max(usable_cpus() // problem.evaluation.cpus, 1), useful, workers or 1})
    return {
        "evaluations": [repeats * (sum(case) + finishing) for case in cases],
        "useful_workers": useful,
        "seconds": {str(count): [time_on(count, *case) for case in cases] for count in counts},
    }
