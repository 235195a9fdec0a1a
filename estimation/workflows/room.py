"""Whether a run's evaluations will fit on its disk and in the driver's memory. Every moment of each one is kept."""

import shutil
from pathlib import Path

import psutil

from estimation.problem.problem import Problem
from estimation.workflows.forecast import likely_points

DISK_BYTES, MEMORY_BYTES = 20, 8  # of a number, as text and as a float. The journal and history.csv each have the text
SQUARES = 7  # matrices over the targets that inference holds at once
LARGE = 2e9  # bytes of untargeted output that are worth a word even if they fit, as a quota cannot be seen from here


def want_of_room(problem: Problem, folder: Path, moments: int, has_rows: bool, done: int = 0) -> str:
    """A warning, or nothing. The model returns this many `moments`, and `done` evaluations are already stored."""
    repeats, untargeted = problem.evaluation.replications, max(moments - len(problem.objective.needed_names), 0)
    few, many = (repeats * points for points in likely_points(problem))
    many = max(many, min(2 * done, repeats * problem.budget))
    numbers, square = moments + len(problem.parameters.names), has_rows * moments**2
    on_disk, in_memory = DISK_BYTES * (numbers * (1 + 1 / repeats) + square / 2), MEMORY_BYTES * (numbers + square)
    free, memory = shutil.disk_usage(folder).free, psutil.virtual_memory().available
    if problem.inference.enabled and (needed := SQUARES * MEMORY_BYTES * problem.objective.m**2) > memory:
        return (
            f"Inference on {problem.objective.m:,} targets needs about {_size(needed)} of memory, and {_size(memory)} "
            "are free, so the run may be killed once its search has ended. Use fewer targets, or `inference: off`."
        )
    room = (free + DISK_BYTES * done * (numbers + square / 2)) / on_disk  # history.csv is written last
    if many > room:
        trouble = f"The disk may fill: it has {_size(free)} free, which is room for about {room:,.0f} evaluations"
    elif many > (room := done + memory / in_memory):
        trouble = f"Memory may run out: {_size(memory)} are free, which is room for about {room:,.0f} evaluations"
    elif 2 * DISK_BYTES * untargeted * many > LARGE and 2 * untargeted > numbers:
        trouble = f"This run may take {_size(many * on_disk)} of disk"
    else:
        return ""
    takes = f"{few:,} to {many:,}" if few < many else f"{many:,}"
    cure = "Make room, or lower search.max_evaluations."
    if 2 * untargeted > numbers:
        cure = (
            f"Of the model's {moments:,} moments, {untargeted:,} are untargeted, and all are stored at every point. "
            "Return what is needed only at the estimate from an `outputs` function."
        )
    return f"{trouble}, at {_size(on_disk)} on disk for each evaluation. A search like this takes {takes}. {cure}"


def _size(count: float) -> str:
    unit, name = next((unit, name) for unit, name in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (0, "")) if count >= unit)
    return f"{count / unit:,.1f} {name}" if unit else f"{count:.0f} bytes"
