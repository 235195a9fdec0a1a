"""Runs the Jacobian's generator on a plain function."""

from dataclasses import replace

import numpy as np

from estimation.inference.jacobian import jacobian
from estimation.problem.space import Space


def box(*bounds, **changes):
    lower, upper = np.array(bounds, float).T
    return replace(Space.unit(len(bounds)), lower=lower, upper=upper, **changes)


def drive(probe, model):
    """The probe's result, and the batches that it asked for."""
    batches, answer = [], None
    try:
        while True:
            batches.append(probe.send(answer))
            answer = np.array([model(point) for point in batches[-1]], float)
    except StopIteration as stop:
        return stop.value, batches


def differentiate(model, x, space, judged=None):
    x = np.array(x, float)
    moments = np.array(model(x), float)
    return drive(jacobian(space, x, moments, np.ones(len(moments), bool) if judged is None else judged), model)
