"""An analysis as the named, strict-JSON values of result.json."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from estimation import result_types as types
from estimation.arrays import Array
from estimation.inference.analysis import Analysis
from estimation.inference.informativeness import informativeness
from estimation.inference.linearisation import carried
from estimation.inference.worst_case import worst_case_findings
from estimation.result_types import Record

KEYS = (
    "standard_errors",
    "uncorrected_standard_errors",
    "worst_case_standard_errors",
    "confidence_level",
    "confidence_intervals",
    "confidence_sets",
    "interval_methods",
    "interval_note",
    "degrees_of_freedom",
    "covariance_dof",
    "simulation_ratio",
    "estimate_covariance",
    "correlations",
    "inherited_errors",
    "j_test",
    "worst_case_j_test",
    "efficient_selection",
    "tests",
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


def findings(analysis: Analysis, fixed_slopes: dict[str, Array]) -> Record:
    """`fixed_slopes` are the slopes of the objective's moments in each fixed parameter that was moved."""
    test = analysis.j_test
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            **_errors(analysis),
            "j_test": None if test is None else test._asdict(),
            **worst_case_findings(analysis),
            "moment_fit": _moment_fit(analysis),
            **_sensitivity(analysis, fixed_slopes),
            "informativeness": _informativeness(analysis),
            "identification": identification(analysis),
            "jacobian": _jacobian(analysis),
        }


def _errors(analysis: Analysis) -> Record:
    own, inherited, n = analysis.names, analysis.inherited.names, analysis.k
    se, worst = analysis.se, analysis.worst_case_se
    known = np.flatnonzero(np.isfinite(se))
    joint = [(own + inherited)[i] for i in known.tolist()]
    found: Record = {
        "estimate_covariance": table(joint, joint, analysis.joint[np.ix_(known, known)]) or None,
        "inherited_errors": table(inherited, ("se", "worst_case_se"), np.column_stack([se, worst])[n:]) or None,
    }
    if not analysis.has_errors:
        return found
    level, se = analysis.problem.inference.level, se[:n]
    return found | {
        "standard_errors": named(own, se),
        "uncorrected_standard_errors": named(own, analysis.uncorrected_se[:n]),
        "worst_case_standard_errors": named(own, worst[:n]),
        "confidence_level": level,
        "confidence_intervals": intervals(own, *analysis.wald_intervals.T),
        "degrees_of_freedom": named(own, analysis.dof),
        "covariance_dof": number(analysis.covariance_dof),
        "simulation_ratio": number(np.divide(1, analysis.inflation - 1))
        if analysis.is_measured
        else analysis.problem.simulation_ratio,
        "correlations": table(own, own, np.clip(analysis.joint[:n, :n] / np.outer(se, se), -1, 1)),
    }


def _moment_fit(analysis: Analysis) -> dict[str, Any]:
    of_targets = np.column_stack([analysis.gaps[: analysis.m], *analysis.misfit_errors, analysis.loss_shares])
    others = len(analysis.moment_names) - analysis.m
    columns = np.column_stack([analysis.moment_se, np.pad(of_targets, ((0, others), (0, 0)), constant_values=np.nan)])
    return table(analysis.moment_names, ("se", "misfit", "misfit_se", "worst_case_misfit_se", "loss_share"), columns)


def _sensitivity(analysis: Analysis, fixed_slopes: dict[str, Array]) -> Record:
    problem, linear, x = analysis.problem, analysis.linear, analysis.estimates[:, None]
    names, targets = analysis.names, problem.targets
    unmeasured = analysis.in_estimates(np.where(linear.unmeasured & ~linear.on_bound, np.nan, 0.0))
    blank = np.where(analysis.unidentified, np.nan, unmeasured)[:, None]
    sensitivity = analysis.in_estimates(analysis.to_targets(linear)[:, : analysis.m])
    found: Record = {
        "sensitivity": table(names, targets.names, sensitivity + blank),
        "elasticities": table(names, targets.names, sensitivity * targets.values / x + blank),
    }
    if fixed := [name for name in problem.parameters.fixed if name in fixed_slopes]:
        response = np.column_stack([analysis.fixed_sensitivity(name, fixed_slopes[name]) for name in fixed]) + blank
        values = np.array([problem.parameters.fixed[name] for name in fixed])
        found["fixed_sensitivity"] = table(names, fixed, response)
        found["fixed_elasticities"] = table(names, fixed, response * values / x)
    return found


def _informativeness(analysis: Analysis) -> dict[str, Any] | None:
    linear, targeted = analysis.loose, analysis.objective.targeted_names
    if not (analysis.has_errors and analysis.n and targeted):
        return None
    blank, H = 0 * analysis.se[: analysis.k, None], analysis.H[: analysis.k, : analysis.n]
    own = np.diag(analysis.over_rows(analysis.V, analysis.inflation))[linear.counted]
    measures = informativeness(linear, H, *analysis.with_earlier_stages(analysis.V, linear.counted), own)
    return {name: table(analysis.names, targeted, each[:, : len(targeted)] + blank) for name, each in measures.items()}


def identification(analysis: Analysis) -> types.Identification:
    linear, names, problem = analysis.linear, analysis.names, analysis.problem
    combinations = []
    for direction in carried(analysis.H[: analysis.k], analysis.blind).T:
        moved = direction != 0
        sizes = (direction[moved] / direction[moved][0]).tolist()
        combinations.append(dict(zip(selected(names, moved), sizes, strict=True)))
    written = linear.binding.copy()  # the user's constraints, and not the bounds of parameters that follow from others
    written[2 * analysis.n :] &= np.array([bound is None for bound in problem.parameters.kept.bounds], bool)
    limited = selected(problem.space.names, problem.space.normals(written).any(axis=0))
    limited += [name for name in selected(names, analysis.pinned) if name not in (*limited, *analysis.on_bound)]
    return {
        "unidentified": selected(names, analysis.unidentified),
        "flat_directions": combinations,
        "on_bound": analysis.on_bound,
        "on_constraint": limited,
    }


def _jacobian(analysis: Analysis) -> types.Jacobian:
    """In the estimates that have a coordinate. Those that an equality ties to them move along."""
    problem, jacobian, n = analysis.problem, analysis.jacobian, analysis.n
    names, weighting = problem.space.names + analysis.inherited.names, problem.weighting
    scale = np.sqrt(weighting.diagonal[weighting.used])[:, None]
    error, size = (
        np.linalg.norm(a[: analysis.m][weighting.used] * scale, axis=0) for a in (jacobian.errors, jacobian.slopes)
    )
    slopes, steps = jacobian.slopes.copy(), jacobian.steps.copy()
    H = problem.parameters.slopes(analysis.x)[problem.parameters.columns(problem.space.names)]
    if len(bent := np.flatnonzero((np.eye(n) != H).any(axis=0))):  # a covariance's coordinates are not its entries
        slopes[:, bent] = np.linalg.solve(H[np.ix_(bent, bent)].T, slopes[:, bent].T).T
        steps[bent] *= np.abs(H[bent, bent])
    return {
        "slopes": table(analysis.moment_names, names, slopes),
        "steps": named(names, steps),
        "relative_errors": named(names, error / size if weighting.used.any() else jacobian.relative_errors),
        "rough": selected(names, jacobian.rough),
    }


def selected(names: Sequence[str], mask: Any) -> list[str]:
    return [name for name, chosen in zip(names, mask, strict=True) if chosen]
