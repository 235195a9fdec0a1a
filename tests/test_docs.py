"""The manual's examples run, and its links are true."""

import re
import shlex

import pytest

import estimation
from estimation.cli import app
from estimation.workflows.driver import Flags
from tests.helpers import REPOSITORY

DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", *sorted(DOCS.rglob("*.md"))]
WALKTHROUGHS = ["../README.md", "tutorial.md", "models.md", "sweeps.md", "python.md", "coming-from.md"]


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
