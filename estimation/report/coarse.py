"""How far the estimates on the real model lie from those on the coarse one."""

from estimation.report.digits import rounded, writer
from estimation.report.exhibits import Exhibit
from estimation.report.names import parameter_label
from estimation.report.text import counted
from estimation.result_types import Record


def coarse_table(result: Record, is_labelled: bool = True) -> Exhibit:
    if not (coarse := result.get("coarse")):
        return Exhibit([], [])
    errors, rows = result["standard_errors"] or {}, []
    for name, change in coarse["changes"].items():
        write, se = writer(result["estimates"][name], errors.get(name)), errors.get(name)
        both = [write(coarse["estimates"][name]), write(result["estimates"][name])]
        label = parameter_label(result, name) if is_labelled else name
        rows.append([label, *both, rounded(change), f"{round(change / se, 2) + 0.0:.2f}" if se else ""])
    options = ", ".join(f"{name} = {value}" for name, value in coarse["options"].items())
    note = (
        f"The box was searched on the coarse model ({options}), in {counted(coarse['evaluations'], 'evaluation')}. "
        "Every other figure is the real model's. Where the change is large, a finer model may move the estimate again."
    )
    return Exhibit(["Parameter", "Coarse", "Real", "Change", "In s.e."], rows, note=note).trimmed()
