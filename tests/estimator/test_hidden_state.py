"""An estimate that depends on what the model was asked before is never reported without a warning."""

import math
import random

import pytest

import estimation
from tests.helpers import HERE

# A price with two equilibria while the shock is small, solved from the last answer.
MODEL = """
    import math

    class Economy:
        price = -1.0

        def __call__(self, params):
            for _ in range(200):
                self.price = math.tanh(2.5 * self.price + params["shock"])
            return {"price": self.price + params["level"], "sum": params["shock"] + params["level"]}

    moments = Economy()

    class Gridded:
        grid = None

        def __call__(self, params):
            self.grid = self.grid or 1 + params["level"]  # laid out for the first call, and kept
            return {"price": self.grid * params["level"], "sum": params["shock"] + params["level"]}

    gridded = Gridded()
"""
SPEC = {"parameters": {"shock": (-1.5, 1.5), "level": (0, 1)}, "targets": {"price": 1.49, "sum": 0.6}}
BRIEFLY = {"search": {"max_evaluations": 100}, "inference": "off"}


def is_warned(model, **keys):
    result = estimation.estimate(model, **(SPEC | BRIEFLY | HERE | keys))
    return any("not deterministic" in warning for warning in result.warnings)


def closure():
    last = [-1.0]

    def moments(params):
        for _ in range(200):
            last[0] = math.tanh(2.5 * last[0] + params["shock"])
        return {"price": last[0] + params["level"], "sum": params["shock"] + params["level"]}

    return moments


def test_a_solver_that_starts_from_its_last_answer_is_found_with_every_seed(project):
    assert all(is_warned(closure(), seed=seed) for seed in range(8))


@pytest.mark.parametrize("name", ["Economy", "moments", "Gridded"])
def test_state_in_a_class_or_a_module_is_found_without_workers(project, name):
    project.write("model.py", MODEL)
    assert is_warned(f"model.py:{name}")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["model.py:Economy", "model.py:moments", "model.py:gridded", closure()])
def test_state_is_found_on_one_worker_even_if_only_the_first_call_sets_it(project, shared_ray, model):
    project.write("model.py", MODEL)
    assert is_warned(model, workers=1)


def test_a_solvers_last_digits_do_not_hide_its_other_equilibrium_and_the_run_still_resumes(project):
    def run():
        solve = closure()

        def moments(params):
            return {name: value * (1 + 1e-7 * random.random()) for name, value in solve(params).items()}

        return estimation.estimate(moments, out="run", **(SPEC | BRIEFLY | HERE)).warnings

    assert any("another equilibrium" in warning for warning in run())
    assert any("cannot be ruled out" in warning for warning in run())


def test_rounding_in_a_moment_that_is_fitted_to_zero_and_an_untargeted_count_are_no_state(project):
    def moments(params):
        excess = params["shock"] - 0.3 + 1e-16 * random.random()
        return {"excess": excess, "level": params["level"], "iterations": random.random()}

    assert not is_warned(moments, targets={"excess": 0, "level": 0.5}, weighting="identity")
