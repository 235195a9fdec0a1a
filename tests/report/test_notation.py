"""Symbols, panels, the tables of a calibration, and a figure for each family of moments. The data are synthetic."""

import json
import re
import shutil
import subprocess
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estimation
from estimation import symbols
from estimation.report import comparison, families, figures, parameter_tables
from estimation.report.exhibits import Exhibit
from estimation.report.latex import latex
from estimation.report.names import Label, shown_warnings
from estimation.symbols import symbol
from tests.helpers import HERE
from tests.report import runs
from tests.report.runs import Report

AGES = [50, 30, 100, 40]  # in neither order, as text or as numbers


def profile(params):
    wealth = {age: params["rho"] * age for age in [*AGES, 110]}
    wage = {(age, kind): params["wage"][kind] + age / 10 for kind in ("low", "high") for age in AGES[:3]}
    return {"wealth": wealth, "wage": wage, "rate": params["cap"] + params["delta"], "spare": [1.0, 2.0]}


SPEC = {
    "model": profile,
    "parameters": {
        "rho": {"bounds": [0, 1], "label": "Persistence", "latex": r"$\rho_\eta$", "group": "Income & risk"},
        "cap": {"bounds": [0, 1], "label": "Cap"},
        "wage": {"names": ["low", "high"], "bounds": [0, 9], "latex": "w", "group": "Income & risk"},
        "delta": {"value": 0.00008, "se": 0.00001, "latex": r"\mathbb{E}[δ]", "group": "Technology"},
    },
    "targets": {
        "wealth": {"value": {a: a / 2 for a in AGES}, "se": 2, "label": "Wealth", "latex": "a", "group": "Profiles"},
        "wage": {"value": {(a, k): w + a / 10 for k, w in (("low", 1), ("high", 2)) for a in AGES[:3]}, "se": 0.1},
        "rate": {"value": 2, "se": 0.1},
    },
    "search": "least_squares",
    "set": {"targets.wealth[40].weight": 0},
}


@cache
def run():
    keys = dict(SPEC)
    return estimation.run(keys, set=keys.pop("set"), out=runs._out("notation"), **HERE)


def record():
    return json.loads((run().directory / "result.json").read_text(encoding="utf-8"))


def table(name):
    return (run().directory / "tables" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("given", "tex", "html"),
    [
        (r"\sigma^2_{\varepsilon,t}", r"\sigma^2_{\varepsilon,t}", "σ<sup>2</sup><sub>ε,t</sub>"),
        (r"$\bar a$", r"\bar{a}", "ā"),
        ("βR < 1", r"\beta R<1", "βR&lt;1"),
        (r"\frac{K}{Y+1}", r"\frac{K}{Y+1}", "K/(Y+1)"),
        (r"c_\text{old age}", r"c_{\text{old age}}", "c<sub>old age</sub>"),
    ],
)
def test_a_symbol_is_set_in_latex_and_in_html(given, tex, html):
    assert symbol(given)[:2] == (tex, html) and symbol(tex) == symbol(given)


@pytest.mark.parametrize(
    ("given", "cure"),
    [
        (r"\input{notes}", "not plain mathematics"),
        (r"\betta", "Did you mean 'beta'"),
        ("\beta", "single quotes"),
        (r"\\beta", "one backslash"),
        ("a$ b $c", "write \\$"),
        ("5%", "write \\%"),
        ("a^^5cinput", "nothing to apply to"),
        ("a_b_c", "two _"),
        ("a_{b", "does not close"),
        ("a}", "did not open"),
        (r"\text{\def}", "plain words"),
    ],
)
@pytest.mark.parametrize("where", ["parameters", "targets"])
def test_anything_but_plain_mathematics_is_refused_with_its_cure(project, where, given, cure):
    spec = {"model": profile, "parameters": {"a": {"bounds": [0, 1]}}, "targets": {"a": {"value": 1}}}
    spec[where]["a"]["latex"] = given
    with pytest.raises(estimation.InputError, match=f"latex.*{re.escape(cure)}"):
        estimation.run(spec, **HERE)


def test_tables_have_symbols_in_panels_and_labels_stay_text():
    rows = re.findall(r"emph\{(.*)\}\}|^(.*?) & \$", table("estimates.tex"), re.MULTILINE)
    assert ["".join(row).partition(r"\,")[0] for row in rows] == [
        r"Panel A: Income \& risk",
        r"Persistence, $\rho_\eta$",
        r"$w_{\mathrm{low}}$",
        r"$w_{\mathrm{high}}$",
        "Panel B: Other",
        "Cap",
    ]
    panels = re.findall(r"\*\*Panel .: (.*)\*\*", table("fit.md"))
    assert panels == ["Profiles", "Other", "Profiles, untargeted", "Untargeted"]
    assert r"Moment & $\rho_\eta$ &" in table("sensitivity.tex")
    html = (run().directory / "report.html").read_text(encoding="utf-8")
    assert "Persistence, ρ<sub>η</sub>" in html and Report(html).rows_of("Cap")[0][0] == "1.00"
    both = comparison.estimates({"one": record(), "two": record()})
    assert [both.rows[rows[0]][0] for rows in both.in_panels().values()] == ["Persistence, ρ_η", "Cap", "Moments"]


def test_files_give_symbols_and_groups_and_a_frozen_run_and_a_later_stage_keep_them(project):
    project.write("model.py", "def moments(p): return {'m': {30: p['a'], 40: 2 * p['a']}, 'n': p.get('b', 0)}")
    project.write("p.csv", "parameter,lower,upper,latex,group\na,0,1,\\alpha,Tastes\n")
    project.write("t.csv", "moment,value,label,latex,group\nm[30],0.5,Mean,\\mu_a,Data\nm[40],1,Mean,\\mu_a,Data\n")
    keys = {"search": "least_squares", **HERE}
    first = estimation.estimate("model.py", "p.csv", "t.csv", set=["parameters.a.group=Habits"], out="first", **keys)
    for result in (first, estimation.run("first/spec.yaml", out="again", **keys)):
        assert (result.parameter_latex, result.parameter_groups) == ({"a": r"\alpha"}, {"a": "Habits"})
        assert result.target_latex == {"m[30]": r"\mu_a(30)", "m[40]": r"\mu_a(40)"}
        assert (result.target_labels["m[40]"], result.target_groups["m[40]"]) == ("Mean [40]", "Data")
    estimation.estimate("model.py", {"b": (0, 1)}, {"n": 0.5}, after=first, out="later", **keys)
    assert re.search(r"alpha\$.*0\.5.*From an earlier", (project.path / "later/tables/fixed.tex").read_text(), re.S)


def test_one_table_has_what_is_set_outside_the_model():
    assert r"$\mathbb{E}[\delta]$ & $8\times10^{-5}$ & $(1\times10^{-5})$" in table("fixed.tex")
    assert pd.read_csv(run().directory / "tables/fixed.csv").values.tolist() == [["delta", 8e-5, 1e-5, False]]


def test_each_parameter_stands_beside_the_target_that_moves_it_most():
    found = pd.read_csv(run().directory / "tables/main_targets.csv", index_col=0)
    size = np.linalg.norm([30, 50, 100])  # rho is a regression through the origin
    assert found.loc["rho", ["moment", "sensitivity", "effect"]].tolist() == pytest.approx(
        ["wealth[100]", 100 / size**2, 100 / size]
    )
    assert "cap" not in found.index and re.search(r"Cap .*\(none\)", table("main_targets.md"))


def test_the_target_that_moves_a_parameter_most_does_not_depend_on_its_units():
    result = record() | {"sensitivity": {"rho": {"wealth[30]": 0.01, "rate": 0.1}}}
    assert parameter_tables.movers(result)[0]["rho"].target == "wealth[30]"  # 0.02 against 0.01, in their errors
    found, unit = parameter_tables.movers(result | {"target_standard_errors": None})
    assert (found["rho"].target, found["rho"].effect, unit) == ("rate", pytest.approx(0.4), "elasticity")


def test_warnings_use_the_names_that_the_tables_show():
    assert any(text.startswith("'cap' is on its upper bound") for text in run().warnings)
    for view in (Report.at(run().directory).text, table("estimates.tex"), run()._repr_html_()):
        assert "Cap (cap) is on its upper bound" in view
    said = ["The model's 'wealth[30]' and 'rate', in the counterfactual 'cap'. For example: KeyError: 'rho'"]
    assert shown_warnings(record() | {"warnings": said}) == [
        said[0].replace("'wealth[30]'", "Wealth [30], a_30 (wealth[30])")
    ]


def test_each_family_is_drawn_along_its_index_with_the_datas_band():
    (chart,) = families.charts(record(), 12, 12)
    assert [panel.title for panel in chart.panels] == ["Wealth, a", "wage, low", "wage, high"]
    drawn = {each.label: each for each in chart.panels[0].marks}
    assert drawn["model"].x.tolist() == [30, 40, 50, 100, 110]
    assert drawn["model"].y == pytest.approx(drawn["model"].x / 2)
    assert (drawn["data"].x.tolist(), drawn["data, not targeted"].x.tolist()) == ([30, 50, 100], [40])
    band = drawn["95% interval of the data"]
    assert band.y - band.x / 2 == pytest.approx(np.repeat([-2, 2], 4) * 1.959964)
    assert chart.panels[1].y_scale == chart.panels[2].y_scale
    assert families.CAPTION in Report.at(run().directory).text
    figure = figures.draw(chart)
    figure.draw_without_rendering()
    assert figure.axes[0].get_title() == "Wealth, $a$" and figure.axes[0].title.get_parse_math()


@pytest.mark.parametrize(
    ("keys", "places"),
    [
        (["p90", "p10", "p50"], [10, 50, 90]),
        (["25-29", "30-34", "65+"], [25, 30, 65]),
        (["1", "-2", "0.5"], [-2, 0.5, 1]),
        (["renter", "owner"], None),
        (["top1", "bottom50"], None),
        (["2019q1", "2019q2"], None),
    ],
)
def test_an_index_is_an_axis_only_if_its_numbers_tell_its_entries_apart(keys, places):
    values = {f"x[{key}]": 1.0 for key in keys}
    (chart,) = families.charts(record() | {"targets": values, "moments": values}, 12, 12)
    (panel,) = chart.panels
    assert panel.rows == keys if places is None else panel.marks[-1].x.tolist() == places


def test_labels_that_say_where_each_entry_is_name_the_panel_and_its_axis():
    labels = {f"wealth[{age}]": f"Mean wealth at age {age}" for age in AGES}
    panel = families.charts(record() | {"target_labels": labels, "target_latex": {}}, 12, 12)[0].panels[0]
    assert (panel.title, panel.x_label) == ("Mean wealth", "age")


def test_every_family_gets_a_panel_before_any_gets_a_second():
    values = {f"cov[{i},{j}]": 1.0 for i in range(20) for j in range(20)} | {"y[0]": 1.0, "y[1]": 2.0}
    charts = families.charts(record() | {"targets": values, "moments": values}, 15, 12)
    assert [(chart.name, len(chart.panels)) for chart in charts] == [("families", 12), ("families_2", 3)]
    assert charts[1].panels[-1].title == "y" and "15 of 21" in charts[1].omitted


@pytest.mark.system
def test_whatever_passes_as_a_symbol_compiles_with_booktabs_alone(tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    passed = {symbol(rf"\{name}{{a}}{{b}}") for name in (*symbols.COMMANDS, *symbols.ESCAPES)}
    commands = [rf"\{name} " for name in ("frac", "sqrt", "hat", "mathrm", "log", "dots", "sum", "neq", "prime", ",")]

    @settings(max_examples=1500, deadline=None, derandomize=True, database=None)
    @given(st.lists(st.sampled_from([*"aβ__^^'{}[( ", "{x}", r"\text{b}", *commands]), min_size=2, max_size=6))
    def collect(tokens):
        try:
            passed.add(found := symbol("".join(tokens)))
        except ValueError:
            return
        passed.add(symbol(symbols.with_index(found.latex, "old age,30")))

    collect()
    (tmp_path / "all.tex").write_text(latex(Exhibit(["", "x"], [[Label("", each), "1"] for each in sorted(passed)])))
    inputs = [tmp_path / "all.tex", *sorted((run().directory / "tables").glob("*.tex"))]
    body = "".join(rf"\input{{{file}}}\clearpage" for file in inputs)
    preamble = r"\documentclass[11pt]{article}\usepackage{booktabs}\textwidth6.5in\textheight20in"
    (tmp_path / "paper.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert len(passed) > 500 and done.returncode == 0 and r"Overfull \hbox" not in done.stdout, done.stdout[-1500:]
