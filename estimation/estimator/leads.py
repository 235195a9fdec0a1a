"""Where a related problem had its minima, and its slopes there. They guide a search, and none of its moments is kept.

The related problem is an earlier run's or the coarse model's. All goes by name, so the two need not have the same
parameters, bounds or targets.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimation.arrays import Array
from estimation.estimator.evaluator import Evaluator
from estimation.estimator.fit import Fit, searched_locally
from estimation.estimator.trials import Trial, pick, positions, stacked
from estimation.execution.tasks import Task
from estimation.problem.objective import Stack
from estimation.problem.problem import Problem
from estimation.search import methods
from estimation.search.guided import Guide
from estimation.search.neighbourhood import Neighbourhood
from estimation.search.protocol import Answer
from estimation.search.region import Region

MOST_LEADS = 10
RIVAL_CHI_SQUARED = 3.84  # where the loss is a chi-squared statistic, its 5% critical value
LEAST_NOISE_RADIUS = 1e-4  # finer noise, as of a solver, is left to the search to find
NUDGE = 1e-6  # in the cube


@dataclass(frozen=True)
class Lead:
    values: Mapping[str, float]  # of all the parameters
    parameters: tuple[str, ...]  # those that were free
    moments: tuple[str, ...]
    slopes: Array  # (moments, parameters)
    noise: Array  # (moments,), in standard deviations; zero for a smooth model
    reach: Array  # (parameters,): the distances below which noise hides the slopes


@dataclass(frozen=True)
class EarlierRun:
    """What one stage starts from."""

    name: str
    leads: tuple[Lead, ...]


@dataclass(frozen=True)
class Sample:
    """A problem's evaluated points."""

    parameters: tuple[str, ...]  # the free ones
    widths: Array  # of their bounds
    points: Array  # (k, parameters)
    moments: tuple[str, ...]
    found: Array  # (k, moments), with NaN for a failure

    def lead(self, values: Mapping[str, float]) -> Lead:
        """With the slopes that the points near these values show. A moment that is not finite there has none."""
        p, x = len(self.parameters), np.array([values[name] for name in self.parameters])
        solved = np.isfinite(self.found).any(axis=1)
        offsets, found = self.points[solved] - x, self.found[solved]
        if not p or len(offsets) <= p:
            return Lead(values, (), (), np.zeros((0, 0)), np.zeros(0), np.zeros(0))
        # Bounds may dwarf a parameter, so its own size and the search's moves also have a say.
        sizes = np.minimum(self.widths, np.maximum(2 * np.abs(x), 20 * np.quantile(np.abs(offsets), 0.75, axis=0)))
        sizes = np.where(sizes > 0, sizes, np.minimum(self.widths, 1.0))
        nearest = np.argsort(np.linalg.norm(offsets / sizes, axis=1), kind="stable")
        known = np.isfinite(found[nearest[0]])
        changes = (found[nearest] - found[nearest[0]])[:, known]
        near = Neighbourhood(p)
        units = np.nanmax(np.abs(changes[: near.size]), axis=0)
        units[units == 0] = 1.0
        near.add(Answer(offsets[nearest] / sizes, changes / units), np.zeros(p))
        model = near.model(np.zeros(p), np.zeros(len(units)))
        is_noisy = model.noisy and model.eta >= LEAST_NOISE_RADIUS
        return Lead(
            values,
            self.parameters,
            tuple(name for name, is_known in zip(self.moments, known, strict=True) if is_known),
            model.lift(model.J) * model.unit * units[:, None] / sizes,
            model.noise * model.unit * units * is_noisy,
            model.eta * sizes * is_noisy,
        )


def leads_of(found: Fit) -> list[Lead]:
    parameters, objective = found.problem.parameters, found.problem.objective
    widths = np.array([entry.upper - entry.lower for entry in parameters.free.values()])
    moments = tuple(name for name, is_needed in zip(objective.moments, objective.needed, strict=True) if is_needed)
    values, matched, _ = found.table
    sample = Sample(
        tuple(parameters.free), widths, values[:, parameters.is_free], moments, matched[:, objective.needed]
    )
    return [sample.lead(parameters.estimates(trial.values)) for trial in found.minima[:MOST_LEADS]]


def start_of(problem: Problem, lead: Lead) -> Array:
    """The values of all parameters at the allowed point nearest the lead's. One that it lacks takes the usual start."""
    parameters, space, region = problem.parameters, problem.space, Region(problem.space)
    usual = space.from_unit(region.start())
    values = np.array(list(map(lead.values.get, parameters.names, parameters.values(usual))))
    with np.errstate(all="ignore"):  # a covariance that was matched only in part may be none
        x = parameters.x(values)
    x = np.clip(np.where(np.isfinite(x), x, usual), space.lower, space.upper)
    return parameters.values(x if space.allows(x) else space.from_unit(region.project(space.to_unit(x)[None])[0]))


def followed(evaluator: Evaluator, leads: Sequence[Lead], budget: int, is_focused: bool) -> Task[Fit]:
    """Local searches from the leads. `is_focused`: the problem's cube is known to be fine enough at the first."""
    problem, space = evaluator.problem, evaluator.problem.space
    distinct = {start_of(problem, lead).tobytes(): lead for lead in reversed(leads)}
    chosen = [lead for lead in leads if any(lead is each for each in distinct.values())][: max(budget, 1)]
    starts = np.array([start_of(problem, lead) for lead in chosen])
    trials = yield from evaluator.with_problem(problem.searched).evaluate(starts, "starting", need="first")
    known = Answer(space.to_unit(problem.parameters.x(starts)), problem.objective.residuals(stacked(trials)))
    guides = [_guide(problem, lead, trial) for lead, trial in zip(chosen, trials, strict=True)]
    left, sizes = max(budget - len(trials), 0), problem.residual_sizes
    search = methods.guided(
        space, problem.search, problem.seed, left, known, guides, sizes, is_focused, problem.evaluation.warm_start
    )
    return (yield from searched_locally(evaluator, search, list(starts), trials, left))


def _guide(problem: Problem, lead: Lead, trial: Trial) -> Guide:
    """The lead's slopes and noise, as they bear on this problem's residuals in its cube."""
    parameters, objective, x = problem.parameters, problem.objective, problem.parameters.x(trial.values)
    stretch = problem.space.stretch(x)
    of_values = parameters.slopes(x) * stretch
    table = np.pad(lead.slopes, (0, 1), constant_values=np.nan)
    table = table[np.ix_(positions(lead.moments, objective.moments), positions(lead.parameters, parameters.names))]
    table[~objective.needed] = 0.0
    of_moments = np.where(np.isnan(table) @ (of_values != 0), np.nan, np.nan_to_num(table) @ of_values)
    noise = np.diag(np.nan_to_num(pick(lead.moments, lead.noise, objective.moments)))

    def changes(in_values: Array, in_moments: Array) -> Array:
        matrices = None if trial.matrix is None else np.array([trial.matrix] * len(in_moments))
        moved = Stack(trial.values + NUDGE * in_values, trial.matched + NUDGE * in_moments, matrices)
        return (objective.residuals(moved) - objective.residuals(trial)) / NUDGE

    margin = RIVAL_CHI_SQUARED * problem.inflation * problem.weighting.scheme.by_errors
    if trial.status != "ok":
        return Guide(np.full((len(problem.residual_sizes), len(x)), np.nan), margin=margin)
    slopes, radii = (
        changes(of_values.T, of_moments.T).T,
        pick(lead.parameters, lead.reach, problem.space.names) / stretch,
    )
    if not (noise.any() and np.isfinite(radii).any()):
        return Guide(slopes, margin=margin)
    length = float(np.linalg.norm(changes(np.zeros((len(noise), len(trial.values))), noise)))
    return Guide(slopes, length, min(float(np.nanmedian(radii)), 0.1), margin)
