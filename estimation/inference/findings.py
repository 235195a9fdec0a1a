"""An analysis as the named, strict-JSON values of result.json."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from scipy.special import ndtri

from estimation import result_types as types
from estimation.arrays import Array
from estimation.inference.analysis import Analysis
from estimation.inference.informativeness import informativeness
from estimation.problem.covariance import spectrum
from estimation.result_types import Record

KEYS = (
    "standard_errors",
    "worst_case_standard_errors",
    "confidence_level",
    "confidence_intervals",
    "estimate_covariance",
    "correlations",
    "inherited_errors",
    "j_test",
    "moment_fit",
    "sensitivity",
    "elasticities",
    "fixed_sensitivity",
    "fixed_elasticities",
    "informativeness",
    "identification",
    "jacobian",
    "profiles",
    "bootstrap",
    "monte_carlo",
)


def no_findings(stored: Record | None = None) -> Record:
    """Inference's keys of result.json, each null unless it is `stored`."""
    return cast(Record, {key: (stored or {}).get(key) for key in KEYS})


def number(x: float) -> float | None:
    return float(x) + 0.0 if math.isfinite(x) else None


def named(names: Sequence[str], values: Array) -> dict[str, float | None]:
    return dict(zip(names, map(number, values.tolist()), strict=True))


def table(rows: Sequence[str], columns: Sequence[str], values: Array) -> dict[str, dict[str, float | None]]:
    return {row: named(columns, line) for row, line in zip(rows, values, strict=True)}


def intervals(names: Sequence[str], lower: Array, upper: Array) -> dict[str, list[float] | None]:
    ends = np.column_stack([lower, upper])
    return {name: pair.tolist() if np.isfinite(pair).all() else None for name, pair in zip(names, ends, strict=True)}


def critical_value(level: float) -> float:
    return float(ndtri((1 + level) / 2))


def findings(analysis: Analysis, fixed_slopes: dict[str, Array]) -> Record:
    """`fixed_slopes` are the slopes of the targeted moments in each fixed parameter that was moved."""
    test = analysis.j_test
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            **_errors(analysis),
            "j_test": None if test is None else test._asdict(),
            "moment_fit": _moment_fit(analysis),
            **_sensitivity(analysis, fixed_slopes),
            "informativeness": _informativeness(analysis),
            "identification": identification(analysis),
            "jacobian": _jacobian(analysis),
        }


def _errors(analysis: Analysis) -> Record:
    own, inherited, n = analysis.problem.space.names, analysis.inherited.names, analysis.n
    se, worst = analysis.se, analysis.worst_case_se
    known = np.flatnonzero(np.isfinite(se))
    joint = [(own + inherited)[i] for i in known.tolist()]
    found: Record = {
        "estimate_covariance": table(joint, joint, analysis.sandwich[np.ix_(known, known)]) or None,
        "inherited_errors": table(inherited, ("se", "worst_case_se"), np.column_stack([se, worst])[n:]) or None,
    }
    if not analysis.has_errors:
        return found
    level, se = analysis.problem.inference.level, se[:n]
    half = critical_value(level) * se
    return found | {
        "standard_errors": named(own, se),
        "worst_case_standard_errors": named(own, worst[:n]),
        "confidence_level": level,
        "confidence_intervals": intervals(own, analysis.x - half, analysis.x + half),
        "correlations": table(own, own, np.clip(analysis.sandwich[:n, :n] / np.outer(se, se), -1, 1)),
    }


def _moment_fit(analysis: Analysis) -> dict[str, Any]:
    of_targets = np.column_stack([analysis.misfit, *analysis.misfit_errors, analysis.loss_shares])
    others = len(analysis.moment_names) - analysis.m
    columns = np.column_stack([analysis.moment_se, np.pad(of_targets, ((0, others), (0, 0)), constant_values=np.nan)])
    return table(analysis.moment_names, ("se", "misfit", "misfit_se", "worst_case_misfit_se", "loss_share"), columns)


def _sensitivity(analysis: Analysis, fixed_slopes: dict[str, Array]) -> Record:
    problem, linear, x = analysis.problem, analysis.linear, analysis.x[:, None]
    names, targets = problem.space.names, problem.targets
    blank = np.where(linear.unidentified | (linear.unmeasured & ~linear.on_bound), np.nan, 0.0)[:, None]
    found: Record = {
        "sensitivity": table(names, targets.names, linear.sensitivity + blank),
        "elasticities": table(names, targets.names, linear.sensitivity * targets.values / x + blank),
    }
    if fixed := [name for name in problem.parameters.fixed if name in fixed_slopes]:
        response = np.column_stack([analysis.fixed_sensitivity(name, fixed_slopes[name]) for name in fixed]) + blank
        values = np.array([problem.parameters.fixed[name] for name in fixed])
        found["fixed_sensitivity"] = table(names, fixed, response)
        found["fixed_elasticities"] = table(names, fixed, response * values / x)
    return found


def _informativeness(analysis: Analysis) -> dict[str, Any] | None:
    if not (analysis.has_errors and analysis.n):
        return None
    problem = analysis.problem
    used = selected(problem.targets.names, problem.weighting.used)
    blank = 0 * analysis.se[: analysis.n, None]
    V, is_staged = analysis.with_earlier_stages(analysis.V)
    factors = spectrum(V, exact=True) if is_staged else analysis.spectrum
    measures = informativeness(analysis.linear, V, factors, np.diag(analysis.V)[problem.weighting.used])
    return {measure: table(problem.space.names, used, values + blank) for measure, values in measures.items()}


def identification(analysis: Analysis) -> types.Identification:
    linear, names, n = analysis.linear, analysis.problem.space.names, analysis.n
    combinations = []
    for direction in linear.directions.blind.T:
        moved = direction != 0
        combinations.append(
            dict(zip(selected(names, moved), (direction[moved] / direction[moved][0]).tolist(), strict=True))
        )
    return {
        "unidentified": selected(names, linear.unidentified),
        "flat_directions": combinations,
        "on_bound": {
            names[j]: "lower" if linear.binding[j] else "upper" for j in np.flatnonzero(linear.on_bound).tolist()
        },
        "on_constraint": selected(names, linear.space.A[linear.binding[2 * n :]].any(axis=0)),
    }


def _jacobian(analysis: Analysis) -> types.Jacobian:
    names, jacobian = analysis.problem.space.names + analysis.inherited.names, analysis.jacobian
    weighting = analysis.problem.weighting
    scale = np.sqrt(weighting.diagonal[weighting.used])[:, None]
    error, size = (
        np.linalg.norm(a[: analysis.m][weighting.used] * scale, axis=0) for a in (jacobian.errors, jacobian.slopes)
    )
    return {
        "slopes": table(analysis.moment_names, names, jacobian.slopes),
        "steps": named(names, jacobian.steps),
        "relative_errors": named(names, error / size),
        "rough": selected(names, jacobian.rough),
    }


def selected(names: Sequence[str], mask: Any) -> list[str]:
    return [name for name, chosen in zip(names, mask, strict=True) if chosen]
