"""A fit keeps a bounded share of a very long search's trials, as what builds on it makes tables of them all."""

from collections.abc import Sequence

import numpy as np

from estimation.estimator.trials import Trial, losses_of
from estimation.problem.problem import Problem

MOST_NUMBERS = 3_000_000  # in the table of a fit's trials
FEWEST, FEWEST_EACH = 1000, 30  # trials, and for each parameter, however many moments there are
FIRST = 200  # the opening sample, which scales penalties


def thinned(problem: Problem, trials: Sequence[Trial], centres: Sequence[Trial] = ()) -> Sequence[Trial]:
    """In their order: the first, the best, those nearest each centre, and others from all through the search."""
    width = len(problem.objective.moments) ** (1 + problem.weighting.is_continuous) + len(problem.parameters.names)
    most = max(MOST_NUMBERS // max(width, 1), FEWEST, FEWEST_EACH * problem.space.n)
    if len(trials) <= most:
        return trials
    space, parameters = problem.space, problem.parameters
    points = space.to_unit(parameters.x(np.array([trial.values for trial in trials])))
    scores = [losses_of(problem.objective.merit, trials), np.arange(len(trials)) * 0.6180339887498949 % 1]
    scores += [((points - space.to_unit(parameters.x(each.values))) ** 2).sum(axis=1) for each in centres]
    ranks = np.min([np.argsort(np.argsort(score, kind="stable")) for score in scores], axis=0)
    ranks[:FIRST] = 0
    return [trials[i] for i in np.sort(np.argsort(ranks, kind="stable")[:most]).tolist()]
