"""One spec with blocks, conditions, a prior and rows, through each command and on Ray."""

import json

import pytest

import estimation
from tests.helpers import HERE, QUIETLY

MODEL = """
    import numpy as np
    import estimation

    DRAWS = np.random.default_rng(0).normal(size=(200, 6))

    def moments(p):
        a, b, _ = p["share"]
        excess = p["r"] ** 3 + p["r"] - a * (1 - p["tax"]) - p["wage"]["low"]
        means = [a + p["r"], b * p["gamma"], p["gamma"] - a, p["wage"]["low"], a * b, p["r"] + b]
        return estimation.Rows({"m": DRAWS / 5 + means, "excess": np.full(200, excess), "debt": np.full(200, a + b)})

    def weights(p):
        return np.diag(np.arange(1, 7) * 1000 * (1 + p["r"] ** 2))
    """
SPEC = """
    model: model.py
    parameters:
      share: {size: 3, simplex: true}
      wage: {names: [low], bounds: [0, 2], prior: {mean: 0.5, sd: 0.1}}
      gamma: {bounds: [0, .inf], start: 2}
      r: [0, 2]
      tax: {value: 0.1, se: 0.01}
    constraints: debt <= 0.7
    equilibrium: {r: excess}
    targets:
      m: {value: [1.1, 0.6, 1.5, 0.5, 0.15, 0.95], exact: [false, false, true, false, false, false]}
    weighting: model.py:weights
    search: least_squares
    counterfactuals:
      high: {parameters: {tax: 0.4}}
    """
KEYS = "estimates standard_errors counterfactuals counterfactual_parameters conditions priors loss"


@pytest.fixture
def study(project):
    project.write("model.py", MODEL)
    project.write("spec.yaml", SPEC)
    return project


def findings(result):
    return {key: result[key] for key in KEYS.split()}


@pytest.mark.slow
def test_it_is_checked_run_resumed_from_its_frozen_spec_and_reported(study):
    checked = json.loads(study.smm("check", "spec.yaml", "--seconds", "2", "--json").stdout)
    assert checked["ok"], checked
    result = estimation.run("spec.yaml", out="run", **HERE)
    assert all(each["binds"] and abs(each["gap"]) < 1e-9 for each in result.conditions.values())
    assert len(result.conditions) == 3 and result.counterfactual_parameters["high"]["r"]["change_se"] > 0
    assert result.standard_errors["share[2]"] is None and result.identification["on_constraint"] == ["share[2]"]
    assert estimation.evaluate("run")["loss"] == pytest.approx(result.loss)
    page = (study.path / "run/report.html").read_text()
    assert all(words in page for words in ("equilibrium condition", "Std. devs. away", "exact", "[0, ∞]"))

    before, journal = study.result("run"), study.lines("run/journal.jsonl")
    (study.path / "run/result.json").unlink()
    assert estimation.load("run").estimates == pytest.approx(result.estimates, abs=0.1)
    study.smm("resume", "run", *QUIETLY)
    assert findings(study.result("run")) == findings(before) and study.lines("run/journal.jsonl") == journal


@pytest.mark.slow
def test_it_gives_the_same_on_ray_and_its_findings_reach_mlflow(study):
    from mlflow import MlflowClient

    estimation.run("spec.yaml", out="here", **HERE)
    study.smm("run", "spec.yaml", "--out", "ray", "--workers", "2", "--tracking", "store.db")
    assert findings(study.result("ray")) == findings(study.result("here"))
    client = MlflowClient(f"sqlite:///{study.path / 'store.db'}")
    (run,) = client.search_runs([each.experiment_id for each in client.search_experiments()])
    price = study.result("ray")["counterfactual_parameters"]["high"]["r"]["value"]
    assert run.data.metrics["counterfactual.high.parameter.r"] == price and "prior_loss.wage:low" in run.data.metrics
