"""The covariance of the targets, or their weighting, at a point: from the user's function or the model's `Rows`."""

from collections.abc import Sequence

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, RunError, suggestion
from estimation.estimator.trials import Trial, pick_square, positions
from estimation.execution.tasks import Ask, Task
from estimation.model.evaluation import Evaluation, Point
from estimation.problem.covariance import checked_covariance
from estimation.problem.problem import Problem
from estimation.problem.weighting import FUNCTION


def takes_rows(problem: Problem, trial: Trial) -> bool:
    """Whether the covariance is that of the model's rows. One that the spec gives comes first."""
    return trial.covariance is not None and problem.covariance is None and problem.covariance_function is None


def covariance_moves(problem: Problem, trial: Trial) -> bool:
    """Whether it depends on the parameters."""
    return problem.covariance_function is not None or takes_rows(problem, trial)


def covariance_at(problem: Problem, trial: Trial) -> Task[Array | None]:
    """None if there is none. RunError if the user's function fails, and InputError if it returns no covariance."""
    wanted = problem.targets.names
    if takes_rows(problem, trial):
        assert trial.covariance is not None
        return pick_square(trial.names, trial.covariance, wanted)
    if (function := problem.covariance_function) is None:
        return problem.covariance
    ((_, evaluation),) = yield Ask([Point(problem.setup_of("covariance"), tuple(trial.values.tolist()))], "covariance")
    if evaluation.status != "ok":
        raise RunError(f"The covariance function {function.label} failed:\n{evaluation.message}")
    source = f"the covariance function {function.label}"
    return checked_covariance(_lined_up(evaluation, wanted, source), wanted, None, source)


def covariances_at(problem: Problem, trials: Sequence[Trial]) -> Task[Array]:
    """The same at several points, for one that moves with them. It is NaN where it cannot be had."""
    wanted, found = problem.targets.names, np.full((len(trials), *(len(problem.targets.names),) * 2), np.nan)
    if problem.covariance_function is None:
        for i, trial in enumerate(trials):
            found[i] = np.nan if trial.covariance is None else pick_square(trial.names, trial.covariance, wanted)
        return found
    setup = problem.setup_of("covariance")
    answers = yield Ask([Point(setup, tuple((trial.values + 0.0).tolist())) for trial in trials], "covariance")
    for i, (_, evaluation) in enumerate(answers):
        found[i] = _lined_up(evaluation, wanted, "the covariance function") if evaluation.status == "ok" else np.nan
    return found


def weighing_function(problem: Problem) -> str | None:
    """Which of the problem's `functions` is called at every point, if any is."""
    if problem.weighting.kind == FUNCTION:
        return "weighting"
    return "covariance" if problem.weighting.is_continuous and problem.covariance_function is not None else None


def with_matrices(problem: Problem, trials: Sequence[Trial], phase: str) -> Task[list[Trial]]:
    """The trials, each with that function's value if the model gave moments."""
    trials = list(trials)
    if (key := weighing_function(problem)) is not None:
        wanted, setup = [i for i, trial in enumerate(trials) if trial.names], problem.setup_of(key)
        answers = yield Ask([Point(setup, tuple((trials[i].values + 0.0).tolist())) for i in wanted], phase)
        for i, (_, evaluation) in zip(wanted, answers, strict=True):
            trials[i] = with_matrix(problem, trials[i], evaluation)
    return trials


def with_matrix(problem: Problem, trial: Trial, evaluation: Evaluation) -> Trial:
    source = f"the {weighing_function(problem)} function"
    if evaluation.status != "ok":
        return trial._replace(status=evaluation.status, names=(), message=f"In {source}: {evaluation.message}")
    matrix = _lined_up(evaluation, problem.targets.names, source)
    if np.any(np.abs(matrix - matrix.T) > 1e-6 * np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))):
        return trial._replace(status="error", names=(), message=f"The matrix from {source} is not symmetric.")
    return trial._replace(matrix=matrix)


def own_matrix(problem: Problem, trial: Trial) -> Array | None:
    """What a continuous weighting goes by at this point."""
    if not problem.weighting.is_continuous:
        return None
    if weighing_function(problem) is not None:
        return trial.matrix
    if problem.covariance is not None or trial.covariance is None:
        return problem.covariance
    return pick_square(trial.names, trial.covariance, problem.targets.names)


def _lined_up(evaluation: Evaluation, wanted: tuple[str, ...], source: str) -> Array:
    size = round(len(evaluation.moments) ** 0.5)
    if not evaluation.names and size != len(wanted):
        raise InputError(
            f"There are {len(wanted)} targets, but {source} returned a {size} x {size} array. "
            "Return one row for each target in the targets' order, or a DataFrame labelled by moment."
        )
    order = positions(evaluation.names or wanted, wanted)
    if (order < 0).any():
        name = wanted[int(order.argmin())]
        raise InputError(f"The target '{name}' has no row in {source}. {suggestion(name, evaluation.names)}")
    return evaluation.moments.reshape(size, size)[np.ix_(order, order)]
