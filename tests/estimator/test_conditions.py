"""Exact targets, equilibrium and constraints on moments, against closed forms and a general constrained solver."""

import json

import numpy as np
import pytest
from scipy import linalg, optimize
from scipy.stats import chi2

import estimation
from estimation import InputError, RunError
from tests.helpers import HERE
from tests.inference.cases import array, by_name, estimate_fixture, frame, positive_definite, warned, with_se  # noqa: F401

RNG = np.random.default_rng(17)
G, D, V = RNG.normal(size=(6, 3)), RNG.normal(size=6), positive_definite(RNG, 6) / 100
T = G @ [1.0, -0.5, 0.3] + 2 * D + RNG.normal(size=6) / 5
SE, BOX = np.sqrt(np.diag(V)), {"a": (-5, 5), "b": (-5, 5), "c": (-5, 5), "d": 2.0}
MARKET = np.array([0.5, 1.0, -2.0])  # excess = MARKET x + 0.3 d
METHODS = [
    "auto",
    "least_squares",
    pytest.param("nelder_mead", marks=pytest.mark.slow),
    {"method": "optuna", "sampler": "sobol"},
    pytest.param({"method": "optuna", "sampler": "sobol", "local": "cmaes"}, marks=pytest.mark.slow),
]


def linear(p):
    x = np.array([p["a"], p["b"], p["c"]])
    return by_name(G @ x + D * p["d"]) | {"excess": MARKET @ x + 0.3 * p["d"], "output": x.sum() + p["d"]}


def kkt(soft, C):
    """The slopes of the solution in the soft targets and in the right side of C x = c, under diagonal weights."""
    A = G[soft].T / SE[soft] ** 2
    inverse = np.linalg.inv(np.block([[A @ G[soft], C.T], [C, np.zeros((len(C),) * 2)]]))[:3]
    return inverse[:, :3] @ A, inverse[:, 3:]


def exact(*names):
    return {name: entry | {"exact": name in names} for name, entry in with_se(T, SE).items()}


@pytest.mark.parametrize("search", METHODS, ids=str)
def test_an_exact_target_holds_to_rounding_under_every_search_and_the_errors_allow_for_it(estimate, search):
    result = estimate(linear, BOX, exact("m0"), covariance=frame(V), search=search, simulation_ratio=4)
    of_soft, of_exact = kkt(slice(1, 6), G[:1])
    L = np.hstack([of_exact, of_soft])
    x = L @ (T - 2 * D)
    g, M = G @ x + 2 * D - T, np.eye(6) - G @ L
    J = g @ np.linalg.pinv(1.25 * M @ V @ M.T, rcond=1e-10) @ g
    assert result.status == "converged" and result.moments["m0"] == pytest.approx(T[0], abs=1e-10)
    assert array(result.estimates) == pytest.approx(x, abs=1e-6)
    assert result.loss == pytest.approx(np.sum((g / SE) ** 2), rel=1e-8)
    assert array(result.sensitivity) == pytest.approx(L, abs=1e-7)
    assert array(result.estimate_covariance) == pytest.approx(1.25 * L @ V @ L.T, rel=1e-6)
    assert array(result.worst_case_standard_errors) == pytest.approx(1.25**0.5 * np.abs(L) @ SE, rel=1e-6)
    assert array(result.fixed_sensitivity)[:, 0] == pytest.approx(-L @ D, rel=1e-6)
    assert result.j_test == pytest.approx({"statistic": J, "dof": 3, "p_value": chi2.sf(J, 3)}, rel=1e-5)
    assert result.moment_fit["m0"]["misfit_se"] == 0 and "m0" not in result.untargeted


def test_leaving_out_a_target_changes_the_variance_as_informativeness_says(estimate):
    result = estimate(linear, BOX, exact("m0"), covariance=frame(V))
    variance = array(result.standard_errors) ** 2
    for name in ("m0", "m3"):
        targets = exact("m0")
        targets[name]["weight"] = 0
        without = array(estimate(linear, BOX, targets, covariance=frame(V)).standard_errors) ** 2
        removal = [row[name] for row in result.informativeness["removal"].values()]
        assert removal == pytest.approx(without / variance - 1, rel=1e-5)


def test_exact_targets_alone_are_a_calibration(estimate):
    targets = {name: entry for name, entry in exact("m0", "m1", "m2").items() if entry["exact"]}
    result, inverse = estimate(linear, BOX, targets), np.linalg.inv(G[:3])
    assert array(result.estimates) == pytest.approx(inverse @ (T - 2 * D)[:3], abs=1e-10)
    assert array(result.standard_errors) == pytest.approx(np.sqrt(inverse**2 @ SE[:3] ** 2), rel=1e-6)
    assert (result.loss, result.j_test) == (0, None)


def test_an_exact_target_without_an_error_is_known_and_says_so(estimate):
    result = estimate(linear, BOX, with_se(T, SE) | {"m0": {"value": T[0], "exact": True}})
    assert array(result.standard_errors) == pytest.approx(np.sqrt(kkt(slice(1, 6), G[:1])[0] ** 2 @ SE[1:] ** 2))
    assert result.j_test["dof"] == 3 and warned(result, "exact 'm0' as known")


TAX = {"dearer": {"parameters": {"d": 3.0}}}


def test_an_equilibrium_is_solved_again_in_a_counterfactual_and_its_errors_carry_the_price(estimate):
    spec = {"covariance": frame(V), "counterfactuals": TAX}
    result = estimate(linear, BOX, by_name(T), equilibrium={"c": "excess"}, **spec)

    def inner(p):
        price = -(MARKET[:2] @ [p["a"], p["b"]] + 0.3 * p["d"]) / MARKET[2]
        return linear(p | {"c": price}) | {"price": price}

    loop = estimate(inner, {name: BOX[name] for name in "abd"}, by_name(T), **spec)
    assert abs(result.moments["excess"]) < 1e-10 and "excess" not in result.targets
    assert array(result.estimates) == pytest.approx([*array(loop.estimates), loop.moments["price"]], abs=1e-6)
    assert array(result.standard_errors) == pytest.approx(
        [*array(loop.standard_errors), loop.moment_fit["price"]["se"]]
    )
    assert result.j_test == pytest.approx(loop.j_test, rel=1e-6) and result.j_test["dof"] == 4
    assert array(result.fixed_sensitivity)[:2] == pytest.approx(array(loop.fixed_sensitivity), rel=1e-6)
    after, expected = result.counterfactuals["dearer"], loop.counterfactuals["dearer"]
    assert result.counterfactual_parameters["dearer"]["c"] == pytest.approx(expected["price"], abs=1e-6)
    assert after["output"] == pytest.approx(expected["output"], abs=1e-6)
    assert after["excess"] == pytest.approx({"value": 0, "se": 0, "change": 0, "change_se": 0}, abs=1e-10)


def curved(p):
    a, b, r = p["a"], p["b"], p["r"]
    return by_name([a + r, np.exp(b) * r, a * b + r**2]) | {"excess": r**3 + r - a * (1 - p["tax"]) - b}


def price(a, b, tax):
    return optimize.brentq(lambda r: r**3 + r - a * (1 - tax) - b, -9, 9, xtol=1e-14)


def looped(p):
    r = price(p["a"], p["b"], p["tax"])
    return curved(p | {"r": r}) | {"price": r}


CURVED = with_se([2.2, 1.4, 1.3], [0.1, 0.1, 0.1])
FREE = {"a": (0, 3), "b": (-1, 2), "tax": {"value": 0.1, "se": 0.02}}


def test_a_curved_equilibrium_gives_what_an_inner_loop_does_in_cells_and_bootstrap_draws_too(project):
    spec = {
        "counterfactuals": {"high": {"parameters": {"tax": 0.4}}},
        "inference": {"bootstrap": 10},
        "sweep": {"targets": {"m0": [2.6]}, "parameters": {"tax": [0.3]}, "leave_one_out": True},
        "search": "least_squares",
        **HERE,
    }
    found = estimation.sweep(curved, FREE | {"r": (0, 3)}, CURVED, equilibrium={"r": "excess"}, out="one", **spec)
    loop = estimation.sweep(looped, FREE, CURVED, out="other", **spec)
    for key in ("estimates", "standard_errors"):
        assert array(getattr(found, key))[:2] == pytest.approx(array(getattr(loop, key)), rel=1e-5)
    expected = loop.counterfactuals["high"]["price"]
    assert expected["change_se"] > 1e-3
    assert found.counterfactual_parameters["high"]["r"] == pytest.approx(expected, rel=1e-5)
    draws, theirs = found.bootstrap["estimates"], loop.bootstrap["estimates"]
    assert np.array([draws["a"], draws["b"]]) == pytest.approx(np.array([theirs["a"], theirs["b"]]), abs=1e-5)
    for name, cell in found.cells.items():
        assert abs(cell["moments"]["excess"]) < 1e-10 and cell["status"] == "converged"
        assert array(cell["estimates"])[:2] == pytest.approx(array(loop.cells[name]["estimates"]), abs=1e-5)
        solved = cell["counterfactual_parameters"]["high"]["r"]["value"]
        assert solved == pytest.approx(loop.cells[name]["counterfactuals"]["high"]["price"]["value"], abs=1e-5)
    assert "counterfactual.high.parameter.r" in found.table


def test_a_counterfactual_with_no_equilibrium_has_no_numbers(estimate):
    policies = {"ruin": {"parameters": {"tax": 9.0}}}
    result = estimate(curved, FREE | {"r": (0, 3)}, CURVED, equilibrium={"r": "excess"}, counterfactuals=policies)
    assert np.isnan(array(result.counterfactuals["ruin"])).all()
    assert np.isnan(array(result.counterfactual_parameters["ruin"])).all()
    assert warned(result, "'ruin' has no equilibrium", "r = 0", "'excess' is off by")


def banana(p):
    a, b = p["a"], p["b"]
    return by_name([a + 0.2 * b**2, b - 0.3 * a * b, a * b]) | {"size": a**2 + b**2}


BANANA, AB = with_se([1.5, 0.7, 1.2], [0.1, 0.2, 0.1]), {"a": (-2, 3), "b": (-2, 3)}


def reference(model, targets, *constraints):
    values, se = array(targets).T[:2]

    def loss(x):
        return np.sum(((array(model({"a": x[0], "b": x[1]}))[: len(se)] - values) / se) ** 2)

    options = {"ftol": 1e-14}
    starts = np.random.default_rng(0).uniform(-2, 3, (30, 2))
    ends = [
        optimize.minimize(loss, x, bounds=list(AB.values()), constraints=constraints, options=options) for x in starts
    ]
    holds = [end for end in ends if all(each["fun"](end.x) > -1e-8 for each in constraints) and end.success]
    return min(holds, key=lambda end: end.fun)


@pytest.mark.parametrize("search", METHODS, ids=str)
def test_a_binding_constraint_on_a_moment_holds_as_written_and_counts_as_an_equality(estimate, search):
    result = estimate(banana, AB, BANANA, constraints="size <= 1", search=search)
    best = reference(banana, BANANA, {"type": "ineq", "fun": lambda x: 1 - x @ x})
    assert 1 - 1e-9 < result.moments["size"] <= 1 and array(result.estimates) == pytest.approx(best.x, abs=1e-5)
    assert result.j_test["dof"] == 2 and warned(result, "'size <= 1' binds")
    assert array(result.estimate_covariance) @ best.x == pytest.approx([0, 0], abs=1e-7)


def test_a_constraint_with_room_changes_nothing(estimate):
    free, roomy = (estimate(banana, AB, BANANA, constraints=given) for given in ([], "size < 9"))
    assert array(roomy.estimates) == pytest.approx(array(free.estimates), abs=1e-6)
    assert array(roomy.standard_errors) == pytest.approx(array(free.standard_errors), rel=1e-5)
    assert not roomy.conditions["constraint 'size < 9'"]["binds"] and roomy.j_test["dof"] == 1


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 12))])
def test_random_conditions_in_any_units_give_the_best_point_that_meets_them(estimate, seed):
    rng = np.random.default_rng(seed)
    A, B, (c, d) = rng.normal(size=(3, 2)), rng.normal(size=(3, 2)), rng.uniform(-1, 2, (2, 2))
    unit, radius, sign = 10.0 ** rng.integers(-6, 7), rng.uniform(0.3, 1.2), rng.choice(["==", "<=", ">="])

    def model(p):
        x = np.array([p["a"], p["b"]])
        return by_name(A @ x + 0.3 * np.sin(B @ x)) | {"far": unit * np.sum((x - c) ** 2)}

    targets = with_se(A @ d + rng.normal(size=3) / 3, 10.0 ** rng.uniform(-2, 0, 3))
    result = estimate(model, AB, targets, constraints=f"far {sign} {unit * radius}", search="auto", inference="off")
    room = {
        "type": "eq" if sign == "==" else "ineq",
        "fun": lambda x: (radius - np.sum((x - c) ** 2)) * (-1 if sign == ">=" else 1),
    }
    assert result.loss == pytest.approx(reference(model, targets, room).fun, rel=1e-5)
    assert room["fun"](array(result.estimates)) > -1e-10


def test_a_condition_may_mix_parameters_and_moments_and_move_with_a_fixed_one(estimate):
    result = estimate(linear, BOX, with_se(T, SE), constraints="output - 2 * a == d / 4")
    of_soft, of_side = kkt(slice(6), np.array([[-1.0, 1, 1]]))
    assert array(result.estimates) == pytest.approx(of_soft @ (T - 2 * D) + of_side[:, 0] * -1.5, abs=1e-6)
    assert array(result.fixed_sensitivity)[:, 0] == pytest.approx(-of_soft @ D + of_side[:, 0] * -0.75, rel=1e-5)


def test_a_block_of_prices_clears_a_family_of_moments(estimate):
    def model(p):
        return {"excess": np.array([[2, 1], [1, 3]]) @ p["price"] - [p["cost"], 2], "spent": p["price"].sum()}

    parameters = {"price": {"size": 2, "bounds": [-3, 3]}, "cost": 1.0}
    policies = {"dear": {"parameters": {"cost": 2.0}}}
    result = estimate(model, parameters, {}, equilibrium={"price": "excess"}, counterfactuals=policies)
    assert result.estimates == pytest.approx({"price[0]": 0.2, "price[1]": 0.6}, abs=1e-10)
    assert result.counterfactuals["dear"]["spent"]["change"] == pytest.approx(0.4, abs=1e-10)


def test_a_noisy_equilibrium_holds_to_its_noise_and_says_so(estimate):
    draws = np.random.default_rng(0).normal(size=4000)

    def model(p):
        return by_name([p["a"] + p["r"], p["a"] - p["r"]]) | {"excess": np.mean(draws < p["r"] - p["a"]) - 0.40001}

    result = estimate(model, {"a": (-2, 2), "r": (-2, 2)}, with_se([1, 0.3], [0.1, 0.1]), equilibrium={"r": "excess"})
    assert abs(result.moments["excess"]) < 2e-3 and warned(result, "as nearly as the model's noise")
    assert array(result.estimates) == pytest.approx([0.63, 0.37], abs=0.03)


@pytest.mark.parametrize(
    ("excess", "bounds", "miss"),
    [
        (lambda r: r**2 + 1, (-3, 3), "1"),
        (lambda r: r + 1, (0, 1e6), "1"),
        (lambda r: 1.0 if r > 0.3 else -1.0, (-3, 3), "-?1"),
        (lambda r: r + (0.5 if r > 0 else -0.5), (-3, 3), "-?0.5"),
    ],
    ids=["no root", "root outside wide bounds", "a step", "a jump over zero"],
)
def test_an_equilibrium_that_does_not_exist_is_never_given_a_number(project, excess, bounds, miss):
    def model(p):
        return {"m": p["a"] + p["r"], "excess": excess(p["r"])}

    with pytest.raises(RunError, match=f"condition 'excess' is off by {miss}\\. "):
        estimation.estimate(
            model, {"a": (-5, 5), "r": bounds}, {"m": 1.0}, equilibrium={"r": "excess"}, out="run", **HERE
        )
    stored = json.loads((project.path / "run/result.json").read_text())
    assert (stored["status"], stored["estimates"], stored["loss"]) == ("failed", {}, None)


def test_conditions_that_only_the_model_makes_contradictory_are_both_named(estimate):
    def model(p):
        return {"m": p["a"], "one": p["a"] + p["b"], "two": p["a"] + p["b"]}

    with pytest.raises(RunError, match=r"(?=.*'one == 1' is off)(?=.*'two == 2' is off)"):
        estimate(model, {"a": (0, 1e6), "b": (0, 1e6)}, {"m": 1.0}, constraints=["one == 1", "two == 2"])


def test_a_run_out_of_budget_says_that_its_conditions_do_not_hold_and_a_larger_one_finishes_it(project):
    def run(most):
        spec = {"equilibrium": {"r": "excess"}, "search": {"max_evaluations": most}, "out": "run", **HERE}
        return estimation.estimate(curved, FREE | {"r": (0, 3)}, CURVED, **spec)

    short = run(12)
    assert short.status == "budget" and warned(short, "do not hold yet", "'excess' is off")
    assert abs(run(5000).moments["excess"]) < 1e-10


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"constraints": ["output <= 1", "output >= 2"]}, "'output <= 1' and constraint 'output >= 2' cannot hold"),
        ({"constraints": "excess == 1", "equilibrium": {"c": "excess"}}, "cannot hold together"),
        ({"constraints": f"m0 <= {T[0] - 1}", "targets": exact("m0")}, "exact target 'm0' and constraint"),
        ({"targets": exact("m0", "m1", "m2", "m3")}, "4 conditions .* outnumber the 3 free parameters"),
        ({"targets": exact("m0", "m1", "m2"), "constraints": "a == b"}, "outnumber the 2 free parameters that"),
        ({"constraints": "outptu <= 1"}, "'outptu' is not a parameter, and .* Did you mean 'output'"),
        ({"constraints": "a * output <= 1"}, "not linear.*return that expression as a moment"),
        ({"equilibrium": {"c": "exces"}}, "no moment called 'exces'. Did you mean 'excess'"),
        ({"equilibrium": {"excess": "c"}}, "The parameter comes first"),
        ({"equilibrium": {"d": "excess"}}, "'d' is fixed"),
        ({"equilibrium": {"b": "excess", "c": "excess"}}, "a moment of its own"),
        ({"equilibrium": {"c": "excess"}, "counterfactuals": {"x": {"parameters": {"c": 1}}}}, "solves for again"),
        ({"equilibrium": {"c": "excess"}, "counterfactuals": TAX, "constraints": "a == c"}, "ties 'c'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_conditions_that_cannot_work_are_refused_with_the_reason(estimate, spec, message):
    spec = dict(spec)
    with pytest.raises(InputError, match=message):
        estimate(linear, BOX, spec.pop("targets", with_se(T, SE)), **spec)


def test_a_linear_equality_among_parameters_holds_at_every_point_and_both_get_errors(estimate):
    seen = []

    def model(p):
        seen.append(p["a"] + 2 * p["b"] - p["d"])
        return linear(p)

    result = estimate(model, BOX, with_se(T, SE), constraints="a + 2*b == d", search="auto")
    of_soft, of_side = kkt(slice(6), np.array([[1.0, 2, 0]]))
    assert np.abs(seen).max() < 1e-14 * 10
    assert array(result.estimates) == pytest.approx(of_soft @ (T - 2 * D) + 2 * of_side[:, 0], abs=1e-6)
    assert array(result.estimate_covariance) == pytest.approx(of_soft * SE**2 @ of_soft.T, rel=1e-6)
    assert array(result.fixed_sensitivity)[:, 0] == pytest.approx(-of_soft @ D + of_side[:, 0], rel=1e-5)
    assert result.j_test["dof"] == 4 and linalg.norm(array(result.sensitivity) - of_soft) < 1e-7


@pytest.mark.parametrize(
    ("excess", "is_doubted"),
    [
        (lambda r, t: (r - 1 + 0.4 * t) * (r - 1.2 - 1.8 * t), True),
        (lambda r, t: (r - 1.2) * (r - 1.5) * (r - 3) - t, True),
        (lambda r, t: np.exp(r - 1.2) - 1 - 9 * t, False),
    ],
    ids=["the other root is nearer", "the branch vanishes", "one branch"],
)
def test_a_counterfactual_that_may_be_on_another_branch_is_warned_of(estimate, excess, is_doubted):
    def model(p):
        return {"m": p["r"] + p["a"], "a": p["a"], "excess": excess(p["r"], p["t"])}

    parameters, policies = {"a": (-1, 1), "r": (0, 4), "t": 0.0}, {"up": {"parameters": {"t": 0.2}}}
    spec = {"equilibrium": {"r": "excess"}, "counterfactuals": policies, "search": {"starts": 6}}
    result = estimate(model, parameters, {"m": 1.3, "a": 0.1}, **spec)
    assert result.estimates["r"] == pytest.approx(1.2) and warned(result, "'up'", "may not be the one") == is_doubted


@pytest.mark.slow
def test_a_gap_that_only_fades_away_is_no_equilibrium_but_a_root_on_a_bound_is(estimate):
    def model(p):
        return {"m": p["a"], "excess": p["r"] if p["t"] == 1 else np.exp(-p["r"]) - 0.1 * (1 - p["t"] / 2)}

    policies = {"fades": {"parameters": {"t": 2}}, "at zero": {"parameters": {"t": 1}}}
    parameters = {"a": (0, 2), "r": (0, 50), "t": 0.0}
    result = estimate(model, parameters, {"m": 1}, equilibrium={"r": "excess"}, counterfactuals=policies)
    assert result.counterfactual_parameters["fades"]["r"]["value"] is None and warned(
        result, "'fades' has no equilibrium"
    )
    assert result.counterfactual_parameters["at zero"]["r"]["value"] == pytest.approx(0, abs=1e-9)


def test_what_a_counterfactual_a_later_stage_or_a_simulation_does_to_a_condition_is_said(estimate):
    spec = {"constraints": "b < a", "counterfactuals": {"far": {"parameters": {"b": 4}}}, "simulation_ratio": 1}
    first = estimate(linear, BOX, with_se(T, SE), equilibrium={"c": "excess"}, **spec)
    assert warned(first, "'far'", "outside the constraint 'b < a'") and warned(first, "'excess' as free of noise")
    assert warned(estimate(linear, {"d": (0, 4)}, with_se(T, SE), after=first), "price 'c' is held fixed here")
