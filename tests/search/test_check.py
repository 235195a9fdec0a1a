import numpy as np
import pytest
from pydantic import ValidationError

from estimation.errors import InputError
from estimation.search.methods import check
from estimation.spec.search_settings import SearchSettings
from tests.search.driving import box, run


def triangle(start=None):
    return box([0, 0], [1, 1], start, A=[[1, 1]], b=[0.5])


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (triangle([0.4, 0.4]), r"x0 = 0.4, x1 = 0.4\) is outside the constraints"),
        (triangle([0.7, np.nan]), r"\(x0 = 0.7\) is outside the constraints"),
        (box([0, 0], [1, 1], A=[[1, 1]], b=[-1]), "no room"),
        (box([0, 0], [1, 1], A=[[1, -1], [-1, 1]], b=[0, 0]), "amount to an equality"),
    ],
)
def test_constraints_that_cannot_work_are_refused(space, message):
    with pytest.raises(InputError, match=message):
        check(space, SearchSettings())


@pytest.mark.parametrize("start", [[0.25, 0.25], [0.4, np.nan], [np.nan, np.nan]])
def test_a_start_is_kept_as_far_as_it_is_given_and_completed_inside_the_constraints(start):
    space = triangle(start)
    first = space.from_unit(run(space, lambda x: x, method="least_squares", budget=1).asked[0])
    assert space.allows(first) and ((first == start) | np.isnan(start)).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_startup_trial": 5}, "Did you mean 'n_startup_trials'"),
        ({"n_ei_candidates": "many"}, "fails with"),
        ({"seed": None}, "could not resume"),
    ],
)
def test_bad_sampler_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        check(triangle(), SearchSettings(method="optuna", sampler_settings=settings))


@pytest.mark.parametrize(
    "keys",
    [
        {"sampler": "cmaes"},
        {"method": "nelder_mead", "trials": 10},
        {"local": "none"},
        {"method": "optuna", "local": "none", "starts": 2},
        {"width": 0},
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(keys):
    with pytest.raises(ValidationError):
        SearchSettings(**keys)


@pytest.mark.parametrize(
    "settings",
    [{"restart_strategy": "ipop"}, {"sigma0": 0}, {"popsize": 0}, {"x0": {"x0": 0.1}}, {"x0": {"x0": 9, "x1": 0.1}}],
)
def test_cmaes_settings_that_cannot_take_effect_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        check(triangle(), SearchSettings(method="optuna", sampler="cmaes", sampler_settings=settings))
