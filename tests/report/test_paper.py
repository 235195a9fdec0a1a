import csv
import json
import re
import shutil
import subprocess
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from estimation.report import comparison, exhibits, figures, outputs, policy_exhibits
from estimation.report.chart import Chart, Panel, Scale, marks
from estimation.report.digits import error, writer
from estimation.report.evaluations import Evaluations
from estimation.report.exhibits import Exhibit
from estimation.report.latex import SPELLINGS, latex
from estimation.report.markdown import markdown
from tests.report import runs
from tests.report.runs import FORMULA, LABEL, NOTE, SLOPE, Report

QUICK = settings(max_examples=150, deadline=None, derandomize=True, database=None)
SIZES = st.floats(1e-30, 1e30)


@pytest.mark.parametrize(
    ("value", "se", "expected"),
    [
        (0.483212, 0.0363, ("0.483", "(0.036)")),
        (0.975644, 0.000749, ("0.97564", "(0.00075)")),
        (-0.0004, 0.2, ("0.00", "(0.20)")),
        (56789.1, 1234.5, ("56,789", "(1,234)")),
        (1.23456e-7, 2.1e-9, ("1.235e-7", "(2.1e-9)")),
        (2 / 3, None, ("0.6667", "")),
        (0.3, 4e-15, ("0.3000", "(4.0e-15)")),
    ],
)
def test_digits_follow_the_standard_error(value, se, expected):
    write = writer(value, se)
    assert (write(value), error(write, se)) == expected


@QUICK
@given(SIZES, st.floats(1e-7, 1e3))
def test_rounding_moves_a_number_by_a_twentieth_of_its_error_at_most(value, ratio):
    written = float(writer(value, ratio * value)(value).replace(",", ""))
    assert abs(written - value) <= 0.0501 * ratio * value


@QUICK
@given(SIZES, st.floats(0, 1e6), st.sampled_from([-1, 1]), st.booleans())
def test_an_axis_has_ticks_that_say_where_they_are(start, spread, sign, log):
    scale = Scale.around((1 if log else sign) * np.array([start, start * (1 + spread)]), log)
    assert len(scale.ticks) >= 2
    for value, label in scale.ticks.items():
        assert float(label.replace("−", "-").replace(",", "")) == pytest.approx(value, rel=1e-7, abs=0)
        assert -1e-6 <= scale.share(value) <= 1 + 1e-6


@QUICK
@given(st.text("ab1 _*`[]()<>|~&$\\#-+.!;é", min_size=1).map(str.strip).filter(bool))
def test_markdown_shows_any_label_as_it_is(label):
    text = markdown(Exhibit(["Name", label], [[label, "1.0"]], note=label))
    page = Report(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(text))
    assert page.rows == [["Name", label], [label, "1.0"]] and page.text.strip().endswith(label)
    assert page.tags == {"table", "thead", "tbody", "tr", "th", "td", "p"}


def test_each_table_comes_in_three_formats_with_the_models_labels():
    folder = runs.sweep().directory / "tables"
    for name in ("estimates", "fit", "sensitivity", "counterfactuals", "robustness"):
        assert all("made up" in (folder / f"{name}.{suffix}").read_text(encoding="utf-8") for suffix in ("tex", "md"))
        with (folder / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert cells and not [cell for cell in cells if cell.startswith("=")]
    sensitivity = Report(MarkdownIt().enable("table").render((folder / "sensitivity.md").read_text(encoding="utf-8")))
    assert sensitivity.rows_of(LABEL) == [["-0.500", "0.833"]]  # the first column of (X'X)^-1 X'


def test_a_remark_or_a_policys_name_does_not_cut_a_small_table_in_two():
    record = json.loads((runs.small().directory / "result.json").read_text(encoding="utf-8"))
    record["parameter_labels"] = {SLOPE: "Elasticity of intertemporal substitution"}
    record["identification"]["on_bound"] = {SLOPE: "lower"}
    effect = {"value": 0.0421, "se": 0.0012, "change": -0.00357, "change_se": 0.00025}
    record["counterfactuals"] = {"A higher unemployment benefit": {FORMULA: effect}}
    tables = [latex(exhibit(record)) for exhibit in (exhibits.estimates, exhibits.fit, policy_exhibits.table)]
    assert [table.count("toprule") for table in tables] == [1, 1, 1]
    assert re.search(r"substitution\S*\(a\).*\(a\)}On lower bound", tables[0], re.DOTALL)
    assert re.search(r"two.*\n.*emph{untargeted}.*\n.*revenue", tables[1])
    assert r"\emph{A higher unemployment benefit}" in tables[2]


def test_runs_side_by_side_keep_a_label_that_only_one_has():
    record = json.loads((runs.small().directory / "result.json").read_text(encoding="utf-8"))
    both = {"new": record | {"parameter_labels": {SLOPE: "Slope"}}, "old": record}
    assert comparison.estimates(both).rows[0][0] == "Slope"


@pytest.mark.system
def test_the_latex_compiles_with_booktabs_alone_and_fits_the_page(tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    characters = [*map(chr, range(33, 127)), *SPELLINGS, *"éíçñřőüÅą中😀", "\n", "^^M", "--", "!`"]
    (tmp_path / "every.tex").write_text(
        latex(Exhibit(["[x]", "*"], [[f"{c}a{c}", "-1,234.5e-7"] for c in characters]), [NOTE], ["two\nlines"])
    )
    rows = [["[a] group " * 12, "β", "1.0", "not identified"], ["", "[b]", "2.0", ""]]
    (tmp_path / "marks.tex").write_text(latex(Exhibit(["", "Name", "x", ""], rows, (0, 1, 3), groups=0, remarks=3)))
    inputs = [r"\input{every}", r"\clearpage\input{marks}"]
    for run in (runs.sweep, runs.large):
        for file in sorted((run().directory / "tables").glob("*.tex")):
            shutil.copy(file, tmp_path / f"{run.__name__}-{file.name}")
            inputs.append(rf"\clearpage\input{{{run.__name__}-{file.stem}}}")
    inputs.append(r"\begin{table}\centering\caption{Estimates}\input{sweep-estimates}\end{table}")
    preamble = r"\documentclass[11pt]{article}\usepackage{booktabs}"
    preamble += r"\textwidth6.5in\textheight9in\oddsidemargin0in\topmargin-.5in"
    (tmp_path / "paper.tex").write_text("\n".join([preamble, r"\begin{document}", *inputs, r"\end{document}"]))
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        errors="replace",
    )
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Overfull" not in done.stdout and "Missing character" not in (tmp_path / "paper.log").read_text("latin-1")
    text = subprocess.run(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert all(part in text for part in ("\\input{x}", "<script>", "50%", "(0.071)", "[U+4E2D]"))
    assert len(set(re.findall(r"age\[(\d+)\]", text))) == 2000


def _texts(figure):
    found = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for axes in figure.axes:
        found += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
        found += [*axes.get_xticklabels(), *axes.get_yticklabels()]
    return [text for text in found if text.get_text() and text.get_visible()]


@pytest.mark.parametrize("run", [runs.sweep, pytest.param(runs.large, marks=pytest.mark.slow)])
def test_no_label_of_a_figure_is_clipped_or_overlaps_another(run):
    for name, figure in run().figures.items():
        figure.draw_without_rendering()
        boxes = [(text.get_text(), text.get_window_extent().padded(-0.5)) for text in _texts(figure)]
        assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for _, box in boxes), name
        corners = np.array([box.extents for _, box in boxes])
        before = (corners[:, None, 2:] < corners[None, :, :2]).any(axis=2)
        clashes = np.argwhere(np.triu(~before & ~before.T, 1))
        assert not [(name, boxes[i][0], boxes[j][0]) for i, j in clashes]
        assert not any(a.bbox.overlaps(b.bbox) for a, b in combinations(figure.axes, 2))


def test_a_figure_puts_the_estimate_and_its_interval_between_the_bounds():
    result = runs.small()
    record = json.loads((result.directory / "result.json").read_text())
    axes = figures.draw(outputs.CHARTS["estimates"](record, Evaluations.of(result.history, []))).axes[0]
    assert axes.get_yticklabels()[0].get_text() == SLOPE
    assert axes.lines[-1].get_xdata() == pytest.approx([1.1 / 4, (29 / 30 + 2) / 4])
    assert axes.collections[0].get_segments()[0][:, 0] == pytest.approx([0.9614 / 4, 1.2386 / 4], abs=1e-4)


def test_a_character_that_the_font_lacks_is_said(tmp_path):
    chart = Chart("figure", "", [Panel([marks("dot", "#000000", "", 1, 0)], rows=["中"])])
    assert "font lacks" in figures.save(chart, tmp_path)[0]
    assert b"Type3" not in (tmp_path / "figure.pdf").read_bytes()
