"""A stage's work as the contents of result.json."""

from collections.abc import Sequence

import numpy as np

from estimation import result_types as types
from estimation.arrays import Array, named
from estimation.estimator.conditions import first_penalty
from estimation.estimator.fit import Fit
from estimation.estimator.rivals import rival_notice
from estimation.estimator.stages import Stage
from estimation.estimator.trials import Trial, losses_of, stacked
from estimation.estimator.unmet import unmet_targets
from estimation.notices import Kind, Notice, texts
from estimation.problem.loss_formula import loss_formula
from estimation.problem.objective import Objective
from estimation.problem.problem import FinishedStage, Problem
from estimation.problem.weighting import standard_errors
from estimation.record.files import FORMAT
from estimation.record.frozen import plain
from estimation.report.text import counted
from estimation.workflows.naming import naming

FEWEST_TO_LOCATE = 5  # failures of one kind, before the summary says where they lie


def stage_result(stage: Stage, status: types.Status | None = None, reason: str = "") -> types.Record:
    """`status` and `reason` are given for a run that did not finish, which reports the best point that it reached."""
    problem, log, found = (stage.fit.problem if stage.fit else stage.problem), stage.log, stage.fit
    trials = list(log.trials.values())
    objective, analysis = problem.objective, stage.uncertainty.analysis
    covariance = problem.covariance if analysis is None else analysis.covariance  # a function's value at the estimate
    has_no_solution = status == "failed" and objective.conditions.any()
    best = found.best if found else None if has_no_solution else best_of(problem, trials)
    warnings = notices(stage, status, reason)
    if found is not None and status is None:
        status, reason = "converged" if found.outcome.converged else "budget", found.outcome.reason
    regions = failure_regions(problem, trials)
    warnings += [_describe_failures(kind, region) for kind, region in regions.items() if kind != "infeasible"]
    fixed, parameters = problem.parameters.fixed, problem.parameters
    errors = standard_errors(problem.targets, covariance)
    gaps = np.full(len(objective.conditions), np.nan) if best is None else objective.gaps(best)
    return {
        "format": FORMAT,
        "name": problem.name,
        "status": status or "failed",
        "reason": reason,
        "provisional": False,
        "ended_by": log.ended_by,
        "loss": None if best is None else float(objective.loss(best)),
        "labels": labels(problem),
        "warnings": texts(warnings),
        "estimates": {} if best is None else parameters.estimates(best.values),
        "bounds": {name: [entry.lower, entry.upper] for name, entry in parameters.free.items()},
        "log_scale": [name for name, entry in parameters.free.items() if entry.log],
        "fixed": {name: value for name, value in fixed.items() if name not in problem.inherited},
        "inherited": {name: fixed[name] for name in problem.inherited},
        "moments": {} if best is None else named(best.names, best.moments),
        "targets": named(problem.targets.names, problem.targets.values),
        "untargeted": [] if best is None else untargeted(problem, best),
        "target_standard_errors": named(problem.targets.names, errors) if np.isfinite(errors).any() else None,
        **naming(problem),
        "weighting": problem.weighting.kind,
        "loss_formula": loss_formula(problem.targets, problem.weighting.kind, problem.covariance is not None),
        "evaluations": len(log.statuses),
        "rounds": log.rounds,
        "failures": log.failures,
        "failure_regions": regions,
        "minima": minima(found) if found else [],
        **stage.uncertainty.report,
        **stage.counterfactuals,
        "blocks": {block.name: block.described() for block in parameters.blocks},
        "conditions": _conditions(objective, gaps, found),
        "priors": _priors(objective, gaps),
        "coarse": _coarse(stage),
    }


def notices(stage: Stage, status: types.Status | None = None, reason: str = "") -> list[Notice]:
    """On the search, and from the log."""
    found, analysis = stage.fit, stage.uncertainty.analysis
    if found is None or status is not None:
        return [*[Kind.UNFINISHED(reason)] * bool(reason), *stage.log.warnings]
    outcome, problem = found.outcome, found.problem
    covariance, inflation = (problem.covariance, problem.inflation) if analysis is None else analysis.of_targets
    doubts = map(Kind.DOUBTFUL_MINIMUM, outcome.doubts) if outcome.converged else [Kind.UNFINISHED(outcome.reason)]
    unmet, rival = unmet_targets(found, covariance), rival_notice(found, covariance, inflation)
    return [*doubts, *unmet, *rival, *stage.log.warnings]


def _coarse(stage: Stage) -> types.Coarse | None:
    if (coarse := stage.coarse) is None or stage.fit is None:
        return None
    own = {setup.key for setup in (*coarse.problem.setups, *coarse.problem.searched.setups)}
    return {
        "options": plain(stage.problem.search.coarse),
        "evaluations": sum(key[0] in own for key in stage.log.statuses),
        "loss": coarse.loss,
        "estimates": coarse.estimates,
        "changes": {name: value - coarse.estimates[name] for name, value in stage.fit.estimates.items()},
    }


def _conditions(objective: Objective, gaps: Array, found: Fit | None) -> dict[str, types.Condition]:
    """Of a chain of inequalities, the link with least room."""
    binds = objective.equalities if found is None or found.binding is None else found.binding
    rows = np.flatnonzero(objective.conditions).tolist()
    names = [objective.written[i].text.removeprefix("the ") for i in rows]
    tightest = {
        name: i for i, name in sorted(zip(rows, names, strict=True), key=lambda pair: (binds[pair[0]], gaps[pair[0]]))
    }
    targets, prices = (
        dict(enumerate(objective.targets.names)),
        dict(enumerate(objective.equilibrium, objective.m + len(objective.prior_sd))),
    )
    return {
        name: {
            "gap": float(gaps[i := tightest[name]]),
            "binds": bool(binds[i]),
            "target": targets.get(i),
            "price": prices.get(i),
        }
        for name in names
    }


def _priors(objective: Objective, gaps: Array) -> dict[str, types.Prior]:
    priors = {name: entry.prior for name, entry in objective.parameters.free.items() if entry.prior is not None}
    return {
        name: {"mean": mean, "sd": sd, "loss": objective.inflation * (gap / sd) ** 2}
        for (name, (mean, sd)), gap in zip(priors.items(), gaps[objective.priors].tolist(), strict=True)
    }


def labels(problem: Problem) -> list[str]:
    """The labels of every stage, since they all qualify the last one's results."""
    first = problem.stages[0].earlier
    earliest = first.result.get("labels", []) if isinstance(first, FinishedStage) else []
    before = [f"{stage.name} (an earlier stage): {label}" for stage in problem.stages[:-1] for label in stage.labels]
    return list(dict.fromkeys([*problem.labels, *before, *earliest]))


def best_of(problem: Problem, trials: Sequence[Trial]) -> Trial | None:
    """With conditions, a point that misses them is put back by the penalty that a search would use."""
    if trials and problem.objective.conditions.any() and problem.space.n:
        problem = problem.penalised(first_penalty(problem, stacked(trials[:200])))
    losses = losses_of(problem.objective.merit, trials)
    usable = np.isfinite(losses) & np.array([trial.status == "ok" for trial in trials], bool)
    return trials[int(np.where(usable, losses, np.inf).argmin())] if usable.any() else None


def untargeted(problem: Problem, best: Trial) -> list[str]:
    used = set(problem.objective.targeted_names)
    return [name for name in best.names if name not in used]


def minima(found: Fit) -> list[types.Minimum]:
    parameters = found.problem.parameters
    return [
        {
            "loss": minimum.loss,
            "starts": minimum.starts,
            "estimates": parameters.estimates(trial.values),
        }
        for minimum, trial in zip(found.outcome.minima, found.minima, strict=True)
    ]


def failure_regions(problem: Problem, trials: Sequence[Trial]) -> dict[str, types.FailureRegion]:
    """For each kind of failure: how many, one message, and the ranges of parameters that hold them all."""
    regions: dict[str, types.FailureRegion] = {}
    for kind in dict.fromkeys(trial.status for trial in trials if trial.status != "ok"):
        failed = [trial for trial in trials if trial.status == kind]
        regions[kind] = {"points": len(failed), "example": failed[0].message, "where": _where(problem, trials, kind)}
    return regions


def _where(problem: Problem, trials: Sequence[Trial], kind: str) -> dict[str, list[float]]:
    """Up to three ranges, each of which rules out a good part of the successes that the others leave."""
    values = np.array([trial.values for trial in trials])
    x, u = (
        values[:, problem.parameters.columns(problem.space.names)],
        problem.space.to_unit(problem.parameters.x(values)),
    )
    failed = x[[trial.status == kind for trial in trials]]
    successes = x[[trial.status == "ok" for trial in trials]]
    ranges: dict[str, list[float]] = {}
    if len(failed) < FEWEST_TO_LOCATE or not x.shape[1]:
        return ranges
    low, high = failed.min(axis=0), failed.max(axis=0)
    shares = np.ptp(u[[trial.status == kind for trial in trials]], axis=0)
    for _ in range(3):
        outside = ((successes < low) | (successes > high)) & (shares < 0.8)
        i = int(outside.sum(axis=0).argmax())
        if outside[:, i].sum() <= 0.2 * len(successes):
            break
        ranges[problem.space.names[i]] = [float(low[i]), float(high[i])]
        successes = successes[~outside[:, i]]
    return ranges


def _describe_failures(kind: str, region: types.FailureRegion) -> Notice:
    what = {"error": "raised an error", "timeout": "ran out of time", "crashed": "crashed"}[kind]
    lines = region["example"].strip().splitlines() or [""]
    example = lines[-1] if lines[0].startswith("Traceback") else lines[0].removesuffix(" It was at:")
    points = counted(region["points"], "point")
    return Kind.MODEL_FAILED(f"The model {what} at {points}, which the search left out. For example: {example[:200]}")
