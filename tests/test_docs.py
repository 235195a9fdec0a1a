"""The manual's examples run, and its links are true."""

import re
import shlex
from contextlib import closing
from functools import partial

import numpy as np
import pytest

import estimation
from estimation.arrays import Array
from estimation.cli import app
from estimation.estimator.evaluator import Evaluator
from estimation.execution.pool import InProcessPool
from estimation.execution.scheduler import Scheduler
from estimation.execution.tasks import Task
from estimation.record.journal import Memory
from estimation.workflows.driver import Flags
from estimation.workflows.opening import open_problem
from tests.helpers import HERE, REPOSITORY

DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", *sorted(DOCS.rglob("*.md"))]
WALKTHROUGHS = [
    "../README.md",
    "tutorial.md",
    "daily-loop.md",
    "models.md",
    "sweeps.md",
    pytest.param("policy.md", marks=pytest.mark.slow),
    pytest.param("outputs.md", marks=pytest.mark.slow),
    "python.md",
    "coming-from.md",
    "recipes.md",
]


@pytest.mark.slow
@pytest.mark.parametrize("page", WALKTHROUGHS)
def test_the_examples_run_in_an_empty_folder(project, monkeypatch, page):
    """A block with a title is that file. To save time, runs evaluate in this process and are not tracked."""
    monkeypatch.setattr(Flags, "checked", lambda *_: Flags(workers=0))
    for language, title, text in re.findall(r'(?ms)^```(\w*)(?: title="(.*?)")?\n(.*?)^```', (DOCS / page).read_text()):
        if title:
            project.write(title, text)
        elif language == "python":
            exec(text, {"__name__": "__main__"})
        for line in re.findall(r"(?m)^smm (.*)", text):
            assert not app(shlex.split(line, comments=True), standalone_mode=False), line
    results = [estimation.load(folder.parent) for folder in project.path.glob("runs/*/history.csv")]
    assert results and {result.status for result in results} == {"converged"}
    assert not any(result.failures.keys() - {"infeasible"} for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    prose = re.sub(r"(?ms)^```.*?^```|`[^`\n]*`", "", page.read_text())
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_architectures_task_runs(project):
    (code,) = re.findall(r"(?ms)^```python\n(.*?)^```", (DOCS / "architecture.md").read_text())
    found = {"np": np, "partial": partial, "closing": closing, "Array": Array, "Task": Task, "Memory": Memory}
    found |= {each.__name__: each for each in (Evaluator, Scheduler, InProcessPool, open_problem)}
    exec(code, found)
    first, second = found["effects"].values()
    assert first.any() and second.any() and not np.array_equal(first, second)


@pytest.mark.slow
def test_the_aiyagari_example_gives_the_same_with_equilibrium_as_with_an_inner_loop(project):
    outer, inner = (
        estimation.run(DOCS / "examples/aiyagari" / name, search="least_squares", **HERE)
        for name in ("spec.yaml", "inner_loop.yaml")
    )
    for name in inner.estimates:
        assert outer.estimates[name] == pytest.approx(inner.estimates[name], rel=1e-5)
        assert outer.standard_errors[name] == pytest.approx(inner.standard_errors[name], rel=0.01)
    found = outer.counterfactuals["higher_tax"] | outer.counterfactual_parameters["higher_tax"]
    for name in ("r", "output", "consumption_cv"):
        expected = inner.counterfactuals["higher_tax"][name]
        assert found[name]["change"] == pytest.approx(expected["change"], rel=1e-4)
        assert found[name] == pytest.approx(expected, rel=0.02)  # the grid's kinks blur the slopes
    assert abs(found["excess_assets"]["value"]) < 1e-9
