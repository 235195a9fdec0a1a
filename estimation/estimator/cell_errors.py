"""Standard errors and J for a variant of a run, in each stage that it changes."""

from collections.abc import Sequence

import numpy as np

from estimation import result_types as types
from estimation.errors import InputError, RunError
from estimation.estimator.evaluator import Evaluator, TaskLog
from estimation.estimator.fit import Fit
from estimation.estimator.inheritance import Uncertainty
from estimation.estimator.stages import Stage
from estimation.estimator.uncertainty import errors_alone
from estimation.execution.tasks import Task
from estimation.inference.analysis import Analysis
from estimation.inference.findings import findings, named
from estimation.notices import Kind, Notice
from estimation.problem.problem import FinishedStage


def analyses(stages: Sequence[Stage], fits: Sequence[Fit], log: TaskLog) -> Task[list[Analysis] | None]:
    """Of each stage's fit, with the errors of those before it. None, with a warning, if one cannot be had."""
    first, found = stages[0].problem.earlier, list[Analysis]()
    earlier = Uncertainty.from_result(first.result) if isinstance(first, FinishedStage) else Uncertainty()
    is_baseline = True
    for stage, fit in zip(stages, fits, strict=True):
        analysis = stage.uncertainty.analysis
        if not (is_baseline := is_baseline and fit is stage.fit and analysis is not None):
            notices = list[Notice]()
            try:
                analysis = yield from errors_alone(
                    Evaluator(fit.problem, log), fit, earlier.passed_on(fit.problem), notices
                )
            except (RunError, InputError, np.linalg.LinAlgError, ArithmeticError) as error:
                log.warn(Kind.MISSING(f"There are no standard errors. {error}"))
                return None
            for notice in notices:
                log.warn(notice)
        assert analysis is not None
        found.append(analysis)
        if is_baseline:
            earlier = stage.uncertainty
        elif stage is not stages[-1]:
            rows = analysis.jacobian.slopes[: len(analysis.objective.moments), analysis.n :]
            report = findings(analysis, dict(zip(analysis.inherited.names, rows.T, strict=True)))
            earlier = Uncertainty.from_result(report, earlier, analysis)
    return found


def errors_of(found: Sequence[Analysis] | None) -> tuple[types.Numbers, types.JTest | None]:
    """The errors of every stage's estimates, the last stage's first, and the last stage's J test."""
    errors: types.Numbers = {}
    for analysis in reversed(found or ()):
        errors |= {
            name: se for name, se in named(analysis.names, analysis.se[: analysis.k]).items() if name not in errors
        }
    test = found[-1].j_test if found else None
    return errors, None if test is None else types.JTest(statistic=test.statistic, dof=test.dof, p_value=test.p_value)
