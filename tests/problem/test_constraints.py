from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimation import InputError
from estimation.problem.constraints import Variables, read_constraints


def parse(*texts, free=("alpha", "beta"), fixed=None, lower=(0, 0), upper=(1, 1)):
    fixed = {"R": 2.0, "tenth": 0.1} if fixed is None else fixed
    bounds = dict(zip(free, zip(lower, upper, strict=True), strict=True))
    found = read_constraints(texts, Variables(bounds, fixed), lambda i: f"line {i + 1}")
    return found.A, found.b


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("alpha <= beta", [[1, -1, 0]]),
        ("alpha ≥ beta − 0.5", [[-1, 1, 0.5]]),
        ("0.1 ≤ alpha + beta ≤ 1", [[-1, -1, -0.1], [1, 1, 1]]),
        ("2*(alpha - beta/4) - -1e-1 <= 3/2", [[2, -0.5, 1.4]]),
        ("1 - alpha - beta >= 0", [[1, 1, 1]]),
        ("alpha/2/4 <= .1", [[0.125, 0, 0.1]]),
        ("beta * R <= 1 + tenth", [[0, 2, 1.1]]),
        ("alpha / R × 3 <= 1", [[1.5, 0, 1]]),
        ("tenth + 0.2 <= 0.3", []),
    ],
)
def test_text_becomes_rows_of_A_and_b(text, rows):
    A, b = parse(text)
    assert np.c_[A, b].tolist() == rows


def test_any_parameter_name_can_be_used():
    A, b = parse("β[1,a] + r-star <= lambda", free=("β[1,a]", "r-star"), fixed={"lambda": 1})
    assert np.c_[A, b].tolist() == [[1, 1, 1]]


def test_no_constraints_give_empty_arrays_of_the_right_shape():
    A, b = parse()
    assert (A.shape, b.shape) == ((0, 2), (0,))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alpha != beta", "single points only"),
        ("alpha + beta == 3", "no room"),
        ("R == 3", "never true when R is fixed at 2"),
        ("alpha * beta < 1", "not linear"),
        ("1 / alpha < 2", "not linear"),
        ("alpha ** 2 < 1", "not linear"),
        ("log(alpha) < 0", "not linear"),
        ("print('x') < 1", "not linear"),
        ("alpah < 1", "Did you mean 'alpha'"),
        ("2 alpha < 1", r"2\*a"),
        ("alpha < 0,5", "decimal points"),
        ("alpha + beta", "compares nothing"),
        ("0 < alpha > beta", "points both ways"),
        ("(alpha < 1", "unexpected '<'"),
        ("alpha <", "ends too soon"),
        ("alpha / (R - 2) < 1", "divides by zero"),
        ("R < 2", "never true when R is fixed at 2"),
        ("alpha < alpha", "never true"),
        ("alpha > R", "no room within the bounds when R is fixed at 2"),
        ("alpha + beta > 2", "no room"),
        ("alpha < 1e999", "too large"),
        ("(" * 500 + "alpha" + ")" * 500 + " < 1", "deep"),
        ("alpha" + " + 1" * 10_000, "longer than"),
        (5, "not text"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_constraint_is_refused_with_its_place_and_cause(text, message):
    with pytest.raises(InputError, match=f"^line 2: .*{message}"):
        parse("alpha <= 1", text)


@pytest.mark.parametrize(
    "pair",
    [("alpha < beta", "beta < alpha"), ("alpha <= beta", "beta <= alpha"), ("alpha > 0.6", "alpha + beta < 0.5")],
)
def test_constraints_that_exclude_each_other_are_named(pair):
    with pytest.raises(InputError, match=r"^line 3: ") as error:
        parse(pair[0], "beta < 0.99", pair[1])
    assert f"{pair[0]!r} and {pair[1]!r} cannot hold together" in str(error.value)


def test_a_small_region_of_a_huge_box_is_not_taken_for_none():
    A, b = parse("alpha > 0", "alpha < beta", "alpha + beta < 1e-6", lower=(1e-12, 1e-12), upper=(1e6, 1e6))
    assert (b >= A @ [1e-12, 5e-7]).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_strict_inequality_holds_in_floats_up_to_its_edge_and_loses_almost_nothing(seed):
    rng = np.random.default_rng(seed)
    p, q, shift = rng.uniform(0.5, 2), rng.uniform(0.5, 2), 10 ** rng.uniform(-3, 3)
    A, b = parse(f"{p} * alpha + shift < {q} * beta + shift", fixed={"shift": shift})
    alpha = rng.uniform(0, 0.2, 500)
    edge = (b[0] - A[0, 0] * alpha) / A[0, 1]
    x = np.c_[alpha, edge + rng.integers(-2, 3, 500) * np.spacing(edge)]
    allowed = x[(x @ A.T <= b)[:, 0]]
    assert len(allowed) > 100
    assert (p * allowed[:, 0] + shift < q * allowed[:, 1] + shift).all()
    assert -1e-13 * (1 + shift) < b[0] < 0


def _combine(inner):
    number = st.integers(1, 9)
    return st.one_of(
        st.builds(lambda x, y: (f"{x[0]} + {y[0]}", x[1] + y[1]), inner, inner),
        st.builds(lambda x, y: (f"{x[0]}-({y[0]})", x[1] - y[1]), inner, inner),
        st.builds(lambda x, k: (f"-{k}*({x[0]})", -k * x[1]), inner, number),
        st.builds(lambda x, k: (f"({x[0]}) / {k} * R", x[1] / k * 2), inner, number),
    )


# Text, with its slopes in alpha and beta and its constant.
_atoms = {"alpha": [1.0, 0, 0], "beta": [0, 1.0, 0], "R": [0, 0, 2.0], "0.25": [0, 0, 0.25]}
expressions = st.recursive(st.sampled_from([(text, np.array(x)) for text, x in _atoms.items()]), _combine, max_leaves=8)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(expressions)
def test_any_linear_expression_gets_its_own_coefficients(expression):
    text, (slope_alpha, slope_beta, constant) = expression
    A, b = parse(f"{text} <= gamma", free=("alpha", "beta", "gamma"), lower=(0, 0, 0), upper=(1, 1, 1e12))
    np.testing.assert_allclose(np.c_[A, b], [[slope_alpha, slope_beta, -1, -constant]], atol=1e-9)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.sampled_from([*_atoms, *"+-*/()<>=. ", "<=", "1e308", "1e-320", "0"]) | st.text(max_size=2)))
def test_any_text_is_parsed_or_refused(pieces):
    with suppress(InputError):
        A, b = parse("".join(pieces))
        assert np.isfinite(A).all() and np.isfinite(b).all()
