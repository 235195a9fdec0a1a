"""Published numbers, through the public API. Each file of cases names its own source."""

import io
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from estimation import Rows
from tests.inference.cases import array, by_name, estimate_fixture, frame, with_se  # noqa: F401

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"
pytestmark = pytest.mark.skipif(not REFERENCE.is_dir(), reason=f"the reference cases are not at {REFERENCE}")


def read(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def parameters_of(case):
    return {
        name: {"bounds": bounds, "start": start}
        for name, bounds, start in zip(case["parameters"], case["bounds"], case["start"], strict=True)
    }


@pytest.mark.parametrize("start", ["start2", pytest.param("start1", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", sorted(path.stem for path in REFERENCE.glob("nist/*.json")))
def test_nist_certified_estimates_and_errors(estimate, name, start):
    case = read(f"nist/{name}")
    data = {"np": np, "x": np.array(case["x"]), "y": np.array(case["y"])}
    formula, response = compile(case["formula"], name, "eval"), eval(case["response"], data)
    certified, first = np.array(case["certified"]), np.array(case[start])
    # NIST gives no bounds. These keep each parameter's sign, where the start has it.
    low, high = np.minimum(first, certified), np.maximum(first, certified)
    bounds = np.column_stack([low - np.abs(low) / 2, high + np.abs(high) / 2]).tolist()

    def model(p):
        with np.errstate(all="ignore"):
            return {"y": eval(formula, {**data, "b": list(p.values())})}

    parameters = {f"b{j}": {"bounds": bounds[j], "start": first[j]} for j in range(len(first))}
    # From MGH17's far start, one local search ends in a true local minimum on these bounds.
    search = {"method": "auto" if (name, start) == ("MGH17", "start1") else "least_squares"}
    targets = {"y": {"value": response, "se": case["residual_sd"]}}
    result = estimate(model, parameters, targets, search=search, inference={"sets": False})
    # Terms can swap places, so compare the parameters in order of size.
    order, certified_order = np.argsort(array(result.estimates)), np.argsort(certified)
    assert array(result.estimates)[order] == pytest.approx(certified[certified_order], rel=1e-5, abs=0)
    certified_sd = np.array(case["certified_sd"])[certified_order]
    assert array(result.standard_errors)[order] == pytest.approx(certified_sd, rel=1e-5, abs=0)
    assert result.j_test["dof"] == case["dof"]
    if name != "Lanczos1":  # which fits to rounding error
        assert result.j_test["statistic"] == pytest.approx(case["dof"], rel=1e-8)


def gmm(estimate, case, scheme):
    data = {key: np.array(column, float) for key, column in case["data"].items()}
    data |= {"np": np, "const": np.ones(case["N"])}
    Z = np.column_stack([eval(instrument, data) for instrument in case["instruments"]])
    if "regressors" in case:
        data["X"] = np.column_stack([data[regressor] for regressor in case["regressors"]])

    def residual(p):
        return eval(case["residual"], {**data, "b": np.array(list(p.values()))})

    def covariance(p):
        h = Z * residual(p)[:, None]
        h = h - h.mean(axis=0) if scheme == "two_step_centred" else h
        return h.T @ h / len(h) ** 2

    first = frame(np.linalg.inv(Z.T @ Z / len(Z)))
    inference = {"first_step": first, "sets": False}
    weighting = {
        "one_step_identity": {"weighting": "identity"},
        "one_step": {"weighting": first},
    }.get(scheme, {"weighting": scheme.removesuffix("_centred"), "inference": inference})
    targets = by_name(np.zeros(Z.shape[1]))
    return estimate(
        lambda p: by_name(residual(p) @ Z / len(Z)), parameters_of(case), targets, covariance=covariance, **weighting
    )


@pytest.mark.parametrize(
    ("name", "scheme"),
    [("gmm_docvis", scheme) for scheme in ("one_step", "two_step", "two_step_centred")]
    + [("gmm_hall_euler", scheme) for scheme in ("one_step_identity", "one_step", "iterated")],
)
def test_published_gmm_estimates_errors_and_j(estimate, name, scheme):
    case = read(name)
    result, expected = gmm(estimate, case, scheme), case["expected"][scheme]
    theta_tolerance, se_tolerance, j_tolerance = (1e-4, 1e-5, 1e-5) if name == "gmm_docvis" else (5e-4, 3e-4, 2e-5)
    assert result.status == "converged"
    assert np.max(np.abs(array(result.estimates) - expected["theta"]) / expected["se"]) < theta_tolerance
    assert array(result.uncorrected_standard_errors) == pytest.approx(expected["se"], rel=se_tolerance)
    if "J" in expected:
        assert result.j_test["statistic"] == pytest.approx(expected["J"], rel=j_tolerance)
        assert result.j_test["dof"] == expected["J_dof"]
    if "p" in expected:
        assert result.j_test["p_value"] == pytest.approx(expected["p"], abs=5e-5)
    if "se_efficient" in expected:  # the same formula, under the covariance that gave the weights
        first = np.array(case["expected"]["one_step"]["theta"])
        data = {key: np.array(column, float) for key, column in case["data"].items()} | {"const": np.ones(case["N"])}
        X, Z = (np.column_stack([data[column] for column in case[key]]) for key in ("regressors", "instruments"))
        V = np.cov(Z.T * (data["docvis"] / np.exp(X @ first) - 1), bias=True) / case["N"]
        G = array(result.jacobian["slopes"])
        efficient = np.sqrt(np.diag(np.linalg.inv(G.T @ np.linalg.solve(V, G))))
        assert efficient == pytest.approx(expected["se_efficient"], rel=se_tolerance)


def test_cocci_and_plagborg_mollers_worked_example(estimate):
    case = read("gmm_worst_case")
    values, se, expected = case["data"]["moments"], np.array(case["data"]["se"]), case["expected"]
    V, targets = frame(np.outer(se, se) * case["data"]["correlation"]), with_se(values, se)

    def run(**spec):
        return estimate(
            lambda p: by_name(eval(case["model"], {"np": np, "b": [*p.values()]})), parameters_of(case), **spec
        )

    def same(found, published):
        return found == pytest.approx(published, abs=1e-7)

    result = run(targets=targets)
    assert same(array(result.estimates), expected["diagonal"]["theta"])
    assert same(array(result.worst_case_standard_errors), expected["diagonal"]["se_worst_case"])
    selected = result.efficient_selection.values()
    assert same([each[key] for each in selected for key in ("estimate", "se")], [1.1, 0.1, -0.05, 0.025])
    assert [each["targets"] for each in selected] == [["m0"], ["m2"]]
    assert result.worst_case_j_test["p_value"] == pytest.approx(0.44176, abs=5e-6)
    result = run(targets=targets, covariance=V)
    assert same(array(result.standard_errors), expected["diagonal"]["se_known_correlation"])

    result = run(targets=targets, covariance=V, weighting="optimal")
    assert same(array(result.estimates), expected["efficient"]["theta"])
    assert same(array(result.standard_errors), expected["efficient"]["se"])
    assert same([result.j_test["dof"], result.j_test["p_value"]], [1, expected["efficient"]["p"]])

    result = run(targets=targets | {"m2": targets["m2"] | {"weight": 0}})
    assert same(array(result.estimates), expected["untargeted"]["theta"])
    assert same(-result.moment_fit["m2"]["misfit"], expected["untargeted"]["third_moment_error"])
    assert same(result.moment_fit["m2"]["worst_case_misfit_se"], expected["untargeted"]["its_worst_case_se"])


def test_docvis_through_rows(estimate):
    case = read("gmm_docvis")
    data = {"const": np.ones(case["N"]), **case["data"]}
    X, Z = (np.column_stack([data[name] for name in case[key]]) for key in ("regressors", "instruments"))

    def model(p):
        return Rows({"z": Z * (data["docvis"] / np.exp(X @ list(p.values())) - 1)[:, None]})

    first = np.linalg.inv(Z.T @ Z / len(Z))
    for key, weighting in (("one_step", first), ("two_step_centred", None)):
        spec = {"weighting": weighting, "inference": {"first_step": first, "sets": False}}
        result, expected = estimate(model, parameters_of(case), {"z": np.zeros(9)}, **spec), case["expected"][key]
        assert (array(result.estimates) - expected["theta"]) / expected["se"] == pytest.approx(np.zeros(8), abs=1e-4)
        assert array(result.uncorrected_standard_errors) == pytest.approx(expected["se"], rel=1e-5)
    assert result.j_test["statistic"] == pytest.approx(expected["J"], rel=1e-5)


def test_halls_euler_equation_through_rows(estimate):
    case = read("gmm_hall_euler")
    growth, gain = (np.array(case["data"][name]) for name in ("consrat", "ewr"))
    Z = np.column_stack([np.ones(465), growth[1:-1], growth[:-2], gain[1:-1], gain[:-2]])

    def model(p):
        return Rows({"z": Z * (p["delta"] * gain[2:] * growth[2:] ** (p["alpha"] - 1) - 1)[:, None]})

    for key, weighting in (("one_step_identity", "identity"), ("iterated", "iterated")):
        result = estimate(
            model, parameters_of(case), {"z": np.zeros(5)}, weighting=weighting, inference={"sets": False}
        )
        expected = case["expected"][key]
        assert (array(result.estimates) - expected["theta"]) / expected["se"] == pytest.approx([0, 0], abs=5e-4)
        assert array(result.uncorrected_standard_errors) == pytest.approx(expected["se"], rel=3e-4)
    centred = result.j_test["statistic"]  # the published J is of rows that are not centred
    assert centred / (1 + centred / 465) == pytest.approx(expected["J"], rel=2e-5)


@pytest.mark.parametrize("weighting", ["cue", "two_step"])
def test_cards_data_give_liml_and_its_likelihood_ratio_set(estimate, weighting):
    """The figures are those of ivmodels 0.10.0."""
    card = pd.read_csv(REFERENCE / "card.csv")
    controls = np.column_stack([np.ones(len(card)), card.iloc[:, 4:]])
    net = card.iloc[:, :4] - controls @ np.linalg.lstsq(controls, card.iloc[:, :4], rcond=None)[0]
    y, x, Z, N = net.lwage, net.educ, net[["nearc2", "nearc4"]].to_numpy(), len(card)

    def covariance(p):
        left = np.linalg.lstsq(Z, y - p["b"] * x, rcond=None)[1][0]
        return left / (N - 17) * Z.T @ Z / N**2

    result = estimate(
        lambda p: {"z": Z.T @ (y - p["b"] * x) / N},
        {"b": (-1, 1)},
        {"z": [0, 0]},
        covariance=covariance,
        weighting=weighting,
        search="auto",
    )
    assert weighting != "cue" or result.estimates["b"] == pytest.approx(0.1640277, abs=1e-7)
    assert result.interval_methods == {"b": "profile"}
    assert result.confidence_sets["b"] == [pytest.approx([0.065416, 0.326980], abs=2e-5)]
    assert result.confidence_intervals["b"] == result.confidence_sets["b"][0]


def test_engels_curve_has_the_errors_of_a_false_model(estimate):
    """As statsmodels' Gaussian GLM with a log link and HC0 errors, whose bread is the observed Hessian."""
    data = pd.read_csv(REFERENCE / "engel.csv")

    def fitted(p):
        return np.exp(p["a"] + p["b"] * data.income.to_numpy() / 1000)

    arguments = lambda p: by_name(fitted(p)), {"a": (0, 10), "b": (-1, 2)}
    first = estimate(*arguments, by_name(data.foodexp), weighting="identity", inference="off")
    assert array(first.estimates) == pytest.approx([6.058505, 0.376464], abs=2e-6)
    # With each miss as its own error J cannot reject. Errors a tenth of that size make it, and scale the answer.
    targets = with_se(data.foodexp, np.abs(fitted(first.estimates) - data.foodexp) / 10)
    result = estimate(*arguments, targets, weighting="identity", inference={"sets": False})
    assert 10 * array(result.standard_errors) == pytest.approx([0.056629, 0.055910], abs=2e-6)
    assert 10 * array(result.uncorrected_standard_errors) == pytest.approx([0.076172, 0.069937], abs=2e-6)


@pytest.mark.system
def test_windmeijers_correction_of_arellano_and_bonds_table_4b(estimate):
    """The data and the figures are those of R's plm, in its `test_pgmm.Rout.save`."""
    script = 'data(EmplUK, package = "plm"); write.csv(EmplUK, row.names = FALSE)'
    found = shutil.which("Rscript") and subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if not found or found.returncode:
        pytest.skip("R and its package plm are not installed")
    panel = pd.read_csv(io.StringIO(found.stdout)).set_index(["firm", "year"])
    n, w, k, y = (np.log(panel[name]).unstack().to_numpy() for name in ("emp", "wage", "capital", "output"))
    periods, dn, dw, dk, dy = range(3, 9), *(np.diff(each, prepend=np.nan) for each in (n, w, k, y))
    lags = [[dn[:, t - 1], dn[:, t - 2], dw[:, t], dw[:, t - 1], dk[:, t], dy[:, t], dy[:, t - 1]] for t in periods]
    X = np.concatenate([np.transpose(lags, (2, 0, 1)), np.tile(np.eye(6), (len(n), 1, 1))], axis=2)
    levels = [np.outer(n[:, s], np.equal(periods, t)) for t in periods for s in range(t - 1)]
    is_seen = np.isfinite(X).all(axis=2) & np.isfinite(dn[:, 3:])
    X, Y = np.nan_to_num(X) * is_seen[:, :, None], np.nan_to_num(dn[:, 3:]) * is_seen
    Z = np.concatenate([np.nan_to_num(np.stack(levels, axis=2)) * is_seen[:, :, None], X[:, :, 2:]], axis=2)
    ZX, ZY, H = Z.mT @ X, (Z.mT @ Y[:, :, None])[:, :, 0], 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)

    def rows(p):
        return ZY - ZX @ list(p.values())

    result = estimate(
        lambda p: by_name(rows(p).sum(axis=0)),
        {f"b{i}": (-2, 2) for i in range(13)},
        by_name(np.zeros(Z.shape[2])),
        covariance=lambda p: rows(p).T @ rows(p),
        weighting="two_step",
        inference={"first_step": frame(np.linalg.inv((Z.mT @ H @ Z).sum(axis=0))), "sets": False},
    )
    assert result.estimates["b0"] == pytest.approx(0.474151, abs=1e-6)
    assert result.standard_errors["b0"] == pytest.approx(0.185398, abs=2e-5)
    assert "Windmeijer" in result.interval_note
