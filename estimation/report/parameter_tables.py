"""Two tables of a paper's section on calibration: what is set outside the model, and what moves each estimate."""

from typing import NamedTuple

from estimation.report.digits import ROUNDING, error, rounded, writer
from estimation.report.exhibits import Exhibit, targeted
from estimation.report.names import moment_label, parameter_label, parameter_panels
from estimation.report.tables import Table
from estimation.result_types import Record

EARLIER = "from an earlier stage"
UNITS = {
    "standard errors": "The effect is the change in the estimate, in its standard errors, when that target rises by "
    "one of its own.",
    "elasticity": "The effect is the elasticity of the estimate to that target.",
    "slope": "The effect is the change in the estimate for a unit rise in that target.",
}


class Mover(NamedTuple):
    target: str
    slope: float  # d estimate / d target
    effect: float | None  # in the table's unit


def fixed_numbers(result: Record) -> Table:
    errors = {name: each["se"] for name, each in (result["inherited_errors"] or {}).items()}
    rows = [
        [name, value, errors.get(name), name in result["inherited"]]
        for name, value in (result["fixed"] | result["inherited"]).items()
    ]
    return Table(["parameter", "value", "se", "inherited"], rows)


def fixed(result: Record) -> Exhibit:
    """The parameters that this stage did not estimate. One that the spec gives keeps the digits that it was given."""
    rows, numbers = [], fixed_numbers(result).rows
    for name, value, se, is_inherited in numbers:
        write = writer(value, se) if is_inherited else _as_given
        rows.append([parameter_label(result, name), write(value), error(write, se), EARLIER * is_inherited])
    panels = parameter_panels(result, (row[0] for row in numbers))
    return Exhibit(["Parameter", "Value", "Std. error", ""], rows, (0, 3), remarks=3, panels=panels).trimmed()


def _as_given(value: float | None) -> str:
    return f"{value:,.10g}".replace("e+", "e").replace("e-0", "e-")


def movers(result: Record) -> tuple[dict[str, Mover], str]:
    """For each estimate that responds at all, the target that moves it most; and the unit that they are compared in."""
    slopes = {name: row for name, row in (result["sensitivity"] or {}).items() if row}
    names, errors = targeted(result), result.get("target_standard_errors") or {}
    if all(errors.get(name) for name in names) and result["standard_errors"]:
        unit, moves, sizes = "standard errors", errors, result["standard_errors"]
    elif all(result["targets"][name] for name in names):
        unit, moves, sizes = "elasticity", result["targets"], result["estimates"]
    else:
        unit, moves, sizes = "slope", dict.fromkeys(names, 1.0), dict.fromkeys(slopes, 1.0)
    found = {}
    for parameter, row in slopes.items():
        changes = {name: row[name] * moves[name] for name in names if row.get(name) is not None}
        if max(map(abs, changes.values()), default=0.0) > ROUNDING * abs(result["estimates"][parameter]):
            target, size = max(changes, key=lambda name: abs(changes[name])), sizes.get(parameter)
            found[parameter] = Mover(target, row[target], changes[target] / size if size else None)
    return found, unit


def main_target_numbers(result: Record) -> Table:
    found, unit = movers(result)
    rows = [
        [name, result["estimates"][name], m, result["targets"][m], result["moments"][m], slope, effect, unit]
        for name, (m, slope, effect) in found.items()
    ]
    return Table(["parameter", "estimate", "moment", "target", "model", "sensitivity", "effect", "unit"], rows)


def main_targets(result: Record) -> Exhibit:
    (found, unit), rows = movers(result), []
    for name, value in result["estimates"].items() if found else ():
        row = [parameter_label(result, name), writer(value, (result["standard_errors"] or {}).get(name))(value)]
        if name in found:
            moment, _, effect = found[name]
            target, model = result["targets"][moment], result["moments"][moment]
            write = writer(target or model, (result.get("target_standard_errors") or {}).get(moment))
            row += [moment_label(result, moment), write(target), write(model), rounded(effect, 2)]
        rows.append(row + ["(none)", "", "", ""][len(row) - 2 :])
    note = (
        f"Each parameter stands beside the target that moves it most, though all are estimated jointly. {UNITS[unit]}"
    )
    header = ["Parameter", "Estimate", "Moved most by", "Data", "Model", "Effect"]
    return Exhibit(header, rows, (0, 2), note, panels=parameter_panels(result, result["estimates"]))
