"""The intervals that a result stands behind, the method that gave each, and why."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf

import numpy as np

from estimation.inference.analysis import Analysis
from estimation.inference.findings import intervals, selected
from estimation.inference.level_sets import Sets
from estimation.notices import Kind, Notice, listed
from estimation.problem.objective import Mask
from estimation.problem.parameters import Free
from estimation.result_types import Record

MISLEADING = 0.5  # an end of a set this share of the Wald interval's half from that interval's end is worth a warning
LOWER = 0.1  # and so is a point whose loss is below the estimate's by this share of the set's rise


@dataclass(frozen=True, eq=False)
class Verdict:
    """What became of the Wald intervals."""

    is_checked: bool = False
    doubted: Mask = field(default_factory=lambda: np.zeros(0, bool))
    has_rival: bool = False
    sets: Sets = field(default_factory=Sets)
    is_updated: bool = False  # the sets' covariance followed the parameters
    failure: str = ""  # why there are no sets, though some are wanted


def interval_findings(analysis: Analysis, verdict: Verdict) -> Record:
    if not analysis.has_errors:
        return {}
    names, ends, pieces = analysis.names, analysis.wald_intervals, verdict.sets.pieces
    for j, own in pieces.items():
        ends[j] = own[0][0], own[-1][1]
    return {
        "confidence_intervals": intervals(names, *ends.T),
        "confidence_sets": {names[j]: pieces[j] for j in sorted(pieces)} or None,
        "interval_methods": {name: "profile" if j in pieces else "wald" for j, name in enumerate(names)},
        "interval_note": _note(analysis, verdict) if np.isfinite(ends).any() else "",
    }


def _note(analysis: Analysis, verdict: Verdict) -> str:
    names, walked = analysis.names, np.isin(np.arange(analysis.k), list(verdict.sets.pieces))
    by_wald = ~walked & np.isfinite(analysis.half_widths)
    why = "as asked" if not verdict.is_checked else "as there is a rival minimum" if verdict.has_rival else ""
    loss = "the profile of the loss" + " with its covariance updated" * verdict.is_updated
    profile = f"{loss}, {why or 'as the Wald interval failed its check'}"
    wald = "Wald, checked against the loss" if verdict.is_checked and not verdict.failure else "Wald, not checked"
    if (np.abs(np.diff(analysis.wald_intervals))[:, 0] < 1.999999 * analysis.half_widths)[by_wald].any():
        wald += " and cut at the bounds"
    if walked.any() and by_wald.any():
        methods = f"{profile}, for {listed(selected(names, walked))}; otherwise {wald}"
    else:
        methods = profile if walked.any() else wald
    noise, dof = analysis.noise, analysis.covariance_dof
    allowances = [
        "the misfit (Hall-Inoue)" * (analysis.is_rejected and analysis.loose.curvature is not None),
        f"the simulation's noise at {len(noise.seeds)} seeds" if noise and analysis.is_measured else "",
        f"a covariance on {dof:,.0f} degrees of freedom" if dof < inf else "",
        "estimated weights (Windmeijer)" * (analysis.reweighting is not None),
    ]
    allowed = " and ".join(filter(None, allowances))
    return f"Intervals: {methods}." + f" Errors allow for {allowed}." * bool(allowed)


def _is_endless(entry: Free, pieces: list[list[float]]) -> bool:
    sides = zip((pieces[0][0], pieces[-1][1]), entry.within(), (entry.lower, entry.upper), strict=True)
    return any(end == reach != bound for end, reach, bound in sides)


def interval_caveats(analysis: Analysis, verdict: Verdict) -> Iterator[Notice]:
    names, sets, wald = analysis.names, verdict.sets, analysis.wald_intervals
    if verdict.failure:
        doubted = listed([names[j] for j in np.flatnonzero(verdict.doubted).tolist()])
        which = f"The Wald intervals of {doubted} failed their check, and there" if doubted else "There"
        yield (Kind.WEAK if doubted else Kind.MISSING)(f"{which} are no confidence sets: {verdict.failure}.")
    if sets.lower_loss is not None and sets.lower_loss[0] > LOWER and not sets.is_by_other_loss:
        j = int(
            np.argmax(
                np.abs(sets.lower_loss[1] - analysis.estimates) / np.nan_to_num(analysis.se[: analysis.k], nan=inf)
            )
        )
        yield Kind.DOUBTFUL_MINIMUM(
            f"A point that fits better than the estimate turned up later, with {names[j]} at "
            f"{sets.lower_loss[1][j]:.6g}. Run again with that start, or with a wider search."
        )
    apart, unbounded, unlike = list[str](), list[str](), list[str]()
    for j, pieces in sorted(sets.pieces.items()):
        name, hull = names[j], np.array([pieces[0][0], pieces[-1][1]])
        sides = zip(("lower", "upper"), hull, analysis.problem.parameters.free[name].within(), wald[j], strict=True)
        reached = [side for side, end, bound, _ in sides if end == bound and analysis.on_bound.get(name) != side]
        if len(pieces) > 1:
            apart.append(name)
        if reached and not analysis.unidentified[j]:
            unbounded.append(name)
        is_comparable = not sets.is_by_other_loss or (verdict.is_checked and verdict.doubted[j])
        if (
            is_comparable
            and len(pieces) == 1
            and not reached
            and np.abs(hull - wald[j]).max() > MISLEADING * analysis.half_widths[j]
        ):
            unlike.append(name)
    if outside := [names[j] for j, own in sets.pieces.items() if not own[0][0] <= analysis.estimates[j] <= own[-1][1]]:
        yield Kind.WEAK(
            f"The estimate of {listed(outside)} lies outside its own interval. That comes from weighing every target "
            "by its precision at each point, so compare with `weighting: cue` and no exact targets."
        )
    if apart:
        first = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in sets.pieces[names.index(apart[0])][:4])
        yield Kind.WEAK(
            f"The confidence set of {listed(apart)} is in several pieces, such as {first}. The interval spans them "
            "all, and the standard error describes only one."
        )
    free = analysis.problem.parameters.free
    if endless := [name for name in unbounded if _is_endless(free[name], sets.pieces[names.index(name)])]:
        yield Kind.WEAK(
            f"The confidence set of {listed(endless)} has no end on its open side: the figure is only where the search "
            "stops. Report it as unbounded, and not the standard error."
        )
    if unbounded := [name for name in unbounded if name not in endless]:
        yield Kind.WEAK(
            f"The confidence set of {listed(unbounded)} reaches a bound, so on that side it is the bound and not the "
            "targets that limits it. Report the interval, and not the standard error."
        )
    if unlike and not verdict.has_rival:  # which has a warning of its own
        yield Kind.WEAK(
            f"The standard error of {listed(unlike)} misleads, as the loss is far from a parabola around the estimate. "
            "Report the interval, which comes from the loss itself."
        )
    if sets.cut_short:
        yield Kind.UNDERSTATED(
            f"The search for the confidence set of {listed([names[j] for j in sorted(sets.cut_short)])} was cut short, "
            "so the set may be wider. `inference: {profiles: true}` shows the loss further out."
        )
    if sets.by_failures:
        yield Kind.ASSUMPTION(
            f"The confidence set of {listed([names[j] for j in sorted(sets.by_failures)])} ends where the model fails."
        )
