"""Why a statistic is null, and what the others assume, as sentences for the user."""

from collections.abc import Iterator

import numpy as np

from estimation.inference.analysis import Analysis
from estimation.inference.findings import critical_value, identification, selected
from estimation.notices import Kind, Notice, listed
from estimation.problem.covariance import dependences
from estimation.problem.weighting import STEPWISE

SHORTFALL = 0.95  # the slopes may promise to shorten the residuals to this share, and no further
DOUBTFUL_SLOPES = 0.15  # the relative error of a standard error that is worth a warning


def caveats(analysis: Analysis) -> list[Notice]:
    return [
        *_shortfall(analysis),
        *_identification(analysis),
        *_errors(analysis),
        *_slopes(analysis),
        *_stages(analysis),
    ]


def _shortfall(analysis: Analysis) -> Iterator[Notice]:
    """The slopes were measured apart from the search and at each parameter's own size, so they can check its end."""
    linear, weighting = analysis.linear, analysis.problem.weighting
    if not (analysis.n and weighting.used.any()):
        return
    step, se, names = linear.step(analysis.misfit), analysis.se[: analysis.n], analysis.problem.space.names
    now, then = (np.linalg.norm(weighting.residuals(analysis.misfit + change)) for change in (0, linear.G @ step))
    # Slopes that vanish at a minimum promise any gain at all, but only from a step that leaves the box.
    if np.any(np.abs(step) > analysis.problem.space.upper - analysis.problem.space.lower):
        return
    if short := selected(names, np.abs(step) > np.where(se > 0, se, np.inf)):
        how = "more than a standard error away"
    elif not linear.jacobian.rough.any() and then < SHORTFALL * now:
        short, how = selected(names, np.abs(step) > linear.jacobian.steps), "some way off"
    if short:
        yield (
            Kind.DOUBTFUL_MINIMUM(
                f"By the slopes at the estimate, the loss is lowest {how} in {listed(short)}. "
                "The search may have stopped short or at a region where the model fails; the errors assume a minimum."
            )
        )


def _identification(analysis: Analysis) -> Iterator[Notice]:
    found = identification(analysis)
    if alone := [next(iter(direction)) for direction in found["flat_directions"] if len(direction) == 1]:
        yield (
            Kind.UNIDENTIFIED(
                f"Not identified: no targeted moment measurably responds to {listed(alone)}. The estimate is arbitrary "
                "and has no standard error. Fix its value, or add a target that depends on it."
            )
        )
    for direction in found["flat_directions"]:
        if len(direction) > 1:
            moves = ", ".join(f"'{name}' by {size:+.3g}" for name, size in direction.items())
            yield (
                Kind.UNIDENTIFIED(
                    f"Not identified separately: the targeted moments do not measurably change on moving {moves}. "
                    "These estimates have no standard errors. Fix one of them, or add a target that tells them apart."
                )
            )
    for name, side in found["on_bound"].items():
        yield (
            Kind.ON_LIMIT(
                f"'{name}' is on its {side} bound, so it has no standard error, and the other errors and the J test "
                "take it as fixed there. Widen the bound, unless theory sets it."
            )
        )
    if found["on_constraint"]:
        yield (
            Kind.ON_LIMIT(
                f"The estimate is on a constraint on {listed(found['on_constraint'])}. The errors and the J test take "
                "that constraint as an equality."
            )
        )
    unmeasured = selected(analysis.problem.space.names, analysis.linear.unmeasured)
    if unmeasured := [name for name in unmeasured if name not in found["on_bound"]]:
        yield (
            Kind.MISSING(
                f"No slope could be measured for {listed(unmeasured)}: on both sides of the estimate the model fails, "
                "or a limit is in the way. It has no standard error, and the other errors take it as fixed."
            )
        )


def _errors(analysis: Analysis) -> Iterator[Notice]:
    problem, n = analysis.problem, analysis.n
    space, used = problem.space, problem.weighting.used
    if not used.any():
        return
    if not analysis.has_errors:
        lacking = selected(problem.targets.names, used & np.isnan(np.diag(analysis.V)))
        which = "The targets have" if len(lacking) == used.sum() else f"The targets {listed(lacking)} have"
        yield Kind.MISSING(f"{which} no se or covariance, so there are no standard errors and no J test.")
        return
    if analysis.covariance is None and used.sum() > 1:
        yield (
            Kind.ASSUMPTION(
                "No covariance was given, so the standard errors and the J test assume that the targets are "
                "independent. The worst-case standard errors hold for any correlations."
            )
        )
    if analysis.j_test is None:
        yield Kind.MISSING("There is no J test: there are no more independent targets than estimated parameters.")
    elif analysis.covariance is not None and problem.weighting.kind not in ("optimal", *STEPWISE):  # those say it
        yield from map(Kind.ASSUMPTION, dependences(analysis.spectrum, selected(problem.targets.names, used)))
    se = analysis.se[:n]
    if vague := selected(space.names, critical_value(problem.inference.level) * se > space.upper - space.lower):
        yield (
            Kind.IMPRECISE(
                f"The targets say little about {listed(vague)}: the confidence interval reaches past both bounds, "
                "wherever the estimate lies. `inference: {profiles: true}` shows how flat the loss is."
            )
        )
    if doubtful := selected(analysis.moment_names, np.isnan(analysis.moment_se) & np.isfinite(analysis.moments)):
        yield (
            Kind.MISSING(
                f"The untargeted moments {listed(doubtful)} have no standard error: their slopes are mostly noise, or "
                "they depend on parameters that are not identified."
            )
        )


def _slopes(analysis: Analysis) -> Iterator[Notice]:
    problem, doubt = analysis.problem, analysis.slope_doubt
    if doubtful := selected(problem.space.names, doubt > DOUBTFUL_SLOPES):
        yield (
            Kind.IMPRECISE(
                "The moments are rough near the estimate, so the standard errors and sensitivities of "
                f"{listed(doubtful)} are themselves uncertain, by up to {doubt.max():.0%}. Simulate more, or tighten "
                "the model's tolerances."
            )
        )
    rough = analysis.jacobian.rough & (analysis.jacobian.relative_errors > 1e-3)
    if analysis.has_errors and rough.any() and problem.simulation_ratio is None:
        yield (
            Kind.ASSUMPTION(
                "The moments are not smooth, as if simulated, but no simulation_ratio is set. If they are simulated, "
                "the standard errors leave out the simulation's own noise."
            )
        )


def _stages(analysis: Analysis) -> Iterator[Notice]:
    measured = selected(analysis.inherited.names, np.isfinite(analysis.jacobian.steps[analysis.n :]))
    if left_out := [name for name in analysis.problem.inherited if name not in measured]:
        yield (
            Kind.ASSUMPTION(
                f"The uncertainty of the earlier stage's {listed(left_out)} is not carried into these errors: that "
                "stage gave no standard error, or this model fails when the value is moved."
            )
        )
    if limiting := [name for name in measured if analysis.forced_move(name).any()]:
        yield (
            Kind.ASSUMPTION(
                f"The estimate is on a constraint that the earlier stage's {listed(limiting)} sets. The errors take "
                "that limit as known; `inference: {bootstrap: 200}` lets it move."
            )
        )
    if measured and analysis.has_errors:
        yield (
            Kind.ASSUMPTION(
                "The errors include the uncertainty of the earlier stage, and assume that its data are independent of "
                "these targets. The worst-case standard errors do not assume that."
            )
        )
