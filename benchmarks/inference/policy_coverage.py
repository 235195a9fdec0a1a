"""Do the errors of a best policy cover? `python benchmarks/inference/policy_coverage.py [DRAWS]`

The economy is synthetic. Earnings are (1 - tax)^e, a unit of transfer is worth g, and the budget is balanced. Each draw
samples three targets around their true values, and estimates and optimises as a user's run would. The truth is known:
the best tax is (g - 1) / (g - 1 + g e).
"""

import sys
import tempfile

import numpy as np

import estimation

TRUTH = {"e": 0.5, "g": 2.0, "tax": 0.2, "transfer": 0.0}
ERRORS = {"earnings": 0.01, "value": 0.1, "ratio": 0.3}
BALANCED = {"equilibrium": {"transfer": "budget"}}
POLICIES = {
    "best": {"maximize": "welfare", "over": {"tax": [0, 0.9]}, **BALANCED},
    "curve": {"parameters": {"tax": {"values": [0.7]}}, **BALANCED},
}


def economy(p):
    e, g, tax = p["e"], p["g"], p["tax"]
    earnings = (1 - tax) ** e
    welfare = (1 - tax) * earnings / (1 + e) + g * p["transfer"]
    return {
        "earnings": earnings,
        "value": g,
        "ratio": g / e,
        "budget": tax * earnings - p["transfer"],
        "welfare": welfare,
    }


def balanced(tax):
    return TRUTH | {"tax": tax, "transfer": tax * (1 - tax) ** TRUTH["e"]}


def draw(rng):
    """For each figure, its value and its standard error."""
    true = economy(TRUTH)
    targets = {name: {"value": rng.normal(true[name], se), "se": se} for name, se in ERRORS.items()}
    parameters = TRUTH | {"e": (0.1, 2), "g": (1, 4)}
    with tempfile.TemporaryDirectory() as folder:
        spec = {"search": "least_squares", "counterfactuals": POLICIES, "workers": 0, "tracking": "off"}
        result = estimation.estimate(economy, parameters, targets, out=f"{folder}/run", **spec)
    chosen, gain = result.counterfactual_parameters["best"], result.counterfactuals["best"]["welfare"]
    levels = chosen["tax"], chosen["transfer"], result.counterfactuals["curve[0]"]["welfare"]
    return [*((each["value"], each["se"]) for each in levels), (gain["change"], gain["change_se"])]


def main(draws):
    best = balanced((TRUTH["g"] - 1) / (TRUTH["g"] - 1 + TRUTH["g"] * TRUTH["e"]))
    truths = {
        "best tax": best["tax"],
        "its transfer": best["transfer"],
        "welfare at a tax of 0.7": economy(balanced(0.7))["welfare"],
        "gain from the best tax": economy(best)["welfare"] - economy(TRUTH)["welfare"],
    }
    rng = np.random.default_rng(0)
    values, errors = np.array([draw(rng) for _ in range(draws)], float).T
    print(f"{draws} draws. A coverage of 95% is measured to within {196 * (0.95 * 0.05 / draws) ** 0.5:.1f} points.")
    print(f"{'':26}{'truth':>8}{'mean':>8}{'spread':>8}{'mean se':>9}{'covers':>8}")
    for (name, truth), value, se in zip(truths.items(), values, errors, strict=True):
        covers = np.mean(np.abs(value - truth) <= 1.96 * se)
        print(f"{name:26}{truth:8.4f}{value.mean():8.4f}{value.std(ddof=1):8.4f}{se.mean():9.4f}{covers:8.1%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
