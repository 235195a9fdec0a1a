"""Charts of the search: how the loss fell, its shape along each parameter, and where the model failed."""

import numpy as np
from numpy.typing import NDArray

from estimation.arrays import Array
from estimation.report.chart import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, Chart, Marks, Panel, Shape, marks, thinned
from estimation.report.evaluations import Evaluations
from estimation.report.exhibits import first_of, parameter_label
from estimation.report.findings import is_finished, shown_range
from estimation.result_types import Record

FEWEST_PLACES = 12  # that a slice needs to show a shape
DEPTH = 1e-8  # slices show losses down to this share of a poor one; an exact fit would otherwise squash the rest
FAILURES: dict[str, tuple[Shape, str]] = {
    "infeasible": ("cross", INK),
    "error": ("diamond", ORANGE),
    "timeout": ("square", GREEN),
    "crashed": ("ring", PURPLE),
}
BREAK_CONDITIONS = " Most points miss the conditions, so they can have a lower loss than the estimate."


def convergence(result: Record, points: Evaluations) -> Chart | None:
    counts = np.flatnonzero(np.isfinite(points.loss)).astype(float) + 1
    if len(counts) < 2:
        return None
    loss = points.loss[np.isfinite(points.loss)]
    is_log = bool((loss > 0).any())
    loss = np.maximum(loss, loss[loss > 0].min()) if is_log else loss
    best = np.minimum.accumulate(loss)
    falls = np.flatnonzero(np.append(True, best[1:] < best[:-1]))
    x, y = thinned(counts[falls], best[falls], 600, log_y=is_log)
    order = np.argsort(x)
    steps = np.append(np.repeat(x[order], 2)[1:], counts[-1]), np.repeat(y[order], 2)
    shown = [
        marks("speck", GREY, "one point", *thinned(counts, loss, 90, log_y=is_log)),
        marks("line", BLUE, "best so far", *steps),
    ]
    caption = "The loss at each point, in the order tried."
    if result.get("conditions"):
        shown[1] = marks("line", BLUE, "the result's", [1, counts[-1]], [max(result["loss"] or 0, loss.min())] * 2)
        caption += BREAK_CONDITIONS
    if result["weighting"] in ("two_step", "iterated"):
        caption += " All are scored under the last step's weights."
    return Chart("convergence", caption, [Panel(shown, "points tried", "loss", log_y=is_log)])


def slices(result: Record, points: Evaluations, most: int) -> Chart | None:
    """The stored losses against each parameter."""
    usable = np.isfinite(points.loss)
    if usable.sum() < 3 or not result["estimates"] or not (points.loss[usable] > 0).any():
        return None
    loss, x = points.loss[usable], points.x[usable]
    ceiling = np.quantile(loss[loss > 0], 0.99, method="higher")
    floor = DEPTH * np.quantile(loss[loss > 0], 0.95)
    x, is_floored, loss = x[loss <= ceiling], loss.min() < floor, np.maximum(loss[loss <= ceiling], floor)
    panels, best = [], "estimate" if is_finished(result) else "best so far"
    for j, name in enumerate(list(result["bounds"])[:most]):
        is_log, bounds = name in result["log_scale"], shown_range(result, name)
        seen = (x[:, j] >= bounds[0]) & (x[:, j] <= bounds[1])
        shown = [
            marks(
                "speck",
                GREY,
                "one point",
                *thinned(x[seen, j], loss[seen], 60 if x.shape[1] <= 12 else 30, is_log, True),
            ),
            marks("dot", BLUE, best, result["estimates"][name], max(result["loss"], floor)),
        ]
        panels.append(Panel(shown, parameter_label(result, name), "loss", log_x=is_log, log_y=True, x_reach=bounds))
    caption = (
        "The loss at the stored points, against each parameter. The other parameters differ from point to point, so "
        "read the lower edge: where it is flat, the data say little. Up to 1% of the points, the worst, are left out."
    )
    caption += BREAK_CONDITIONS * bool(result.get("conditions"))
    caption += f" Losses under {floor:.1g} are drawn at that level." * bool(is_floored)
    if np.median([len(panel.marks[0].x) for panel in panels]) < FEWEST_PLACES:
        return None
    return Chart("slices", caption, panels, first_of(len(panels), len(result["bounds"]), "parameters"))


def profiles(result: Record, most: int) -> Chart | None:
    found, panels = result["profiles"] or {}, []
    for name, profile in list(found.items())[:most]:
        shown = [
            marks("line", BLUE, "", profile["values"], profile["loss"]),
            marks("ring", BLUE, "least loss at this value", profile["values"], profile["loss"]),
            marks("dot", ORANGE, "estimate", result["estimates"][name], result["loss"]),
        ]
        panels.append(Panel(shown, parameter_label(result, name), "loss", log_x=name in result["log_scale"]))
    caption = "Profiles: each parameter is held at several values while the others are estimated again."
    return Chart("profiles", caption, panels, first_of(len(panels), len(found), "parameters")) if panels else None


def failures(result: Record, points: Evaluations) -> Chart | None:
    """The points, on the two parameters that best tell failures from successes."""
    names, failed = list(result["bounds"]), points.status != "ok"
    if not names or not failed.any():
        return None
    ranked = sorted(range(len(names)), key=lambda j: -_separation(points.x[:, j], failed))
    across = names[ranked[0]]
    up = names[ranked[1]] if len(names) > 1 else None
    x, y = points.x[:, ranked[0]], points.x[:, ranked[1]] if up else 1.0 + np.arange(len(failed))
    log_x, log_y = across in result["log_scale"], up in result["log_scale"]
    shown: list[Marks] = [marks("speck", GREY, "solved", *thinned(x[~failed], y[~failed], 70, log_x, log_y))]
    for kind, (shape, colour) in FAILURES.items():
        these = points.status == kind
        shown.append(marks(shape, colour, kind, *thinned(x[these], y[these], 30, log_x, log_y)))
    labels = parameter_label(result, across), parameter_label(result, up) if up else "points tried"
    caption = "The points tried" + ", on the two parameters that best tell failures from successes" * (
        len(names) > 2 and not failed.all()
    )
    panel = Panel(shown, *labels, log_x=log_x, log_y=log_y, x_reach=shown_range(result, across))
    return Chart("failures", f"{caption}.", [panel])


def _separation(values: Array, failed: NDArray[np.bool_]) -> float:
    """The Kolmogorov-Smirnov distance between the values where the model failed and where it did not."""
    if failed.all():
        return 0.0
    ordered = failed[np.argsort(values, kind="stable")]
    return float(abs(np.cumsum(ordered) / ordered.sum() - np.cumsum(~ordered) / (~ordered).sum()).max())
