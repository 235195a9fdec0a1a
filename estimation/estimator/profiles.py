"""Profiles of the loss: its least value when one parameter is held at each of several values."""

from dataclasses import replace
from functools import partial

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError, RunError
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit, loss, refit
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.findings import number
from estimation.notices import Kind, Notice
from estimation.problem.space import Space
from estimation.result_types import Profile, Record

REACH = 3.0  # standard errors on each side
POINTS_A_SIDE = 4


def profiles(evaluator: Evaluator, fit: Fit, analysis: Analysis) -> Task[tuple[Record, list[Notice]]]:
    """Each side of each parameter is a task of its own, which walks outwards from the estimate."""
    problem, space = fit.problem, fit.problem.space
    asked = problem.inference.profiles
    sides = {
        (name, side): values
        for j, name in enumerate(space.names)
        if asked is True or name in (asked or ())
        for side, values in zip(("below", "above"), _grid(space, j, fit.x[j], analysis.se[j]), strict=True)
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


def _grid(space: Space, j: int, x: float, se: float) -> list[Array]:
    """The values below and above the estimate, going outwards. With no standard error they reach the bounds."""
    reach = REACH * se if se > 0 else np.inf
    spaced = np.geomspace if space.log[j] else np.linspace
    ends = max(x - reach, space.lower[j]), min(x + reach, space.upper[j])
    return [spaced(x, end, POINTS_A_SIDE + 1)[1:] if end != x else np.zeros(0) for end in ends]


def _walk(baseline: Fit, name: str, values: Array, evaluator: Evaluator) -> Task[list[float]]:
    losses, starts = [], [minimum.values for minimum in baseline.minima]
    for value in values.tolist():
        problem = replace(baseline.problem, parameters=baseline.problem.parameters.fixing({name: value}))
        held = evaluator.with_problem(problem)
        try:
            if problem.space.n:
                fit = yield from refit(held, baseline, starts)
                starts = [minimum.values for minimum in fit.minima]
                losses.append(fit.loss if fit.outcome.converged else np.nan)
            elif baseline.problem.space.allows(np.array([value])):
                (trial,) = yield from held.evaluate(problem.parameters.values(np.zeros((1, 0))), "profile")
                losses.append(float(loss(problem, trial.matched)))
            else:
                losses.append(np.nan)
        except (RunError, InputError):  # no start has a solution, or no point meets the constraints
            losses.append(np.nan)
    return losses
