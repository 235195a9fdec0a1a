import re

import estimation
from tests.helpers import HERE
from tests.report.runs import Report

LOCAL = {"search": "least_squares", **HERE}


def line(result, start):
    return re.split(r"  +", next(text for text in result.summary().splitlines() if text.startswith(start)))


def test_the_ends_of_a_narrow_interval_can_be_told_apart(project):
    targets = {"m": {"value": 609.61, "se": 0.001}}
    result = estimation.estimate(lambda p: {"m": p["a"]}, {"a": (0, 1000)}, targets, **LOCAL)
    assert "[609.6080, 609.6120]" in line(result, "a ")


def test_a_fall_in_a_negative_estimate_is_a_negative_change(project):
    cells = {"targets": {"m": [-0.9]}}
    result = estimation.sweep(lambda p: {"m": p["a"]}, {"a": (-2, 0)}, {"m": -0.8}, sweep=cells, **LOCAL)
    assert re.search(r"(?m)^a .* m=-0.9 .* -12.5%$", result.summary())


def test_an_effect_is_not_said_always_to_keep_its_sign_if_a_cell_has_none(project):
    def model(p):
        if p["a"] * p["tax"] > 1:
            raise estimation.Infeasible("nobody works")
        return {"m": p["a"], "revenue": p["a"] * p["tax"]}

    policies = {"high": {"parameters": {"tax": 1}}, "low": {"parameters": {"tax": 0.1}}}
    more = {"counterfactuals": policies, "sweep": {"targets": {"m": [0.6, 2]}}}
    result = estimation.sweep(model, {"a": (0, 3), "tax": 0}, {"m": 0.5}, **more, **LOCAL)
    printed = dict(re.findall(r"(?m)^(high|low) .*  (always|unknown.*)$", result.summary()))
    assert printed == {"high": "unknown in 1 cell", "low": "always"}
    assert Report.at(result.directory).rows_of("high")[0][-1] == "unknown in 1 cell"


def test_an_exact_fit_blames_no_moment_for_its_loss(project):
    def shown(targets):
        result = estimation.estimate(lambda p: {"m": p["a"] ** 2, "n": p["a"] ** 3}, {"a": (1, 3)}, targets, **LOCAL)
        return result.summary().lower(), (result.directory / "tables" / "fit.md").read_text().lower()

    assert not any("share of loss" in text for text in shown({"m": 2, "n": 2**1.5}))
    assert all("share of loss" in text for text in shown({"m": 2, "n": 2.83}))
