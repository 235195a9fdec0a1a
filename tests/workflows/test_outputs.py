"""The spec's `outputs`: called at the estimate and in each counterfactual, stored, shown, and never fatal."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estimation
from estimation.commands.report import report_on
from estimation.launch import transfer
from estimation.model.outputs import packed
from estimation.record.directory import RunDirectory
from estimation.record.mirror_content import artifacts
from estimation.record.output_files import Outputs, Writer, stored_outputs
from tests.helpers import HERE
from tests.report.runs import Report

MODEL = """
    def moments(params, subsidy=0.0):
        excess = params["price"] - params["a"] * (1 + params["tax"]) + subsidy
        return {"mean": params["a"], "excess": excess, "welfare": -((params["price"] - 2.5) ** 2)}
"""
OUTPUTS = """
    import numpy as np, pandas as pd
    from matplotlib.figure import Figure

    def outputs(params, seed, subsidy=0.0):
        table = pd.DataFrame({**params, "seed": seed, "subsidy": subsidy}, pd.Index(["=1+1", "<b>"], name="who"))
        found = {"prices": table, "path": params["price"] * np.arange(3)}
        if not params["tax"] and not subsidy:
            found["a <i>plot<i>"] = Figure(figsize=(1, 1))
        return found
"""
SPEC = """
    model: model.py
    outputs: extra.py
    parameters: {a: [0, 4], price: [0, 9], tax: 0}
    equilibrium: {price: excess}
    targets: {mean: {value: 2, se: 0.1}}
    search: least_squares
    seed: 7
    counterfactuals:
      ../dearer: {parameters: {tax: 0.5}}
      helped: {options: {subsidy: 1.0}}
"""
POLICIES = """
    counterfactuals:
      curve: {parameters: {a: {scale: [0.5, 2]}}}
      best: {maximize: welfare, over: {tax: [0, 1]}}
      none: {parameters: {tax: -5}}
"""


@pytest.fixture
def study(project):
    for name, text in {"model.py": MODEL, "extra.py": OUTPUTS, "spec.yaml": SPEC}.items():
        project.write(name, text)
    return project


def test_outputs_are_made_at_the_estimate_and_at_each_counterfactuals_own_prices(study):
    result = estimation.run("spec.yaml", out="run", **HERE)
    outputs, run = estimation.load("run").outputs, RunDirectory.at("run")
    assert not [text for text in result.warnings if "output" in text]
    assert outputs["prices"].loc["=1+1"].tolist() == pytest.approx([2, 2, 0, 7, 0])
    assert outputs["../dearer/prices"].loc["<b>"].tolist() == pytest.approx([2, 3, 0.5, 7, 0])
    assert outputs["helped/path"] == pytest.approx([0, 1, 2])
    assert outputs["a <i>plot<i>"].read_bytes()[1:4] == b"PNG"
    assert outputs["a <i>plot<i>"].with_suffix(".pdf").read_bytes()[:4] == b"%PDF"
    with pytest.raises(KeyError, match="Did you mean 'prices'"):
        outputs["price"]

    files = [file for file in run.outputs.rglob("*") if file.is_file()]
    assert {file.suffix for file in files} == {".csv", ".npy", ".png", ".pdf", ".json"} and len(files) == 9
    assert "\n'=1+1," in (run.outputs / "dearer/prices.csv").read_text() and set(files) <= set(artifacts(run))
    assert b"outputs" not in run.journal.read_bytes()

    report_on(["run"], "elsewhere")
    report = Report.at("elsewhere")
    assert [float(row[1]) for row in report.rows_of("<b>")] == [2, 3, 1]
    assert "img" in report.tags and "i" not in report.tags and "In the counterfactual helped" in report.text

    arrived = io.BytesIO(transfer.packed(run))
    transfer.unpack(arrived, RunDirectory.at("fetched"))
    assert list(estimation.load("fetched").outputs) == list(outputs)

    moved_on = study.result("run") | {"estimates": {"a": 2.5, "price": 2.5}}
    run.result.write_text(json.dumps(moved_on))
    assert not estimation.load("run").outputs


@pytest.mark.slow
def test_each_point_of_a_curve_and_the_best_policy_have_theirs_and_one_without_a_solution_has_none(study):
    study.write("spec.yaml", SPEC.partition("    counterfactuals")[0] + POLICIES)
    outputs = estimation.run("spec.yaml", outputs=lambda params: {"at": params}, **HERE).outputs
    assert {name: table.tolist() for name, table in outputs.items()} == {
        "at": pytest.approx([2, 2, 0]),
        "curve[0]/at": pytest.approx([1, 1, 0]),
        "curve[1]/at": pytest.approx([4, 4, 0]),
        "best/at": pytest.approx([2, 2.5, 0.25], rel=1e-4),
    }


def test_if_they_fail_the_estimate_stands_and_they_can_be_mended_without_a_search(study):
    study.write("extra.py", "def outputs(params):\n    return {'ratio': [1 / params['tax']], 'odd': object()}")
    result = estimation.run("spec.yaml", out="run", **HERE)
    said = " ".join(result.warnings)
    assert result.status == "converged" and result.standard_errors["a"] == pytest.approx(0.1) and not result.failures
    assert "At the estimate, the outputs of extra.py:outputs failed (error). ZeroDivisionError" in said
    assert "In the counterfactual '../dearer', the output 'odd' was not stored. It is a object." in said
    assert "'helped', there are no outputs, as extra.py:outputs takes no option 'subsidy'" in said
    assert "`smm resume run` makes them" in said and list(result.outputs) == ["../dearer/ratio"]

    journal = study.lines("run/journal.jsonl")
    study.write("extra.py", "def outputs(params, **options):\n    return {'a': params['a']}")
    mended = estimation.run("spec.yaml", out="run", **HERE)
    assert mended.outputs["helped/a"] == result.estimates["a"] and study.lines("run/journal.jsonl") == journal
    assert not [text for text in mended.warnings if "output" in text] and not list(study.path.rglob("ratio*"))
    assert not estimation.run("spec.yaml", out="run", set=["outputs=null"], **HERE).outputs


@pytest.mark.parametrize(
    ("code", "message"),
    [("def output(params): ...", "defines no 'outputs'"), ("def outputs(params, grid): ...", "needs the argument")],
)
def test_a_function_that_could_never_be_called_is_refused_before_the_search(study, code, message):
    study.write("extra.py", code)
    with pytest.raises(estimation.InputError, match=f"line 2.*{message}"):
        estimation.run("spec.yaml", **HERE)


@pytest.mark.slow
def test_they_come_back_from_workers_and_one_that_crashes_or_hangs_costs_only_itself(study):
    def outputs(params, subsidy=0.0):
        import os
        import time

        import matplotlib.pyplot as plt

        if params["tax"]:
            os.abort()
        time.sleep(1000 * subsidy)
        return {"axes": plt.subplots(figsize=(1, 1))[1], "pid": os.getpid()}

    result = estimation.run("spec.yaml", outputs=outputs, evaluation={"timeout": 15}, workers=2, tracking="off")
    assert result.status == "converged" and list(result.outputs) == ["axes", "pid"] and not result.failures
    assert "failed (crashed)" in " ".join(result.warnings) and "failed (timeout)" in " ".join(result.warnings)


@pytest.mark.slow
def test_smm_check_tries_them_before_a_long_run(study):
    study.write("extra.py", "def outputs(params): return [1]")
    (stage,) = json.loads(study.smm("check", "spec.yaml", "--seconds", 0, "--json").stdout)["stages"]
    assert any("outputs of extra.py:outputs failed (error). It gave a list" in text for text in stage["warnings"])


def stored(tmp_path, returned):
    run = RunDirectory(tmp_path)
    writer = Writer(run)
    writer.finish({}, [writer.write(None, "", name, each) for name, each in packed(returned).items()])
    return Outputs(stored_outputs(run, {}))


def test_tables_come_back_as_they_were(tmp_path):
    index = pd.MultiIndex.from_product([[30, 40], ["NA", "0012"]], names=["age", None])
    mixed = pd.DataFrame({"x": [0.1 + 0.2, np.nan, -np.inf, 1e-300], 2: [2**62 + 1, 0, -1, 3]}, index)
    mixed["flag"], mixed["day"] = [True, False] * 2, pd.date_range("2020-01-01", periods=4)
    mixed["gaps"] = pd.array([1, None, 3, 4], "Int64")
    wide = pd.DataFrame(np.eye(2), columns=pd.MultiIndex.from_tuples([("c", 1), ("c", 2)]))
    series = pd.Series([np.nan, 1.5], name="Mixed")
    outputs = stored(tmp_path, {"mixed": mixed, "wide": wide, "Mixed": series, "columns": {"t": [1, 2]}})
    pd.testing.assert_frame_equal(outputs["mixed"], mixed, check_exact=True)
    pd.testing.assert_frame_equal(outputs["wide"], wide)
    pd.testing.assert_series_equal(outputs["Mixed"], series)
    assert outputs["columns"].t.tolist() == [1, 2] and len({f.name.lower() for f in tmp_path.rglob("*.csv")}) == 4


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(texts=st.lists(st.text("a=,\"'\n\r é#-", min_size=1), min_size=1, max_size=4))
def test_any_text_comes_back_as_it_was(tmp_path_factory, texts):
    table = stored(tmp_path_factory.mktemp("texts"), {texts[0]: pd.DataFrame({texts[0]: texts})})[texts[0]]
    assert table[texts[0]].tolist() == texts
