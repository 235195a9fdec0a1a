import json
import re
import shutil

import numpy as np
import pytest

import estimation
from estimation.commands.report import report_on
from estimation.report import outputs, result_charts, search_charts
from estimation.report.evaluations import Evaluations
from tests.helpers import HERE, QUIETLY, until
from tests.report import runs
from tests.report.runs import LABEL, LEVEL, NOTE, SLOPE, Report


def test_warnings_and_labels_come_first_and_the_rest_in_order():
    report = Report.at(runs.small().directory)
    assert report.headings == [
        *("Warnings", "About this model", "Estimates", "Model against target", "Convergence", "Minima found"),
        *("Where the model failed", "Shape of the loss", "Sensitivity", "Counterfactuals", "Provenance"),
    ]
    assert all(text in report.text for text in [*runs.small().warnings, NOTE, "too steep"])


def test_the_numbers_are_those_of_ordinary_least_squares():
    report = Report.at(runs.small().directory)
    assert report.rows_of(SLOPE)[0][:3] == ["1.100", "(0.071)", "[0.961, 1.239]"]
    assert report.rows_of(LEVEL)[0][:2] == ["0.967", "(0.091)"]
    assert "66.7%" in report.rows_of("one")[0]
    # The slope is (two - first) / 2, so one error of either moves it by 1/sqrt(2) of its own.
    assert [report.rows_of(name)[-1][0] for name in (LABEL, "one", "two")] == ["−0.71", "0.00", "0.71"]
    assert report.rows_of("no tax <s>")[0][:1] + report.rows_of("no tax <s>")[0][-2:] == [
        "revenue",
        "−0.550",
        "(0.035)",
    ]


@pytest.mark.parametrize("run", [runs.small, runs.sweep, runs.failed])
def test_names_stay_text_and_nothing_is_fetched(run):
    report = Report.at(run().directory)
    assert not report.tags & {"script", "u", "i", "em", "s", "img", "link", "iframe"}
    assert "a <u>line</u>" in report.text and SLOPE in report.text
    assert all(value.startswith("#") for name, value in report.attributes if name in ("href", "src"))
    assert not [value for _, value in report.attributes if re.search(r"\b(nan|inf)\b", value or "")]


def test_a_failed_run_shows_why_and_no_empty_section():
    report = Report.at(runs.failed().directory)
    assert report.headings == ["Warnings", "About this model", "Parameters", "Where the model failed", "Provenance"]
    assert "Failed" in report.text and "ZeroDivisionError: no <em>level</em>" in report.text


def test_a_sweep_ranks_what_moves_each_estimate_and_counterfactual():
    result = runs.sweep()
    record = json.loads((result.directory / "result.json").read_text())
    slope, level = outputs.CHARTS["sweep"](record, None).panels
    assert (slope.title, slope.rows[:2]) == (SLOPE, ["two=4.2", "two=3"])
    assert level.rows[:2] == ["two=4.2", "one=2.3"]
    (effect,) = outputs.CHARTS["sweep_counterfactuals"](record, None).panels
    assert effect.rows[0] == "tax=-0.5"
    assert Report.at(result.directory).rows_of("no tax <s>")[0] == [
        "revenue",
        "−0.550",
        "−0.800",
        "0.550",
        "not in 1 cell",
    ]
    assert sorted(path.name for path in (result.directory / "figures").iterdir()) == ["sweep.pdf", "sweep.png"]


@pytest.mark.slow
def test_a_large_run_leads_with_its_worst_moment_and_stays_small():
    directory = runs.large().directory
    report = Report.at(directory)
    moments = [row[0] for row in report.rows if row[0].startswith("wealth")]
    assert moments[0] == "wealth_share_by_age[1234]" and len(set(moments)) == 2000
    assert "The 40 of 2,000 targets that fit worst." in report.text
    assert (directory / "report.html").stat().st_size < 1e6


@pytest.mark.slow
def test_the_heat_map_keeps_the_strongest_moment_of_every_parameter():
    result = runs.large()
    heat_map = result_charts.sensitivity(json.loads((result.directory / "result.json").read_text()))
    assert len(heat_map.rows) == 50
    for slopes in result.sensitivity.values():
        assert max(slopes, key=lambda name: abs(slopes[name])) in heat_map.rows


def test_charts_of_a_long_history_keep_its_best_point_and_a_bounded_size():
    record = json.loads((runs.small().directory / "result.json").read_text())
    rng = np.random.default_rng(0)
    x, loss = rng.uniform([0, -2], [4, 2], (100_000, 2)), 10 ** rng.uniform(0, 4, 100_000)
    points = Evaluations(np.where(x[:, 1] > 1, "error", "ok"), np.where(x[:, 1] > 1, np.nan, loss), x)
    charts = search_charts.convergence(record, points), search_charts.failures(record, points)
    assert charts[0].panels[0].marks[1].y[-1] == np.nanmin(points.loss)
    assert charts[1].panels[0].x_label == LEVEL
    assert all(len(each.x) < 9000 for chart in charts for each in chart.panels[0].marks)


def test_the_history_is_read_as_pandas_reads_it(tmp_path):
    names = ["loss", 'a,"b"', "=c"]
    result = estimation.estimate(
        lambda p: {name: p[name] for name in names},
        {"held": 1.0, **dict.fromkeys(names, (0, 1))},
        dict.fromkeys(names, 0.3),
        search="least_squares",
        out=tmp_path / "run",
        **HERE,
    )
    ours, theirs = Evaluations.read(result.directory / "history.csv", names), Evaluations.of(result.history, names)
    assert all(np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))
    assert not [warning for warning in result.warnings if "could not be written" in warning]


def test_a_sweep_that_estimates_nothing_shows_its_moments(tmp_path):
    spec = {
        "model": runs.line,
        "parameters": {SLOPE: 1.0, LEVEL: 0.0, "tax": 0.5},
        "sweep": {"parameters": {"tax": [1]}},
    }
    result = estimation.sweep(spec, out=tmp_path / "run", **HERE)
    assert "What moves each moment" in Report.at(result.directory).headings and not result.warnings


def test_labels_of_parameters_reach_the_tables_and_may_change_after_the_run(project):
    spec = project.curve("search: least_squares")
    first = estimation.run(spec, out="run", **HERE)
    labelled = {"a": {"bounds": [0.05, 1], "label": "Decay, α"}}
    again = estimation.run(spec, parameters=labelled, out="run", **HERE)
    assert again.estimates == first.estimates and again.target_standard_errors["sum"] == 0.1
    assert r"Decay, $\alpha$ & $0.30" in (project.path / "run/tables/estimates.tex").read_text()
    assert re.search(r"(?m)^a .* Decay, α$", again.summary())
    assert "(0.10)" in Report.at("run").rows_of("sum")[0]
    (project.path / "run/result.json").unlink()
    assert estimation.load("run").parameter_labels == {"a": "Decay, α"}  # so from the frozen spec


def test_the_heat_map_is_in_the_reported_errors_which_count_simulation_and_earlier_stages(project):
    """a = m - g, so its variance is 2 x 0.2^2 + 0.1^2, and one error of m moves it by 0.2 / 0.3 of its own."""
    local = {"search": "least_squares", **HERE}
    first = estimation.estimate(lambda p: {"n": p["g"]}, {"g": (0, 9)}, {"n": {"value": 1, "se": 0.1}}, **local)
    targets, more = {"m": {"value": 3, "se": 0.2}}, {"after": first, "simulation_ratio": 1}
    result = estimation.estimate(lambda p: {"m": p["a"] + p["g"]}, {"a": (0, 9)}, targets, **more, **local)
    assert Report.at(result.directory).rows_of("m")[-1] == ["0.67"]


@pytest.mark.parametrize(("target", "method"), [(0.5, "least_squares"), (-1, "least_squares"), (0.5, "nelder_mead")])
def test_a_cell_that_ends_on_a_bound_is_pointed_out(project, target, method):
    spec = {"model": lambda p: {"m": p["a"]}, "parameters": {"a": (0, 1)}, "targets": {"m": target}}
    result = estimation.sweep(spec, sweep={"targets": {"m": [0.6, 2]}}, search=method, **HERE)
    report = Report.at(result.directory)
    finding, why = report.rows_of("m=2")[0]
    assert finding == "reaches a bound" and why.startswith("a is on its upper bound.")
    assert ("'m' came no higher than 1 against a target of 2" in why) == (target == 0.5)  # else the baseline says so
    assert "reaches a bound" not in report.rows_of("m=0.6")[-1]
    assert re.findall(r"(?m)^(\S+) +reaches a bound", result.summary()) == ["m=2"]


def test_a_view_that_fails_costs_nothing_else_and_is_said(tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "run_page", lambda *_: 1 / 0)
    result = estimation.run(runs.AWKWARD, search="least_squares", out=tmp_path / "run", **HERE)
    assert result.estimates[SLOPE] == pytest.approx(1.1)
    assert "report.html could not be written (ZeroDivisionError" in result.warnings[-1]
    assert (result.directory / "tables" / "estimates.tex").is_file()


@pytest.mark.slow
def test_a_killed_run_is_reported_without_its_model(project):
    project.curve()
    process = project.start("run", "spec.yaml", "--out", "run", *QUIETLY, DELAY="0.05")
    try:
        until(lambda: len(project.lines("run/journal.jsonl")) > 8, process)
    finally:
        process.kill()
        process.communicate()
    for model in ("model.py", "run/code/model.py"):
        project.write(model, "open(__file__ + '.imported', 'w')")
    project.smm("report", "run")
    report = Report.at(project.path / "run")
    assert "Unfinished" in report.text and "Best so far" in report.rows_of("Parameter")[0]
    assert "these are not estimates" in (project.path / "run/tables/estimates.tex").read_text()
    assert (project.path / "run/figures/convergence.pdf").is_file()
    assert not list(project.path.rglob("*.imported")) and not (project.path / "run/result.json").exists()


def test_runs_side_by_side_show_what_differs(tmp_path):
    from estimation.commands.report import report_on

    first = shutil.copytree(runs.small().directory, tmp_path / "free" / "run")
    held = runs.AWKWARD | {"parameters": {SLOPE: 1.0, LEVEL: (-1, 2), "tax": 0.5}}
    second = estimation.run(held, search="least_squares", out=tmp_path / "held" / "run", **HERE).directory
    out, warnings = report_on([first, second], tmp_path / "both")
    report = Report.at(out.path)
    assert not warnings and report.rows_of("Parameter") == [["free/run", "held/run"]]
    assert report.rows_of(SLOPE) == [["1.100", "[1.000]"]] and report.rows_of(LEVEL) == [["0.967", "1.067"]]
    assert report.rows_of("search.method") == [["auto", "least_squares"]] and not report.rows_of("seed")
    tables = {f"{name}.{suffix}" for name in ("comparison", "distance_tests") for suffix in ("csv", "md", "tex")}
    assert {path.name for path in out.tables.iterdir()} == tables
    with pytest.raises(estimation.InputError, match="nothing is overwritten"):
        report_on([first, second], first)


def test_a_notebook_shows_tables_and_offers_figures():
    result = runs.sweep()
    shown = Report(result._repr_html_())
    assert shown.rows_of(SLOPE)[0][:2] == ["1.100", "(0.071)"] and shown.rows_of("two=4.2")[0][0] == "1.600"
    assert NOTE in shown.text and not shown.tags & {"script", "u", "i"}
    assert {"estimates", "fit", "convergence", "profiles", "sensitivity", "sweep"} <= set(result.figures)
    assert result.figures["estimates"]._repr_png_().startswith(b"\x89PNG")


# Every visible piece of text against every other, and against the page's edges.
COLLISIONS = """() => {
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), boxes = [], found = [];
  while (walker.nextNode()) {
    const node = walker.currentNode, range = document.createRange();
    if (!node.data.trim() || !node.parentElement.checkVisibility()) continue;
    range.selectNodeContents(node);
    for (const box of range.getClientRects()) boxes.push([node, box]);
  }
  boxes.sort((a, b) => a[1].top - b[1].top).forEach(([node, a], i) => {
    if (a.left < 0 || a.right > innerWidth) found.push(node.data);
    for (let j = i + 1; j < boxes.length && boxes[j][1].top < a.bottom - 3; j++) {
      const [other, b] = boxes[j];
      const shared = Math.min(a.right, b.right) - Math.max(a.left, b.left);
      if (other !== node && shared > 2) found.push(node.data + other.data);
    }
  });
  return [boxes.length, found];
}"""


@pytest.mark.system
def test_no_text_overlaps_or_leaves_the_page_on_screen_or_in_print():
    with runs.browser_page() as page:
        for run in (runs.small, runs.sweep, runs.failed, runs.large):
            page.goto((run().directory / "report.html").as_uri())
            for media, width in (("screen", 1100), ("print", 720)):
                page.emulate_media(media=media)
                page.set_viewport_size({"width": width, "height": 900})
                count, collisions = page.evaluate(COLLISIONS)
                assert count > 30 and not collisions, (run.__name__, media)


def test_side_by_side_an_arbitrary_estimate_is_said_to_be_one(project):
    spec = {"model": lambda p: {"m": p["a"], "n": p["b"]}, "parameters": {"a": (0, 1), "b": (0, 1)}}
    for out, targets in {"both": {"m": 0.5, "n": 0.5}, "one": {"m": 0.5}}.items():
        estimation.run(spec, targets=targets, out=out, search="least_squares", **HERE)
    report_on(["both", "one"], "paper")
    assert "one: b is not identified." in (project.path / "paper/tables/comparison.md").read_text()


def test_losses_far_past_any_integer_are_charted(project):
    result = estimation.estimate(lambda p: {"m": p["a"] ** 9}, {"a": (0, 1e3)}, {"m": 2}, inference="off", **HERE)
    assert result.history["loss"].max() > 1e40 and "<svg" in (result.directory / "report.html").read_text()
