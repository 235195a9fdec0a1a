"""Charts of what was found: the estimates, the fit, and what each estimate depends on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estimation.arrays import Array
from estimation.report.chart import BLUE, GREY, INK, PALE, Chart, HeatMap, Panel, Scale, marks, thinned
from estimation.report.exhibits import (
    MOST_INFLUENTIAL,
    targeted,
)
from estimation.report.findings import is_finished, shown_range
from estimation.report.names import moment_label, parameter_label, short
from estimation.result_types import Record

MOST_FITTED = 40  # rows of a chart of the fit


def estimates(result: Record) -> Chart | None:
    """Parameters have no common unit, so each is placed between its own bounds."""
    names, intervals = list(result["estimates"]), result["confidence_intervals"] or {}
    if not names:
        return None
    places = []
    for name, value in result["estimates"].items():
        lower, upper = shown_range(result, name)
        values = np.clip([value, *(intervals.get(name) or (np.nan, np.nan))], lower, upper)
        places.append(Scale(lower, upper, name in result["log_scale"]).share(values))
    (middle, low, high), rows = np.transpose(places), range(len(names))
    shown = [
        marks("rule", GREY, "", [0, 1]),
        marks("bar", BLUE, f"{100 * (result['confidence_level'] or 0):g}% interval", low, rows, high),
        marks("dot", BLUE, "estimate" if is_finished(result) else "best so far", middle, rows),
    ]
    panel = Panel(shown, "place between the bounds", rows=[parameter_label(result, name) for name in names])
    caption = "Each parameter between its lower bound (0) and its upper bound (1)."
    caption += " An open side is drawn at a made-up place." * any(None in ends for ends in result["bounds"].values())
    return Chart("estimates", caption, [panel])


def _misfits(result: Record) -> tuple[list[str], Array, str]:
    """The targeted moments, model minus target in the best unit that they all have, and that unit."""
    names, errors = targeted(result), result.get("target_standard_errors") or {}
    targets, model = (np.array([result[block][name] for name in names], float) for block in ("targets", "moments"))
    if ((se := np.array([errors.get(name) for name in names], float)) > 0).all():
        return names, (model - targets) / se, "standard errors"
    if targets.all():
        return names, 100 * (model - targets) / abs(targets), "% of the target"
    return names, model - targets, ""


def worst_fitted(result: Record) -> list[str]:
    """The targeted moments in their own order; or if they are many, those with the largest part in the loss."""
    names, misfits, _ = _misfits(result)
    if len(names) <= MOST_FITTED:
        return names
    shares = np.array([((result["moment_fit"] or {}).get(name) or {}).get("loss_share") for name in names], float)
    sizes = abs(misfits if np.isnan(shares).any() else shares)
    return [names[i] for i in np.argsort(-sizes, kind="stable")[:MOST_FITTED]]


def fit(result: Record) -> Chart | None:
    names, misfits, unit = _misfits(result)
    if not names:
        return None
    chosen, by_name = worst_fitted(result), dict(zip(names, misfits, strict=True))
    gaps, rows = [by_name[name] for name in chosen], range(len(chosen))
    shown = [marks("band", PALE, "within two standard errors", -2, 0, 2)] if unit == "standard errors" else []
    shown += [marks("rule", INK, "", 0), marks("bar", GREY, "", 0, rows, gaps), marks("dot", BLUE, "", gaps, rows)]
    # An exact fit should look exact, and not fill the axis with its rounding error.
    reach = 1.0 if unit else 0.01 * max(abs(result["targets"][name]) for name in names) or 0.01
    label = "model minus target" + f", in {unit}" * bool(unit)
    panel = Panel(shown, label, rows=[moment_label(result, name) for name in chosen], x_reach=(-reach, reach))
    omitted = f"The {len(chosen)} of {len(names):,} targets that fit worst." if len(chosen) < len(names) else ""
    return Chart("fit", "Model against target.", [panel], omitted)


def all_targets(result: Record) -> Chart | None:
    """For when there are too many to list."""
    names, misfits, unit = _misfits(result)
    if len(names) <= MOST_FITTED:
        return None
    targets, model = (np.array([result[block][name] for name in names], float) for block in ("targets", "moments"))
    ends, places = [targets.min(), targets.max()], np.arange(1, len(names) + 1, dtype=float)
    against = [marks("speck", BLUE, "", *thinned(targets, model, 100)), marks("dashes", INK, "exact fit", ends, ends)]
    along = [marks("speck", BLUE, "", *thinned(places, misfits, 70)), marks("dashes", INK, "", [1, len(names)], 0)]
    gap = "difference" + f", in {unit}" * bool(unit)
    panels = [Panel(against, "target", "model"), Panel(along, "place in the table of targets", gap)]
    return Chart("all_targets", f"All {len(names):,} targets.", panels)


def _matrix(block: Any, parameters: Sequence[str], names: Sequence[str]) -> Array:
    """A block of result.json, by parameter and then by name, as an array with a column for each parameter."""
    rows = [list(map(((block or {}).get(parameter) or {}).get, names)) for parameter in parameters]
    return np.array(rows, float).reshape(len(parameters), len(names)).T


def _by_column(values: Array, least: float) -> Array:
    largest = np.nan_to_num(abs(values)).max(axis=0, initial=least)
    return np.asarray(values / np.where(largest > 0, largest, 1.0))


def _scaled_sensitivity(result: Record, moments: list[str]) -> tuple[Array, str]:
    """Sensitivities in units that let one moment be compared with another."""
    parameters = list(result["estimates"])
    slopes = _matrix(result["sensitivity"], parameters, moments)
    of_targets = np.array([(result.get("target_standard_errors") or {}).get(name) for name in moments], float)
    of_estimates = np.array([(result["standard_errors"] or {}).get(name) or None for name in parameters], float)
    standardised = slopes * of_targets[:, None] / of_estimates
    if np.isfinite(standardised).any():
        return (
            standardised,
            "The change in each estimate, in its standard errors, when a target rises by one of its own.",
        )
    if all(result["targets"][name] for name in moments) and all(result["estimates"].values()):
        return _matrix(result["elasticities"], parameters, moments), "The elasticity of each estimate to each target."
    return slopes, "The change in each estimate for a unit rise in each target."


def _strongest(shades: Array) -> list[int]:
    """Rows, in their order. Each column's strongest is chosen before any column's second."""
    ranks = np.argsort(np.argsort(-np.nan_to_num(abs(shades)), axis=0, kind="stable"), axis=0, kind="stable")
    best = np.where(np.isfinite(shades), ranks, len(shades)).min(axis=1, initial=len(shades))
    return sorted(np.argsort(best, kind="stable")[: max(MOST_INFLUENTIAL, shades.shape[1])].tolist())


def influential(result: Record) -> list[str]:
    """The targeted moments; or if they are many, those that move some estimate most."""
    moments = targeted(result)
    if len(moments) <= MOST_INFLUENTIAL:
        return moments
    return [moments[i] for i in _strongest(_scaled_sensitivity(result, moments)[0])]


def _heat_map(result: Record, name: str, caption: str, rows: list[str], values: Array, least: float) -> HeatMap | None:
    """A value under `least` never gets the full colour, even if it is the largest in its column."""
    if not np.isfinite(values).any():
        return None
    kept = _strongest(values)
    caption += " Blue is a rise and orange a fall; compare shades within a column."
    caption += f" The {len(kept)} of {len(rows):,} rows that matter most." * (len(kept) < len(rows))
    caption += " A ? is not known." * bool(np.isnan(values[kept]).any())
    columns = [short(parameter_label(result, parameter)) for parameter in result["estimates"]]
    return HeatMap(name, caption, [rows[i] for i in kept], columns, values[kept], _by_column(values, least)[kept])


def sensitivity(result: Record) -> HeatMap | None:
    moments = targeted(result)
    values, caption = _scaled_sensitivity(result, moments)
    return _heat_map(result, "sensitivity", caption, [moment_label(result, m) for m in moments], values, 0.0)


def fixed_sensitivity(result: Record) -> HeatMap | None:
    fixed = list(next(iter((result["fixed_elasticities"] or {}).values()), ()))
    values = _matrix(result["fixed_elasticities"], list(result["estimates"]), fixed)
    caption = "The elasticity of each estimate to each parameter that was held fixed."
    labels = [parameter_label(result, name) for name in fixed]
    return _heat_map(result, "fixed_sensitivity", caption, labels, values, 1.0)
