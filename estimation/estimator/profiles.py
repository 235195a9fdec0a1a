"""Profiles of the loss: its least value when one parameter is held at each of several values."""

from dataclasses import replace
from functools import partial

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, RunError
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit
from estimation.estimator.minimise import minimise_again
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.findings import number
from estimation.notices import Kind, Notice
from estimation.problem.parameters import OPEN_STARTS, Free
from estimation.result_types import Profile, Record

REACH = 3.0  # standard errors on each side
POINTS_A_SIDE = 4


def profiles(evaluator: Evaluator, fit: Fit, analysis: Analysis) -> Task[tuple[Record, list[Notice]]]:
    """Each side of each parameter is a task of its own, which walks outwards from the estimate."""
    problem = fit.problem
    asked = problem.inference.profiles
    sides = {
        (name, side): values
        for j, (name, entry) in enumerate(problem.parameters.free.items())
        if asked is True or name in (asked or ())
        for side, values in zip(("below", "above"), _grid(entry, fit.estimates[name], analysis.se[j]), strict=True)
    }
    tasks = {f"profile {side} {name}": (problem, partial(_walk, fit, name, v)) for (name, side), v in sides.items()}
    losses = dict(zip(sides, (yield from evaluator.fork(tasks)).values(), strict=True))

    found: dict[str, Profile] = {}
    warnings = []
    for name in dict.fromkeys(name for name, _ in sides):
        below, above = (name, "below"), (name, "above")
        values = [*sides[below][::-1].tolist(), fit.estimates[name], *sides[above].tolist()]
        curve = np.array([*losses[below][::-1], fit.loss, *losses[above]])
        found[name] = {"values": values, "loss": [number(x) for x in curve]}
        if np.isnan(curve).any():
            warnings.append(
                Kind.MISSING(
                    f"The profile of '{name}' has gaps, where the model fails, a constraint cannot be met or the "
                    "search did not converge."
                )
            )
        lowest = int(np.nanargmin(curve))
        if curve[lowest] < 0.99 * fit.loss - 1e-9 * np.nanmax(curve) - 1e-14:
            warnings.append(
                Kind.DOUBTFUL_MINIMUM(
                    f"The profile of '{name}' reaches a loss of {curve[lowest]:.6g} at {values[lowest]:.6g}, below the "
                    f"estimate's {fit.loss:.6g}. The estimate is not the global minimum: run again from that start."
                )
            )
    return {"profiles": found}, warnings


def _grid(entry: Free, x: float, se: float) -> list[Array]:
    """The values below and above the estimate, going outwards. With no standard error they reach the bounds."""
    reach = REACH * se if se > 0 else np.inf
    spaced = np.geomspace if entry.log else np.linspace
    lower, upper = entry.within() if se > 0 else entry.within(OPEN_STARTS)
    ends = max(x - reach, min(lower, x)), min(x + reach, max(upper, x))
    return [spaced(x, end, POINTS_A_SIDE + 1)[1:] if end != x else np.zeros(0) for end in ends]


def _walk(baseline: Fit, name: str, values: Array, evaluator: Evaluator) -> Task[list[float]]:
    losses, starts = [], [minimum.values for minimum in baseline.minima]
    for value in values.tolist():
        problem = replace(baseline.problem, parameters=baseline.problem.parameters.fixing({name: value}))
        try:
            fit = yield from minimise_again(evaluator.with_problem(problem), baseline, starts)
            starts = [minimum.values for minimum in fit.minima]
            losses.append(fit.loss + _prior_loss(baseline, name, value) if fit.outcome.converged else np.nan)
        except (RunError, InputError):  # no start has a solution, or no point meets the constraints
            losses.append(np.nan)
    return losses


def _prior_loss(baseline: Fit, name: str, value: float) -> float:
    """A parameter that is held has no prior in its problem, but the profile is of the baseline's loss."""
    parameters = baseline.problem.parameters
    if (prior := parameters.free[name].prior) is None or name in parameters.fixing({name: value}).free:
        return 0.0
    return baseline.problem.inflation * ((value - prior.mean) / prior.sd) ** 2
