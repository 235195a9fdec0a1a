"""A category that is empty at some points fails those points, and a mistyped target is still refused early."""

from collections import Counter

import numpy as np
import pytest

import estimation
from estimation import InputError
from estimation.estimator.missing_moments import FEWEST_POINTS
from estimation.spec.search_settings import DEFAULT_WIDTH
from tests.helpers import HERE

TASTES = np.linspace(-3, 3, 1001)
BOX = {"pull": {"bounds": [-12, 4], "start": -11}}


def commuters(calls):
    def moments(params):
        calls.append(params)
        counts = Counter(np.where(params["pull"] + TASTES > 0, "tram", "bike").tolist())
        return {"share": {mode: count / len(TASTES) for mode, count in counts.items()}, "fare": params["pull"]}

    return moments


@pytest.mark.parametrize("search", ["auto", "least_squares", {"width": 1}])
def test_a_category_that_is_empty_at_the_start_fails_that_point_only(project, search):
    result = estimation.estimate(commuters([]), BOX, {"share": {"tram": 0.3, "bike": 0.7}}, search=search, **HERE)
    assert result.estimates["pull"] == pytest.approx(-1.2, abs=0.01) and result.history["status"][0] == "error"


@pytest.mark.parametrize("search", ["auto", "least_squares", {"max_evaluations": 3}])
@pytest.mark.parametrize(("targets", "meant"), [({"fair": 1}, "fare"), ({"share": {"bikes": 0.7}}, r"share\[bike\]")])
def test_a_mistyped_target_is_refused_after_few_evaluations_with_the_name_that_was_meant(
    project, search, targets, meant
):
    calls = []
    with pytest.raises(InputError, match=f"returns no moment called .* Did you mean '{meant}'\\?$"):
        estimation.estimate(commuters(calls), BOX, targets, search=search, **HERE)
    assert len(calls) < FEWEST_POINTS + DEFAULT_WIDTH  # the round that passes that number is finished


def test_a_category_that_is_always_empty_is_refused_with_that_possibility(project):
    with pytest.raises(InputError, match=r"no moment called 'share\[ferry\]'.*give a `start`"):
        estimation.estimate(commuters([]), BOX, {"share": {"ferry": 0.1, "bike": 0.7}}, **HERE)
