"""Tries a model along several parameters' axes at once, with one generator for each axis."""

from collections.abc import Generator, Mapping
from typing import TypeVar

import numpy as np

from estimation.arrays import Array

T = TypeVar("T")
Probe = Generator[Array, Array, T]  # yields points, and is sent a row of results for each


def together(x: Array, probes: Mapping[int, Probe[T]]) -> Probe[dict[int, T]]:
    """Runs the probes in shared rounds. Probe j yields values of parameter j alone; the others stay at x."""
    results: dict[int, T] = {}
    answers: dict[int, Array | None] = dict.fromkeys(probes)
    while True:
        asked = {}
        for j, answer in answers.items():
            try:
                asked[j] = next(probes[j]) if answer is None else probes[j].send(answer)
            except StopIteration as stop:
                results[j] = stop.value
        if not asked:
            return {j: results[j] for j in probes}
        rows = yield np.vstack([np.where(np.arange(len(x)) == j, v[:, None], x) for j, v in asked.items()])
        ends = np.cumsum([len(values) for values in asked.values()])
        answers = dict(zip(asked, np.split(rows, ends[:-1]), strict=True))
