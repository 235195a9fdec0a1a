"""Scaled parameters, curves, a counterfactual's own equilibrium and best policies, against closed forms."""

import numpy as np
import pytest

import estimation
from estimation.report import policy_exhibits
from tests.helpers import HERE
from tests.inference.cases import estimate_fixture, warned, with_se  # noqa: F401

E, G, SE = 0.5, 2.0, np.array([0.05, 0.1])
PARAMETERS = {"e": (0.1, 2), "g": (1, 4), "tax": 0.2, "transfer": 0.0}
TARGETS = with_se([E, G], SE)
BEST = {"maximize": "welfare", "over": {"tax": [0, 0.9]}, "equilibrium": {"transfer": "budget"}}


def economy(p):
    """Earnings are (1 - tax)^e, and a unit of transfer is worth g. The best tax is (g - 1) / (g - 1 + g e)."""
    e, g, tax = p["e"], p["g"], p["tax"]
    revenue = tax * (1 - tax) ** e
    welfare = (1 - tax) ** (1 + e) / (1 + e) + g * p["transfer"]
    return {"m0": e, "m1": g, "revenue": revenue, "budget": revenue - p["transfer"], "welfare": welfare}


def best_tax(e, g):
    return (g - 1) / (g - 1 + g * e)


def balanced(e, g, tax):
    return {"e": e, "g": g, "tax": tax, "transfer": tax * (1 - tax) ** e}


def effect(after, before):
    """By complex steps through closed forms in e and g."""
    level, change = (
        np.array([f(E + 1e-20j, G).imag, f(E, G + 1e-20j).imag]) * 1e20
        for f in (after, lambda e, g: after(e, g) - before(e, g))
    )
    se, change_se = np.linalg.norm(level * SE), np.linalg.norm(change * SE)
    expected = {"value": after(E, G), "se": se, "change": after(E, G) - before(E, G), "change_se": change_se}
    return pytest.approx(expected, rel=2e-4, abs=1e-8)


def moment(name, **changes):
    return lambda e, g: economy({"e": e, "g": g, "tax": 0.2, "transfer": 0.0} | changes)[name]


def test_every_kind_matches_its_closed_form(estimate):
    policies = {
        "stiffer": {"parameters": {"e": {"scale": 1.1}}},
        "curve": {"parameters": {"tax": {"values": np.array([0.1, 0.6])}}, "equilibrium": {"transfer": "budget"}},
        "laffer": {"maximize": "revenue", "over": {"tax": [0, 0.99]}},
        "best": BEST,
    }
    result = estimate(economy, PARAMETERS, TARGETS, counterfactuals=policies)
    found, solved = result.counterfactuals, result.counterfactual_parameters
    assert not warned(result, "counterfactual")
    assert list(found) == ["stiffer", "curve[0]", "curve[1]", "laffer", "best"]
    assert found["stiffer"]["revenue"] == effect(lambda e, g: moment("revenue")(1.1 * e, g), moment("revenue"))
    assert solved["curve[1]"]["transfer"] == effect(moment("revenue", tax=0.6), lambda e, g: 0)
    assert found["curve[1]"]["budget"] == effect(lambda e, g: 0, moment("budget"))
    assert solved["laffer"] == {"tax": effect(lambda e, g: 1 / (1 + e), lambda e, g: 0.2)}
    assert solved["best"]["tax"] == effect(best_tax, lambda e, g: 0.2)
    assert solved["best"]["transfer"] == effect(lambda e, g: balanced(e, g, best_tax(e, g))["transfer"], lambda e, g: 0)
    at_best = effect(lambda e, g: economy(balanced(e, g, best_tax(e, g)))["welfare"], moment("welfare"))
    assert found["best"]["welfare"] == at_best
    assert result.counterfactual_settings["best"]["lies_on"] == ["curve"]


def test_a_best_policy_on_a_limit_says_so_and_follows_the_limit(estimate):
    policies = {
        "bound": BEST | {"over": {"tax": [0, 0.3]}},
        "constraint": {"maximize": "revenue", "over": {"tax": [0, 0.9]}},
    }
    result = estimate(economy, PARAMETERS, TARGETS, counterfactuals=policies, constraints=["tax <= e - 0.1"])
    found, solved = result.counterfactuals, result.counterfactual_parameters
    assert solved["bound"]["tax"] == pytest.approx({"value": 0.3, "se": None, "change": 0.1, "change_se": None})
    assert found["bound"]["welfare"] == effect(lambda e, g: economy(balanced(e, g, 0.3))["welfare"], moment("welfare"))
    assert solved["constraint"]["tax"] == effect(lambda e, g: e - 0.1, lambda e, g: 0.2)
    limits = {name: each["on_limit"] for name, each in result.counterfactual_settings.items()}
    assert limits == {"bound": {"tax": "upper"}, "constraint": {"tax": "constraint"}}
    assert warned(result, "'bound'", "upper bound") and not warned(result, "lack a standard error")
    assert "On upper bound" in (result.directory / "tables/counterfactuals.tex").read_text()
    assert "on upper bound" in str(result)


@pytest.mark.slow
def test_the_best_shares_carry_a_fixed_parameters_error_in_the_specs_own_equilibrium(estimate):
    """The price is g s0, and the cost price * s0 + e s1² + c s2² is least at shares in the ratio 1/g : 1/e : 1/c."""

    def model(p):
        s = p["share"]
        cost = p["price"] * s[0] + p["e"] * s[1] ** 2 + p["c"] * s[2] ** 2
        return {"m0": p["e"], "m1": p["g"], "excess": p["price"] - p["g"] * s[0], "cost": cost}

    shares = {"value": [0.2, 0.3, 0.5], "simplex": True}
    parameters = {"e": (0.1, 2), "g": (1, 4), "price": (0, 4), "share": shares, "c": {"value": 1.0, "se": 0.2}}
    policies = {"best": {"minimize": "cost", "over": {"share": [0, 1]}}}
    result = estimate(model, parameters, TARGETS, counterfactuals=policies, equilibrium={"price": "excess"})
    inverses, errors = 1 / np.array([G, E, 1.0]), np.array([0.1, 0.05, 0.2])
    best = inverses / inverses.sum()
    slopes = (np.eye(3) - best[:, None]) * -(inverses**2) / inverses.sum()
    found = [result.counterfactual_parameters["best"][f"share[{i}]"] for i in range(3)]
    assert [each["value"] for each in found] == pytest.approx(best, rel=1e-5)
    assert [each["se"] for each in found] == pytest.approx(np.linalg.norm(slopes * errors, axis=1), rel=1e-3)


DRAWS = np.random.default_rng(0).random(20_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("revenue", "tolerance"),
    [
        (lambda t, e: t * (1 - t) ** e if 0.5 < t < 0.8 else -1e10 * (1 + t), 1e-4),  # a penalty in most of the box
        (lambda t, e: max(t * (1 - t) ** e, 0.38 - 5 * (t - 0.2) ** 2), 1e-4),  # a lower peak at the baseline
        (lambda t, e: t * np.mean((1 - t) ** e > DRAWS), 0.1),  # simulated
    ],
)
def test_the_top_of_an_awkward_laffer_curve(estimate, revenue, tolerance):
    def model(p):
        return {"m0": p["e"], "m1": p["g"], "revenue": revenue(p["tax"], p["e"])}

    policies = {"top": {"maximize": "revenue", "over": {"tax": [0, 0.99]}}}
    found = estimate(model, PARAMETERS, TARGETS, counterfactuals=policies).counterfactual_parameters["top"]["tax"]
    assert (found["value"], found["se"]) == pytest.approx((1 / (1 + E), SE[0] / (1 + E) ** 2), rel=tolerance)


@pytest.mark.slow
def test_a_policy_that_cannot_be_trusted_says_why(estimate):
    def model(p):
        if p["tax"] > 0.6:
            raise estimation.Infeasible("a revolt")
        return economy(p)

    policies = {
        "edge": {"maximize": "revenue", "over": {"tax": [0, 0.9]}},
        "idle": {"maximize": "revenue", "over": {"transfer": [0, 1]}},
        "endless": {"maximize": "welfare", "over": {"transfer": [0, np.inf]}},
        "slip": {"maximize": "wellfare", "over": {"tax": [0, 0.5]}},
        "curve": {"parameters": {"tax": {"values": [0.5, 0.7, 0.8]}}},
    }
    result = estimate(model, PARAMETERS, {"m0": E, "m1": G}, counterfactuals=policies)
    assert warned(result, "'edge'", "0.6, is at the edge")
    assert warned(result, "'idle'", "does not depend on 'transfer'")
    assert warned(result, "'endless'", "without limit")
    assert result.counterfactual_parameters["endless"]["transfer"]["value"] is None
    assert warned(result, "'slip'", "Did you mean 'welfare'?")
    assert warned(result, "'curve[1]'", "a revolt", "The same holds in 'curve[2]'")


@pytest.mark.slow
def test_a_stopped_search_for_a_policy_resumes_and_a_new_range_is_kept_to(tmp_path):
    calls, stop = [], [np.inf]

    def run(folder, upper=0.9):
        def model(p):
            calls.append(p["tax"])
            if len(calls) == stop[0]:
                raise KeyboardInterrupt
            return economy(p)

        policies = {"best": {"maximize": "revenue", "over": {"tax": [0, upper]}}}
        spec = {"search": "least_squares", "counterfactuals": policies, "out": tmp_path / folder}
        return estimation.estimate(model, PARAMETERS, TARGETS, **spec, **HERE)

    whole = run("whole")
    cost, stop[0] = len(calls), len(calls) + next(i for i, tax in enumerate(calls) if tax != 0.2) + 60
    with pytest.raises(KeyboardInterrupt):
        run("stopped")
    assert run("stopped").counterfactual_parameters == whole.counterfactual_parameters
    assert len(calls) <= 2 * cost + 20
    assert run("stopped", upper=0.4).counterfactual_parameters["best"]["tax"]["value"] == 0.4


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"maximize": "welfare"}, "say which parameters to choose"),
        ({"over": {"tax": [0, 1]}}, "say what `over` is to achieve"),
        (BEST | {"over": {"taxx": [0, 1]}}, "Did you mean 'tax'"),
        (BEST | {"over": {"tax": [1, 0]}}, "lower bound must be below"),
        (BEST | {"over": {"tax": 0.5}}, r"give its range as \[lower, upper\]"),
        (BEST | {"maximize": "budget"}, "nothing to maximize"),
        (BEST | {"parameters": {"tax": 0.1}}, "also chooses it"),
        (BEST | {"parameters": {"transfer": {"scale": 2}}}, "solves for again"),
        ({"equilibrium": {"budget": "transfer"}}, "parameter comes first"),
        ({"maximize": "welfare", "over": {"share[0]": [0, 1]}}, "cannot move"),
        ({"parameters": {"tax": [0, 0.1]}}, "for a curve, write"),
        ({"parameters": {"tax": {"scal": 2}}}, "Did you mean 'scale'"),
        ({"parameters": {"tax": {"scale": "10%"}}}, "5% is 0.05"),
        ({"parameters": {"tax": {"values": []}}}, "must be a list"),
        ({"parameters": {"tax": {"values": [0, 1]}, "e": {"scale": [1, 2, 3]}}}, "need one length"),
        ({"parameters": {"share": {"scale": 2}}}, "cannot be scaled"),
    ],
)
def test_a_policy_that_makes_no_sense_is_refused_before_the_run(estimate, policy, message):
    parameters = PARAMETERS | {"share": {"value": [0.4, 0.6], "simplex": True}}
    with pytest.raises(estimation.InputError, match=message):
        estimate(economy, parameters, TARGETS, counterfactuals={"policy": policy})


def test_blocks_are_scaled_and_run_over_grids_and_keep_their_own_names(estimate):
    def model(p):
        return {"mean": p["gamma"]["shape"] * p["gamma"]["scale"], "sum": p["rates"].sum()}

    parameters = {"gamma": {"value": {"shape": 2, "scale": 3}}, "rates": {"value": [1, 2]}}
    policies = {
        "set": {"parameters": {"gamma": {"shape": 1, "scale": 5}}},
        "both": {"parameters": {"rates": {"values": [[1, 0], [1, 7]]}, "gamma": {"scale": [1, 2]}}},
    }
    result = estimate(model, parameters, {}, counterfactuals=policies)
    found = {name: [each["value"] for each in moments.values()] for name, moments in result.counterfactuals.items()}
    assert found == {"set": [5, 3], "both[0]": [6, 1], "both[1]": [24, 8]}
    assert result.counterfactual_settings["both[1]"]["along"] == "rates[1]"


def test_a_long_curve_is_brief_on_paper_and_whole_in_the_csv(estimate):
    policies = {"rates": {"parameters": {"tax": {"values": np.arange(21) / 20}}}}
    result = estimate(lambda p: {"y": p["tax"] * np.arange(1, 9)}, {"tax": 0.2}, {}, counterfactuals=policies)
    tex, numbers = ((result.directory / f"tables/counterfactuals.{end}").read_text() for end in ("tex", "csv"))
    places = [line.partition(" = ")[2].split()[0] for line in tex.splitlines() if " at tax = " in line]
    assert places == [f"{i / 10:g}" for i in range(11)] * 2
    assert "146 more are in" in tex and numbers.count(",y[") == 21 * 8
    (chart,) = policy_exhibits.curves(result._record, 6)
    assert "The first 6 of 8 outcomes" in chart.caption and not chart.omitted  # which is printed inside the figure
