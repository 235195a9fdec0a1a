from dataclasses import replace

import numpy as np
import pytest

from estimation.inference.linearisation import Linearisation, first_order_change, lost_parameters
from estimation.problem.weighting import Weighting
from tests.inference.probing import box, differentiate

G = np.array([[1.0, 0.0], [2.0, 0.0], [1.0, 3.0]])
SPACE, X = box((-5, 5), (-5, 5)), np.array([1.0, 2.0])


def using(*used):
    return Weighting("identity", np.array(used, bool), np.ones(sum(used)))


BASELINE = Linearisation.at(SPACE, X, np.zeros(3), differentiate(G.dot, X, SPACE)[0], using(1, 1, 1))


def lost(weighting):
    return lost_parameters(BASELINE, replace(BASELINE, weighting=weighting), np.eye(2)).tolist()


def change(weighting, misfit):
    return first_order_change(replace(BASELINE, weighting=weighting), misfit, np.eye(2))


def test_leaving_out_a_needed_moment_names_the_parameter_that_is_lost():
    assert lost(using(0, 1, 1)) == [False, False]
    assert lost(using(1, 1, 0)) == [False, True]
    assert lost(using(0, 0, 1)) == [True, True]


def test_a_singular_weighting_matrix_can_lose_identification():
    root = np.array([[1.0, 1.0, 1.0]])
    assert lost(Weighting("matrix", np.ones(3, bool), root)) == [True, True]


def test_the_first_order_change_is_exact_for_a_linear_model():
    shift = np.array([0.3, -0.1, 0.2])
    assert change(using(1, 1, 1), -shift) == pytest.approx(np.linalg.lstsq(G, shift)[0])
    assert change(using(1, 1, 0), -shift) == pytest.approx([0.02, np.nan], nan_ok=True)
