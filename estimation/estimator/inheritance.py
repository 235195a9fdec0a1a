"""What one stage's errors mean for the next."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from estimation.arrays import Array
from estimation.inference.analysis import Analysis
from estimation.inference.findings import no_findings, table
from estimation.inference.first_order import Inheritance
from estimation.notices import Notice
from estimation.problem.covariance import spectrum
from estimation.problem.problem import Problem
from estimation.result_types import Record

Loadings = dict[str, dict[str, float]]  # d estimate / d target, over the targets of this stage and of earlier ones


@dataclass(frozen=True, eq=False)
class Uncertainty:
    report: Record = field(default_factory=no_findings)  # merged into result.json
    warnings: list[Notice] = field(default_factory=list)
    names: tuple[str, ...] = ()  # the estimates, of this stage and earlier ones, whose errors are known
    covariance: Array | None = None  # of those
    analysis: Analysis | None = None  # None if inference was off or failed, or the stage was loaded
    loadings: Loadings = field(default_factory=dict)

    @classmethod
    def from_result(
        cls, result: Record, earlier: "Uncertainty | None" = None, analysis: Analysis | None = None
    ) -> "Uncertainty":
        """What a later stage needs of a result.json."""
        joint = result.get("estimate_covariance") or {}
        covariance = np.array([[joint[a][b] for b in joint] for a in joint], float) if joint else None
        loadings = _loadings(result, earlier.loadings if earlier else {}, analysis)
        return cls(no_findings(result), [], tuple(joint), covariance, analysis, loadings)

    def passed_on(self, problem: Problem) -> Inheritance:
        """The errors of a later stage's fixed parameters: those that it takes over, and those that it gives an se.

        Where this stage carried the same se of the same parameter, its estimates move with that parameter.
        """
        parameters, joint = problem.parameters, np.zeros((0, 0)) if self.covariance is None else self.covariance
        se, own = np.sqrt(np.diag(joint)), {n: e for n, e in parameters.errors.items() if n in parameters.movable}
        carried = self.report.get("inherited_errors") or {}
        shared = [n for i, n in enumerate(self.names) if n in carried and np.isclose(own.get(n, 0), se[i], atol=0)]
        wanted = {*problem.inherited, *shared} & parameters.movable.keys()
        kept = [i for i, name in enumerate(self.names) if name in wanted and se[i] > 0]
        worst = {name: errors["worst_case_se"] for name, errors in carried.items()}
        worst |= self.report.get("worst_case_standard_errors") or {}
        own = {name: error for name, error in own.items() if name not in shared}
        loadings = [*(self.loadings.get(self.names[i], {}) for i in kept), *({} for _ in own)]
        covariance = linalg.block_diag(joint[np.ix_(kept, kept)], np.diag(np.square(list(own.values()))))
        return Inheritance(
            (*(self.names[i] for i in kept), *own),
            covariance,
            np.array([*(worst.get(self.names[i]) or se[i] for i in kept), *own.values()], float),
            _with_targets(problem, loadings, covariance),
        )


def _loadings(result: Record, earlier: Loadings, analysis: Analysis | None) -> Loadings:
    """A stored result has only its sensitivities, which are not its errors' loadings where it is on a limit."""
    own, by_fixed = result.get("sensitivity") or {}, result.get("fixed_sensitivity") or {}
    if analysis is not None:
        L, names = (analysis.H @ analysis.L)[: analysis.k], analysis.names
        own = table(names, analysis.problem.targets.names, L[:, : analysis.m])
        by_fixed = table(names, analysis.inherited.names, L[:, len(analysis.gaps) :])
    elif (limits := result.get("identification")) and (limits["on_bound"] or limits["on_constraint"]):
        return {}
    found = dict(earlier)
    for name, row in own.items():
        found[name] = {target: slope for target, slope in row.items() if slope}
        for fixed, slope in by_fixed.get(name, {}).items():
            for target, inner in earlier.get(fixed, {}).items():
                found[name][target] = found[name].get(target, 0.0) + (slope or 0.0) * inner
    return found


def _with_targets(problem: Problem, loadings: list[dict[str, float]], covariance: Array) -> Array | None:
    """The covariance of the problem's targets with earlier estimates that have these loadings and this covariance."""
    if (joint := problem.joint) is None or not any(loadings):
        return None
    m = len(problem.targets.names)
    L = np.array([[row.get(name, 0.0) * (name in joint.earlier) for name in joint.names] for row in loadings])
    cross = joint.matrix[:m] @ L.T
    if not cross.any():
        return cross
    # Sensitivities are not quite the errors' own loadings, which must not push a correlation past one.
    correlations = spectrum(joint.matrix[:m, :m]).inverse_root @ cross @ spectrum(covariance, exact=True).inverse_root.T
    return cross / max(1.0, float(np.linalg.norm(correlations, 2)))
