"""A bad spec is refused before anything runs, with its place, cause and cure."""

import textwrap

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estimation
from estimation import InputError
from estimation.spec.document import parse_yaml
from estimation.workflows.opening import open_problem
from tests.helpers import CURVE_SPEC, HERE

SPEC = textwrap.dedent(CURVE_SPEC).lstrip("\n")  # eight lines

ADDED = {
    "wieghting: identity": r"spec.yaml, line 9: unknown key 'wieghting'. Did you mean 'weighting'\?",
    "weighting: optimall": r"line 9: .*Did you mean 'optimal'\?",
    "search:\n  max_evals: 5": r"line 10: unknown key 'max_evals' in search. Did you mean 'max_evaluations'\?",
    "search: {method: nelder-mead}": r"line 9: search.method .*Did you mean 'nelder_mead'\?",
    "search: {width: 0}": r"line 9: search.width cannot be 0",
    "evaluation: {timeout: soon}": r"line 9: evaluation.timeout: expected a number",
    "options: {housholds: 3}": r"line 9: model.py:moments takes no option 'housholds'",
    "options: {seed: 3}": r"line 9: the seed is not an option",
    "seed: -1": r"line 9: seed cannot be -1",
    "constraints: ['a < bb']": r"line 9.*Did you mean 'b'\?",
    "covariance: cov.csv": r"line 9: covariance: there is no file .*cov.csv",
    "model: other.py": r"line 9: 'model' is given twice \(first on line 1\)",
    "data: [absent.csv]": r"line 9: data: there is no file 'absent.csv'",
    "covariance: ~nobody/cov.csv": r"line 9: covariance: there is no file",
    "after: " + "a" * 300: r"spec.yaml: .* cannot be read: File name too long",
    "after: spec.yaml": r"comes after itself",
    "counterfactuals: {x: {parameters: {aa: 1}}}": r"line 9: there is no parameter 'aa'. Did you mean 'a'\?",
    "timeout: 60": r"line 9: unknown key 'timeout'. It belongs under `evaluation`",
    "a: 0.5": r"line 9: unknown key 'a'. It belongs under `parameters`",
    "counterfactuals: {x: {a: 1}}": r"line 9: .* as counterfactuals.x.parameters.a",
    "se: 0.1": r"line 9: unknown key 'se'. Give each target its own",
    "workers: 4": r"line 9: .*give it to the command, as --workers",
    "search: {maxiter: 9}": r"line 9: .*Did you mean 'max_evaluations'\?",
    "search:\n  max_evaluations: 10,000": r"line 10: .*without commas",
    "evaluation: {timeout: 10m}": r"line 9: .*times are in seconds",
    "labels: [Source: PSID]": r"line 9: .*quotes around text that has a colon",
    "name: Table 2: fit": r"line 9: this is not valid YAML.*Put quotes",
    r"covariance: data\cov.csv": r"line 9: covariance: .*forward slashes",
    "search:\n\tmethod: auto": r"line 10: this is not valid YAML.*not tabs",
    "name: !!python/object/apply:os.mkdir [made]": r"line 9: the YAML tag .* is not allowed",
}
REPLACED = {
    ("[1, 3]", "[3, 1]"): r"line 4: parameters.b: the lower bound 3 is not below the upper bound 1",
    ("[1, 3]", "[1, .inf]"): r"line 4: parameters.b: an infinite bound needs a `start`",
    ("[1, 3]", "[0,5, 3]"): r"line 4: parameters.b: bounds are two numbers",
    ("a: [0.05", "a:[0.05"): r"line 3: this is not valid YAML.*space after each colon",
    ("a: [0.05", "a = [0.05"): r"line 3: this is not valid YAML.*in place of =",
    ("  b: [", "\xa0\xa0b: ["): r"line 4: .*non-breaking space",
    ("[1, 3]", "(1, 3)"): r"line 4: .*square brackets",
    ("[1, 3]", "1/3"): r"line 4: .*no arithmetic",
    ("[1, 3]", "[−1, 3]"): r"line 4: .*minus sign",
    ("[1, 3]", "{bounds: [1, 3], label: Rent, gross}"): r"line 4: .*label that has a comma",
    ("[1, 3]", "1,5"): r"line 4: parameters.b: expected a number, not '1,5'",
    ("[1, 3]", "{bounds: [0, 3], scale: log}"): r"line 4: parameters.b: a log scale needs a lower bound above 0",
    ("[1, 3]", "{bounds: [1, 3], start: 4}"): r"line 4: parameters.b: the start 4 is outside \[1, 3\]",
    ("[1, 3]", "{bound: [1, 3]}"): r"line 4: unknown key 'bound' in parameters.b. Did you mean 'bounds'\?",
    ("[0.05, 1]\n  b: [1, 3]", "1\n  b: 2"): r"every parameter is fixed",
    ("model.py:", "modl.py:"): r"line 1: model: there is no file.*Did you mean 'model.py'\?",
    (":moments", ":moment"): r"line 1: model: model.py defines no 'moment'. Did you mean 'moments'\?",
    ("model: model.py:moments", "model: {command: [no-such-program]}"): r"line 1: model: there is no program",
    ("model.py:moments", "{sum: 1.8}"): r"line 1: these are moments. Give the function itself",
    ("model: model.py:moments\n", ""): r"spec.yaml: the key 'model' is missing",
}


@pytest.mark.parametrize(
    ("text", "message"),
    [(SPEC + line, message) for line, message in ADDED.items()]
    + [(SPEC.replace(*change), message) for change, message in REPLACED.items()],
    ids=[*(line[:50] for line in ADDED), *(new for _, new in REPLACED)],
)
def test_a_mistake_is_refused_with_its_line_before_anything_is_written(project, text, message):
    project.curve().write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        estimation.run("spec.yaml", **HERE)
    assert sorted(path.name for path in project.path.iterdir()) == ["model.py", "spec.yaml"]


def test_an_override_that_adds_a_parameter_is_pointed_out(project, caplog):
    project.curve()
    open_problem("spec.yaml", {"parameters": {"a": 0.3}}, {"parameters.b.start": 2})
    assert not caplog.text
    open_problem("spec.yaml", dotted={"parameters.bb": 2})
    assert "--set parameters.bb adds 'bb'" in caplog.text and "Did you mean 'b'?" in caplog.text


@pytest.mark.parametrize(("label", "is_latex"), [(r"'$\beta$'", True), (r'"$\beta$"', True), ("In $ or US$", False)])
def test_a_label_in_latex_is_said_to_be_text(project, caplog, label, is_latex):
    project.curve().write_text(SPEC.replace("[1, 3]", f"{{bounds: [1, 3], label: {label}}}"))
    open_problem("spec.yaml")
    assert ("line 4: the label of 'b' looks like LaTeX" in caplog.text) == is_latex


def test_a_mistyped_moment_gets_its_file_and_line_and_the_folder_can_be_used_again(project):
    project.curve()
    project.write("targets.csv", "moment,value\nsum,1.8\nprodcut,0.45\n")
    with pytest.raises(InputError, match=r"targets.csv, line 3: .*'prodcut'. Did you mean 'product'\?"):
        estimation.run("spec.yaml", targets="targets.csv", out="run", **HERE)
    assert estimation.run("spec.yaml", out="run", **HERE).status == "converged"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spec_saved_on_windows_is_read(project, encoding):
    project.curve().write_bytes(f"name: économie\n{SPEC}".replace("\n", "\r\n").encode(encoding))
    problem = open_problem("spec.yaml")
    assert problem.name == "économie" and problem.targets.values[0] == 1.8


def test_yaml_is_version_1_2_and_names_stay_text():
    data, _ = parse_yaml("a: 1e-3\nno: off\n2020: 2020-01-01\nbase: &b {x: 1, y: 2}\nmerged: {<<: *b, y: 3}", "s")
    assert data == {"a": 0.001, "no": "off", "2020": "2020-01-01", "base": {"x": 1, "y": 2}, "merged": {"x": 1, "y": 3}}


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "a: " + "[" * 5000 + "]" * 5000,
        "a: &a [*a]",
        "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
    ],
    ids=["nesting", "cycle", "aliases"],
)
def test_yaml_past_the_limits_is_refused(text):
    with pytest.raises(InputError, match="limit"):
        parse_yaml(text, "spec.yaml")


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"{}[]:,-?&*!|>'\"#\n\t %0.e_", "a", "<<: ", "!!int ", "!!float ", "0x", "\0"])))
def test_any_text_is_either_read_or_refused(pieces):
    try:
        parse_yaml("".join(pieces), "spec.yaml")
    except InputError as error:
        assert str(error).startswith("spec.yaml")


def test_dotted_keys_reach_short_forms_and_rows_of_a_table(project):
    project.curve()
    project.write("targets.csv", "moment,value,se\nsum,1.8,0.1\nrate.1,0.45,0.1\n")
    dotted = {"parameters.a.start": 0.5, "search.width": 3, "targets.rate.1": 0.5, "targets.sum.se": 2}
    problem = open_problem("spec.yaml", {"targets": "targets.csv"}, dotted)
    assert problem.space.start[0] == 0.5 and problem.space.upper[0] == 1 and problem.search.width == 3
    assert problem.targets.values.tolist() == [1.8, 0.5] and problem.targets.se.tolist() == [2, 0.1]
    with pytest.raises(InputError, match=r"--set serch.width: unknown key 'serch'. Did you mean 'search'\?"):
        open_problem("spec.yaml", dotted={"serch.width": 3})


@pytest.mark.parametrize("weighting", ["identity", "relative", "diagonal", "optimal", "matrix"])
def test_each_weighting_gives_the_linear_closed_form_in_any_order_of_names(project, weighting):
    rng = np.random.default_rng(1)
    names, G, y = list("vwxyz"), rng.normal(size=(5, 2)), rng.uniform(1, 2, 5)
    V, custom = (A @ A.T + np.eye(5) for A in rng.normal(size=(2, 5, 5)))
    W = {"identity": np.eye(5), "relative": np.diag(y**-2.0), "diagonal": np.diag(1 / np.diag(V)), "matrix": custom}
    W = W.get(weighting, np.linalg.inv(V))

    def shuffled(matrix):
        return pd.DataFrame(matrix, names, names).iloc[rng.permutation(5), rng.permutation(5)]

    result = estimation.estimate(
        lambda params: pd.Series(G @ [params["a"], params["b"]], names)[::-1],
        {"a": (-9, 9), "b": (-9, 9)},
        pd.DataFrame({"moment": names, "value": y}).sample(frac=1, random_state=0),
        covariance=shuffled(V),
        weighting=shuffled(custom) if weighting == "matrix" else weighting,
        search="least_squares",
        **HERE,
    )
    theta = np.linalg.solve(G.T @ W @ G, G.T @ W @ y)
    assert list(result.estimates.values()) == pytest.approx(theta, abs=1e-7)
    assert result.loss == pytest.approx((G @ theta - y) @ W @ (G @ theta - y))


def test_an_override_may_give_weight_0_to_any_target_but_the_last(project):
    project.curve()
    project.write("targets.csv", "moment,value\nsum,1.8\nproduct,0.45")
    dotted = {"targets": "targets.csv", "targets.sum.weight": 0}
    assert open_problem("spec.yaml", dotted=dotted).weighting.used.tolist() == [False, True]
    with pytest.raises(InputError, match="Every target has weight 0"):
        open_problem("spec.yaml", dotted=dotted | {"targets.product.weight": 0})
