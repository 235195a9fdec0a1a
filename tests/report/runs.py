"""Runs to report on, made once for each process, and ways to read a report."""

import os
import shutil
import tempfile
from contextlib import contextmanager, suppress
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import estimation
from tests.helpers import HERE

# Names and labels that mean something in HTML, LaTeX, Markdown, mathtext or a spreadsheet.
SLOPE, LEVEL = "<b>β</b> $x^$", "[level]_1 & 5%"
FORMULA, LABEL = "=1+1", "Rent | *utilities* ~ 50% of {income} in $, \\input{x} #1 <script>alert(1)</script> élan"
NOTE = "Targets <i>made up</i>, 100% of_them 中"
FOLDER = tempfile.TemporaryDirectory(prefix="smm-test-reports-")


def line(params):
    slope, level = params[SLOPE], params[LEVEL]
    if slope > 3.5:
        raise estimation.Infeasible("too steep")
    if level < -1.6:
        raise ZeroDivisionError("no <em>level</em>")
    return {FORMULA: level, "one": level + slope, "two": level + 2 * slope, "revenue": slope * params["tax"]}


# Ordinary least squares: the slope is 1.1 with error 0.1 / sqrt(2), and the level 0.9667 with 0.1 sqrt(5/6).
AWKWARD = {
    "model": line,
    "name": "a <u>line</u>",
    "labels": [NOTE],
    "parameters": {SLOPE: (0, 4), LEVEL: (-2, 2), "tax": 0.5},
    "targets": {
        FORMULA: {"value": 1.0, "se": 0.1, "label": LABEL},
        "one": {"value": 2.0, "se": 0.1},
        "two": {"value": 3.2, "se": 0.1},
    },
    "counterfactuals": {"no tax <s>": {"parameters": {"tax": 0}}},
}


def _out(name):
    return Path(FOLDER.name) / name


@cache
def small():
    return estimation.run(AWKWARD, out=_out("small"), **HERE)


@cache
def sweep():
    cells = {"targets": {"two": [4.2, 3.0], "one": [2.3]}, "parameters": {"tax": [-0.5]}}
    return estimation.sweep(AWKWARD, sweep=cells, inference={"profiles": True}, out=_out("sweep"), **HERE)


@cache
def failed():
    with suppress(estimation.RunError):
        estimation.run(AWKWARD | {"parameters": {SLOPE: (0, 3), LEVEL: (-3, -2), "tax": 0}}, out=_out("failed"), **HERE)
    return estimation.load(_out("failed"))


@cache
def large():
    """50 parameters and 2,000 moments of a synthetic linear model."""
    rng = np.random.default_rng(0)
    A, names = rng.normal(size=(2000, 50)), [f"elasticity_of_sector_{i}" for i in range(50)]
    data = A @ rng.uniform(-0.5, 0.5, 50) + 0.1 * rng.normal(size=2000)
    data[1234] += 5
    return estimation.estimate(
        lambda p: {"wealth_share_by_age": A @ np.array([p[name] for name in names])},
        dict.fromkeys(names, (-1, 1)),
        {"wealth_share_by_age": {"value": data, "se": 0.1}},
        search={"method": "least_squares", "max_evaluations": 150},
        out=_out("large"),
        **HERE,
    )


class Report(HTMLParser):
    """A page's tags, its text, and the rows of its tables."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.rows, self.headings, self.text = set(), set(), [], [], ""
        self._into = None
        self.feed(html)

    @classmethod
    def at(cls, directory):
        return cls((Path(directory) / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(attributes)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th", "h2"):
            self._into = self.headings if tag == "h2" else self.rows[-1]
            self._into.append("")

    def handle_endtag(self, tag):
        if tag in ("td", "th", "tr", "h2"):
            self._into = None

    def handle_data(self, data):
        self.text += data
        if self._into is not None:
            self._into[-1] += data.strip("\n")

    def rows_of(self, name):
        return [row[1:] for row in self.rows if row[:1] == [name]]


@contextmanager
def browser_page(width=1100):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium")
    quiet = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=os.fspath(chromium), args=[*quiet.split(), "--disable-sync"]
        )
        page = browser.new_page(viewport={"width": width, "height": 900})
        page.set_default_timeout(180_000)
        yield page
        browser.close()
