"""The manual's example, from a synthetic survey to a compiled paper."""

import runpy
import shutil
import subprocess
import sys

import pytest

import estimation
from estimation.record.directory import RunDirectory
from estimation.report.outputs import write_figures
from tests.helpers import HERE, REPOSITORY


@pytest.mark.system
def test_the_life_cycle_example_recovers_the_truth_and_compiles(project, monkeypatch):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    shutil.copytree(REPOSITORY / "docs/examples/life_cycle", project.path, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(project.path)
    monkeypatch.delitem(sys.modules, "model", raising=False)
    truth = runpy.run_path("survey.py")["TRUTH"]
    del sys.modules["model"]
    runpy.run_path("targets.py")
    fewer = {"counterfactuals.taxes.parameters.tax.values": [0.15, 0.3], "inference.fixed_parameters": False}
    result, run = estimation.run("spec.yaml", out="runs/paper", set=fewer, **HERE), RunDirectory.at("runs/paper")
    for name, value in truth.items():
        assert abs(result.estimates[name] - value) < 3 * result.standard_errors[name], name
    welfare = {name: effects["Welfare"]["value"] for name, effects in result.counterfactuals.items()}
    assert (
        max(welfare, key=welfare.get) == "best" and len(project.lines("runs/paper/outputs/best/life_cycle.csv")) == 13
    )

    assert not write_figures(run, run, result._record, names=["families", "curves"])
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout[-2000:]
    text = subprocess.run(["pdftotext", "paper.pdf", "-"], capture_output=True, text=True).stdout
    assert all(part in text for part in ("Panel B: Wages", "Discount factor, β", "interval of the data", "Welfare"))
