"""Why a statistic is null, and what the others assume, as sentences for the user."""

from collections.abc import Container, Iterator

import numpy as np

from estimation.inference.analysis import SIZE, Analysis
from estimation.inference.findings import identification, selected
from estimation.inference.finite_sample import MANY
from estimation.inference.simulation import MATERIAL
from estimation.notices import Kind, Notice, listed
from estimation.problem.covariance import dependences
from estimation.problem.weighting import SCHEMES
from estimation.result_types import Record

SHORTFALL = 0.95  # the slopes may promise to shorten the residuals to this share, and no further
FEW, SEVERAL = 5, 15  # J's degrees of freedom at which weights may bias: given few observations, or not knowing
FEWEST_DOF = 20  # of a covariance, for its correction to be trusted
DOUBTFUL_SLOPES = 0.15  # the relative error of a standard error that is worth a warning


def caveats(analysis: Analysis, found: Record) -> list[Notice]:
    """`found` are its findings."""
    return [
        *_rejection(analysis, found),
        *_weights(analysis),
        *_simulation(analysis),
        *_shortfall(analysis),
        *_identification(analysis),
        *_errors(analysis, found.get("confidence_sets") or {}),
        *_slopes(analysis),
        *_stages(analysis),
    ]


def _rejection(analysis: Analysis, found: Record) -> Iterator[Notice]:
    if not analysis.is_rejected or (test := analysis.j_test) is None:
        return
    chance = "p < 0.0001" if test.p_value < 1e-4 else f"p = {test.p_value:.2g}"
    worst = found.get("worst_case_j_test")
    unless = ", if the targets are independent" if worst and worst["p_value"] >= SIZE else ""
    is_continuous = analysis.problem.weighting.is_continuous
    yield Kind.REJECTED(
        f"The J test rejects the model (J = {test.statistic:,.4g} on {test.dof}, {chance}){unless}. So the estimate is "
        "the best fit under these weights, and its errors "
        f"{'do not allow for the misfit' if is_continuous else 'say nothing of how other weights would move it'}."
    )


def _weights(analysis: Analysis) -> Iterator[Notice]:
    """Weights that come from the same sample as the targets favour those that fell low (Altonji and Segal, 1996)."""
    problem, nu = analysis.problem, analysis.covariance_dof
    if nu < FEWEST_DOF and analysis.has_errors:
        yield Kind.UNDERSTATED(
            f"The covariance has only {nu:.0f} degrees of freedom, as from few clusters or a short and persistent "
            "series. The intervals allow for that if the data are normal, and otherwise tend to be too short."
        )
    if not (test := analysis.j_test) or not problem.weighting.scheme.is_efficient or analysis.covariance is None:
        return
    cure = "Compare with `weighting: diagonal`, or target fewer moments"
    opening = (
        f"Optimal weights on {len(analysis.objective.targeted_names)} targets can bias the estimates by several errors"
    )
    if nu < np.inf and test.dof >= FEW and test.dof**2 / nu > MANY:
        yield Kind.UNDERSTATED(f"{opening}, as the covariance has only {nu:,.0f} degrees of freedom. {cure}.")
    elif (
        problem.covariance_dof is None and analysis.of_rows is None and test.dof >= SEVERAL and not analysis.is_diagonal
    ):
        yield Kind.UNDERSTATED(
            f"{opening} if their covariance is an estimate. {cure}, and give its `covariance_dof` (.inf if it is "
            "known)."
        )


def _simulation(analysis: Analysis) -> Iterator[Notice]:
    stated, noise = analysis.problem.simulation_ratio, analysis.noise
    if not analysis.has_errors:
        return
    if noise is None:
        is_rough = (analysis.jacobian.rough & (analysis.jacobian.relative_errors > 1e-3)).any()
        if is_rough and stated is None:
            yield Kind.UNDERSTATED(
                "The moments are not smooth, as if simulated, but no other seed moved them and no simulation_ratio is "
                "set. If they are simulated, the errors leave out that noise: draw the shocks from the `seed` argument."
            )
        return
    share = analysis.measured
    found = (
        f"{len(noise.seeds)} seeds put it at about {1 / share.value:.2g}" if share.value else "the seed moves no target"
    )
    if stated is not None and analysis.is_measured:
        yield Kind.UNDERSTATED(f"simulation_ratio is {stated:g}, but {found}. The errors use the measured noise.")
    elif stated is not None and share.is_below(1 / stated):
        yield Kind.ASSUMPTION(
            f"simulation_ratio is {stated:g}, but {found}, so the errors may be too large. Leave it out, unless some "
            "draws do not come from the seed."
        )
    elif stated is None and analysis.of_rows is not None and analysis.inflation > MATERIAL:
        yield Kind.ASSUMPTION(
            "The errors add the simulation's noise to the covariance of the Rows. If each row has draws of its own, "
            "that counts it twice: set `inference: {seeds: 0}`."
        )


def _shortfall(analysis: Analysis) -> Iterator[Notice]:
    """The slopes were measured apart from the search and at each parameter's own size, so they can check its end."""
    linear, weighting, space = analysis.linear, analysis.linear.weighting, analysis.problem.space
    if not (analysis.n and weighting.used.any()) or weighting.is_continuous:  # whose minimum is not that of one W
        return
    step, se = linear.step(analysis.gaps), analysis.se[: analysis.k]
    now, then = (np.linalg.norm(weighting.residuals(analysis.gaps + change)) for change in (0, linear.G @ step))
    # Slopes that vanish at a minimum promise any gain at all, but only from a step that leaves the box.
    if np.any(np.abs(step) > space.upper - space.lower):
        return
    if short := selected(analysis.names, np.abs(analysis.in_estimates(step)) > np.where(se > 0, se, np.inf)):
        how = "more than a standard error away"
    elif not linear.jacobian.rough.any() and then < SHORTFALL * now:
        short, how = selected(space.names, np.abs(step) > linear.jacobian.steps), "some way off"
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
                f"Not identified: no targeted moment measurably responds to {listed(alone)}, whose estimate is "
                "arbitrary and has no standard error. Fix its value, or add a target that depends on it."
            )
        )
    for direction in found["flat_directions"]:
        if len(direction) > 1:
            moves = ", ".join(f"'{name}' by {size:+.3g}" for name, size in direction.items())
            yield (
                Kind.UNIDENTIFIED(
                    f"Not identified separately: the targeted moments do not measurably change on moving {moves}, "
                    "so these have no standard errors. Fix one of them, or add a target that tells them apart."
                )
            )
    for name, side in found["on_bound"].items():
        if np.isinf(getattr(analysis.problem.parameters.free[name], side)):
            yield Kind.ON_LIMIT(
                f"'{name}' runs off towards infinity, and was stopped a million times its start's size out, with no "
                "standard error. Give it a bound, or a start nearer to where it should be."
            )
            continue
        has_error = np.isfinite(analysis.se[analysis.names.index(name)]) or not analysis.has_errors
        effect = "" if has_error else ", where it has no standard error and the other errors take it as fixed"
        yield Kind.ON_LIMIT(f"'{name}' is on its {side} bound{effect}. Widen the bound, unless theory sets it.")
    if found["on_constraint"]:
        is_held = analysis.loose.binding[2 * analysis.n :].any() or analysis.pinned.any()
        yield Kind.ON_LIMIT(f"The estimate is on a constraint on {listed(found['on_constraint'])}. {_binding(is_held)}")
    objective = analysis.objective
    for i in np.flatnonzero(analysis.holds & ~objective.equalities).tolist():
        yield Kind.ON_LIMIT(f"The {objective.written[i].text} binds. {_binding(analysis.loose.holds[i])}")
    unmeasured = selected(analysis.problem.space.names, analysis.linear.unmeasured)
    if unmeasured := [name for name in unmeasured if name not in found["on_bound"]]:
        yield (
            Kind.MISSING(
                f"No slope could be measured for {listed(unmeasured)}: on both sides of the estimate the model fails, "
                "or a limit is in the way. It has no standard error, and the other errors take it as fixed."
            )
        )


def _binding(is_held: bool | np.bool_) -> str:
    if is_held:
        return "The errors and the J test take it as an equality."
    return "The J test takes it as an equality, and the errors allow that another sample might leave it."


def _errors(analysis: Analysis, walked: Container[str]) -> Iterator[Notice]:
    problem = analysis.problem
    used, objective = problem.objective.targeted, problem.objective
    if not used.any():
        return
    if (rows := np.flatnonzero(analysis.holds[objective.m :]) + objective.m).size:
        which = objective.written[rows[0]].text + " and the like" * (len(rows) > 1)
        if problem.simulation_ratio is not None and analysis.of_rows is None and analysis.noise is None:
            yield Kind.ASSUMPTION(
                f"The errors take {which} as free of noise, since no other seed moved it. If its moment is simulated, "
                "they are too small."
            )
        has_noise = analysis.inputs.largest_se[rows].any()
        if has_noise and (problem.inference.bootstrap or problem.inference.monte_carlo):
            yield Kind.ASSUMPTION(f"The draws leave out the noise of {which}, which the standard errors include.")
    if objective.priors.any() and problem.weighting.kind in SCHEMES and not problem.weighting.scheme.by_errors:
        yield Kind.ASSUMPTION(
            f"Under {problem.weighting.kind} weighting the loss is not in units of the targets' errors, so how much "
            "the priors count is arbitrary. Choose diagonal or optimal weighting."
        )
    if not analysis.has_errors:
        lacking = selected(problem.targets.names, used & np.isnan(np.diag(analysis.V)))
        which = "The targets have" if len(lacking) == used.sum() else f"The targets {listed(lacking)} have"
        yield Kind.MISSING(f"{which} no se or covariance, so there are no standard errors and no J test.")
        return
    if certain := selected(problem.targets.names, objective.exact & np.isnan(np.diag(analysis.V))):
        yield Kind.ASSUMPTION(f"The errors take the exact {listed(certain)} as known, since no se is given.")
    if analysis.covariance is None and (used & ~np.isnan(np.diag(analysis.V))).sum() > 1:
        yield (
            Kind.ASSUMPTION(
                "No covariance was given, so the standard errors and the J test assume that the targets are "
                "independent. The worst-case standard errors hold for any correlations."
            )
        )
    if analysis.j_test is None:
        yield Kind.MISSING("There is no J test: there are no more independent targets than estimated parameters.")
    elif analysis.covariance is not None and not problem.weighting.scheme.is_efficient:  # those say it
        yield from map(Kind.ASSUMPTION, dependences(analysis.spectrum, selected(problem.targets.names, used)))
    widths = [entry.upper - entry.lower for entry in problem.parameters.free.values()]
    vague = [name for name in selected(analysis.names, analysis.half_widths > widths) if name not in walked]
    if vague:
        yield Kind.WEAK(f"The targets say little about {listed(vague)}: the interval is all that the bounds allow.")
    if doubtful := selected(analysis.moment_names, np.isnan(analysis.moment_se) & np.isfinite(analysis.moments)):
        yield (
            Kind.MISSING(
                f"The untargeted moments {listed(doubtful)} have no standard error: their slopes are mostly noise, or "
                "they depend on parameters that have none."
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


def _stages(analysis: Analysis) -> Iterator[Notice]:
    problem, parameters = analysis.problem, analysis.problem.parameters
    measured = selected(analysis.inherited.names, np.isfinite(analysis.jacobian.steps[analysis.n :]))
    if left_out := [name for name in problem.inherited if name not in measured and name in parameters.movable]:
        yield Kind.ASSUMPTION(
            f"The uncertainty of the earlier stage's {listed(left_out)} is not carried into these errors: that stage "
            "gave no standard error, or this model fails when the value is moved."
        )
    if left_out := [name for name in parameters.errors if name not in measured and name in parameters.movable]:
        yield Kind.ASSUMPTION(f"The se of {listed(left_out)} is not carried: the model fails when the value is moved.")
    if limiting := [name for name in measured if analysis.forced_move(analysis.pushed(name)).any()]:
        whose = "earlier stage's" if limiting[0] in problem.inherited else "fixed"
        yield Kind.ASSUMPTION(
            f"The estimate is on a constraint that the {whose} {listed(limiting)} sets. The errors take that limit as "
            "known; `inference: {bootstrap: 200}` lets it move."
        )
    if set(measured) & set(problem.inherited) and analysis.has_errors and analysis.inherited.with_targets is None:
        cure = "If they are not, give a covariance with rows for both stages' targets."
        if problem.joint is not None:
            cure = (
                "To use the joint covariance when an earlier estimate is on a limit, name that stage's spec in `after`."
            )
        yield Kind.ASSUMPTION(
            "The errors include the uncertainty of the earlier stage, and assume that its data are independent of "
            f"these targets. {cure}"
        )
