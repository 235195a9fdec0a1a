"""`smm export`. The secrets here are made up."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import version
from pathlib import Path

import pytest

import estimation
from estimation.cli import app
from estimation.commands.export import export
from estimation.export import replicate
from estimation.export.layout import Layout
from estimation.export.privacy import Censor
from estimation.export.scripts import definitions
from tests.helpers import HERE, REPOSITORY

MODEL = """
    import numpy as np, threadpoolctl
    from helper import slope

    URL = "https://ann:made-up-pass@data.example/panel"

    def moments(params, table="", api_token=""):
        import hypothesis
        if params["a"] > 3.4:
            np.loadtxt("{home}/missing.csv")
        scale = np.loadtxt(table) * np.loadtxt("../shared/near.txt") * np.loadtxt("{home}/shared/far.txt")
        return {{"y": {{t: scale * params["a"] + slope(t) * params["b"] for t in (1, 2, 3)}}}}

    def outputs(params):
        return {{"twice": [2 * params["a"]]}}

    def first(params):
        return {{"b": params["b"]}}
"""
SPEC = """
    model: model.py
    outputs: model.py
    after: first.yaml
    data: [.env]
    options: {{table: "{home}/project/table.txt", api_token: made-up-token-1}}
    parameters: {{a: [0, 4], tax: 0}}
    targets: {{y: {{value: {{1: 7.1, 2: 7.9, 3: 9.1}}, se: 0.1}}}}
    search: {{max_evaluations: 150, width: 8}}
    counterfactuals: {{none: {{parameters: {{a: 0}}}}}}
"""
FIRST = "{model: 'model.py:first', parameters: {b: [0, 2]}, targets: {b: {value: 1, se: 0.1}}, search: least_squares}"


def unpacked(file, folder):
    with zipfile.ZipFile(file) as archive:
        archive.extractall(folder)
    return Path(folder)


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    """An author's run and its package. The author's folder is then gone."""
    home, elsewhere = tmp_path_factory.mktemp("ann_author"), tmp_path_factory.mktemp("editor")
    files = {
        "project/model.py": re.sub(r"(?m)^    ", "", MODEL).format(home=home),
        "project/spec.yaml": re.sub(r"(?m)^    ", "", SPEC).format(home=home),
        "project/first.yaml": FIRST,
        "project/helper.py": "def slope(t): return t",
        "project/.env": "KEY=made-up-key-0123456789",
        "project/table.txt": "1",
        "shared/near.txt": "2",
        "shared/far.txt": "3",
    }
    for name, text in files.items():
        (home / name).parent.mkdir(exist_ok=True)
        (home / name).write_text(text)
    result = estimation.run(home / "project/spec.yaml", out=home / "project/run", **HERE)
    assert str(home) in result.failure_regions["error"]["example"]
    package = export(str(result.directory), str(elsewhere), print)
    shutil.rmtree(home)
    return result, package


@pytest.fixture
def folder(packed, project, monkeypatch):
    """The package in an empty folder, whose replicate.py runs in this process."""
    monkeypatch.setattr(replicate, "__file__", str(unpacked(packed[1].file, project.path) / "replicate.py"))
    return project.path


def test_the_package_holds_code_data_results_and_pins(packed, folder):
    result, package = packed
    assert package.code == [
        *(f"code/project/{name}" for name in ("helper.py", "model.py", "table.txt")),
        *(f"code/shared/{name}" for name in ("far.txt", "near.txt")),
    ]
    results = estimation.load("results")
    assert results.estimates == result.estimates and results.outputs["twice"] == 2 * result.estimates["a"]
    assert all((folder / "results" / name).is_file() for name in ("report.html", "tables/fit.tex", "after/result.json"))
    pins = (folder / "requirements.txt").read_text().splitlines()[1:]
    needed = ("numpy", "hypothesis", "sortedcontainers", "llvmlite")  # the last two only through others
    assert {f"{name}=={version(name)}" for name in needed} <= set(pins) and all("==" in pin for pin in pins)
    (wheel,) = (pin.split()[0] for pin in pins if "smm-cluster" in pin)
    assert {"estimation/api.py", "estimation/report/templates/report.html"} <= set(zipfile.ZipFile(wheel).namelist())
    readme = (folder / "README.md").read_text()
    assert all(
        text in readme for text in ("logical CPUs", "Time on the clock", "replicate.py check", "replicate.py all")
    )


def test_it_gives_away_no_secret_and_no_path_and_says_what_it_changed(packed, folder):
    private = ["made-up", "ann_author", str(REPOSITORY), sys.prefix, os.uname().nodename + '"']
    with zipfile.ZipFile(next(folder.glob("software/*.whl"))) as wheel:
        ours = b"".join(map(wheel.read, wheel.namelist()))
    assert not [text for text in private[1:] if text.encode() in ours]
    for file in (file for file in folder.rglob("*") if file.is_file() and file.suffix != ".whl"):
        assert not [text for text in private if text.encode() in bytes(file.relative_to(folder)) + file.read_bytes()], (
            file
        )
    said = " ".join(packed[1].warnings)
    assert ".env is left out" in said and "options.api_token: a secret was removed" in said
    assert "code/project/model.py, from line 5: a secret was removed" in said


def test_its_check_passes_and_notices_a_changed_model_target_or_estimate(folder, capsys):
    assert replicate.main(["check"]) == 0
    assert "lower at 0 of 4 points" in capsys.readouterr().out
    result = json.loads((folder / "results/result.json").read_text())
    edits = {
        "code/shared/far.txt": "3.01",
        "targets.csv": (folder / "targets.csv").read_text().replace("7.9", "7.91"),
        "results/result.json": json.dumps(result | {"estimates": {"a": result["estimates"]["a"] + 0.001}}),
    }
    for name, text in edits.items():
        before = (folder / name).read_text()
        (folder / name).write_text(text)
        assert replicate.main(["check"]) == 1 and "NOT reproduced" in capsys.readouterr().out, name
        (folder / name).write_text(before)


def test_its_spec_gives_the_same_estimates(packed, folder):
    again = estimation.run("spec.yaml", **HERE)
    assert (again.estimates, again.standard_errors) == (packed[0].estimates, packed[0].standard_errors)


@pytest.mark.system
def test_in_a_new_environment_the_readmes_commands_give_the_same_estimates(packed, folder):
    """The wheel is installed. The pinned libraries are lent from this environment, since tests reach no index."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", ".venv"], check=True)
    python, site = folder / ".venv/bin/python", next(folder.glob(".venv/lib/*/site-packages"))
    install = [sys.executable, "-m", "uv", "pip", "install", "--offline", "--no-deps", "--no-cache", "--python", python]
    subprocess.run([*install, *folder.glob("software/*.whl")], check=True, capture_output=True)
    (site / "lent.pth").write_text(str(Path(pytest.__file__).parents[1]))
    where = subprocess.run([python, "-c", "import estimation; print(estimation.__file__)"], capture_output=True)
    assert where.stdout.startswith(bytes(site))
    done = subprocess.run([python, "replicate.py", "all", "--workers", "0"], capture_output=True, text=True)
    assert done.returncode == 0 and "0 differ" in done.stdout, done.stdout + done.stderr
    assert estimation.load("rerun").estimates == packed[0].estimates


SCRIPT = """
    from functools import partial
    import numpy as np
    import estimation
    from parts.line import line

    HERE = {"workers": 0, "tracking": "off", "search": "least_squares"}
    rough = estimation.estimate(partial(line, slope=1), {"a": (0, 9)}, {"y": 6}, out="rough", **HERE)
    print(rough.estimates)
    model = partial(line, slope=np.loadtxt("slope.txt"))
    estimation.estimate(model, {"a": (0, 9)}, {"y": 6}, out="named", **HERE)
    estimation.estimate(lambda p: line(p, 3), {"a": (0, 9)}, {"y": 6}, out="nameless", **HERE)
"""


@pytest.mark.slow
def test_a_run_from_a_script_keeps_its_files_and_is_packed_with_a_spec_that_runs(project, monkeypatch):
    project.write("parts/__init__.py", "")
    project.write("parts/line.py", "def line(params, slope): return {'y': slope * params['a']}")
    project.write("slope.txt", "2")
    monkeypatch.syspath_prepend(project.path)
    runpy.run_path(str(project.write("main.py", SCRIPT)), run_name="__main__")
    for name in ("parts.line", "parts"):
        monkeypatch.delitem(sys.modules, name)
    assert (project.path / "named/code/main.py").is_file() and (project.path / "named/code/parts/line.py").is_file()

    named = export("named", None, print)
    assert named.has_check and not named.warnings and "code/slope.txt" in named.code
    assert "model: code/main_definitions.py:model" in (unpacked(named.file, "a") / "spec.yaml").read_text()
    nameless = export("nameless", None, print)
    assert not nameless.has_check and "no quick check" in nameless.warnings[0]
    assert "cd code && python main.py" in (unpacked(nameless.file, "b") / "README.md").read_text()


@pytest.mark.slow
def test_a_packed_function_that_is_not_the_one_that_ran_is_said(project, monkeypatch):
    project.write("tuned.py", "SLOPE = 1\ndef moments(params): return {'y': SLOPE * params['a']}")
    monkeypatch.syspath_prepend(project.path)
    import tuned

    tuned.SLOPE = 2
    estimation.estimate(tuned.moments, {"a": (0, 9)}, {"y": 6}, out="run", search="least_squares", **HERE)
    assert "does NOT pass its own check" in export("run", None, print).warnings[0]


@pytest.mark.slow
def test_a_module_that_was_found_on_pythons_path_is_put_where_the_packed_model_finds_it(project, monkeypatch):
    project.write("tools/ann_tools/__init__.py", "from .slopes import SLOPE")
    project.write("tools/ann_tools/slopes.py", "SLOPE = 2")
    project.write("paper/model.py", "import ann_tools\ndef moments(p): return {'y': ann_tools.SLOPE * p['a']}")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(project.path / "tools")
        estimation.estimate("paper/model.py", {"a": (0, 9)}, {"y": 6}, out="run", search="least_squares", **HERE)
    package = export("run", None, print)
    shutil.rmtree("tools")
    assert not package.warnings
    assert estimation.evaluate(unpacked(package.file, "there") / "spec.yaml", at={"a": 3})["moments"] == {"y": 6}


def test_a_guarded_script_is_imported_as_it_is_unless_the_guard_makes_the_model():
    start = "from estimation import run as go\ndef main():\n    go(1)\nif __name__ == '__main__':\n"
    assert definitions(start + "    main()", "s.py", 5) is None
    module = definitions(start + "    x = 1\n    y = main()\n    z = y + 1\n    main()", "s.py", 8)
    assert module.endswith("go(1)\nx = 1\n")


@pytest.mark.slow
def test_what_cannot_be_exported_is_refused_and_nothing_is_overwritten(project):
    model = eval("lambda p: {'y': p['a']}", {})  # as in a notebook
    estimation.estimate(model, {"a": (0, 1)}, {"y": 0.5}, out="live", search="least_squares", **HERE)
    with pytest.raises(estimation.InputError, match="objects that no file holds"):
        export("live", None, print)
    estimation.run(project.curve(), out="run", search="least_squares", **HERE)
    with pytest.raises(estimation.InputError, match="no earlier export"):
        export("run", "model.py", print)
    for _ in range(2):
        assert not app(["export", "run", "--out", "paper/package.zip"], standalone_mode=False)
    (project.path / "run/result.json").unlink()
    with pytest.raises(estimation.InputError, match=r"not finished.*smm resume run"):
        export("run", None, print)
    assert [file.name for file in project.path.rglob("*.zip")] == ["package.zip"]


def test_folders_far_apart_do_not_spell_out_the_authors_paths():
    layout = Layout(Path("/home/ann/paper"), [Path("/home/ann/paper/src"), Path("/data/ann/psid"), Path("/home/bo/x")])
    files = ["/home/ann/paper/src/m.py", "/data/ann/psid/p.dta", "/home/bo/x/y.csv"]
    places = [str(layout.place(Path(file))) for file in files]
    assert places == ["code/src/m.py", "code/external/1/p.dta", "code/external/2/y.csv"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("open('/home/ann/paper/data/x.csv')", "open('data/x.csv')"),
        ("# from /home/ann/paper2/x.csv", "# from REMOVED/x.csv"),
        (r"p = r'C:\Users\ann\x.csv'", "p = r'REMOVED/x.csv'"),
        ("DB_PASSWORD = 'made up'; f(api_key='abcd')", "DB_PASSWORD = 'REMOVED'; f(api_key='REMOVED')"),
        ("get('https://x.example/?token=abcd12345&y=1')", "get('https://x.example/?token=REMOVED&y=1')"),
        ("connect('made-up-from-env')", "connect('REMOVED')"),
        ("'pg://ann:p@ss@db/x' 'redis://:abc@db'", "'pg://REMOVED@db/x' 'redis://REMOVED@db'"),
        ("https://madeup0123456789abcdef@x.example", "https://REMOVED@x.example"),
        ("f(password=r'abcd'); token = '''abcd'''", "f(password=r'REMOVED'); token = '''REMOVED'''"),
        ("os.environ.setdefault('API_TOKEN', 'abcd')", "os.environ.setdefault('API_TOKEN', 'REMOVED')"),
        ("get --token madeup123 x; ['--token', 'abcd']", "get --token REMOVED x; ['--token', 'REMOVED']"),
        ("TOKEN=madeup123 # x\nPassword=madeup123;", "TOKEN=REMOVED # x\nPassword=REMOVED;"),
        ("'/Users/Ann Lee/My Papers/x.csv' '/mnt/lab/ann/y.csv'", "'REMOVED/x.csv' 'REMOVED/y.csv'"),
        ("'/home/ann/paper/solve data/x in=/home/ann/y' -I/home/ann/z", "'solve data/x in=REMOVED/y' -IREMOVED/z"),
        ("add_argument('--token', '-tok'); ['token', 'price']; BASE + '/data/ann/x.csv'; password: SecretStr", None),
        ("token = os.environ['TOKEN']; tokens = 'a b'; y = a/u/b + (c)/u/2 + c /u/d", None),
        ("risk-aversion-and-a-long-name,1.5\n/usr/bin/env", None),
    ],
)
def test_secrets_and_paths_are_found_in_text_and_nothing_else_is_touched(monkeypatch, text, expected):
    monkeypatch.setenv("WRDS_PASSWORD", "made-up-from-env")
    censor = Censor(Layout(Path("/home/ann/paper"), []), [])
    assert censor.file(text.encode(), "f")[0].decode() == (expected or text)
    assert bool(censor.changes) == bool(expected)


def test_settings_give_away_no_secret_however_they_are_nested():
    censor, workdir = Censor(Layout(Path("/home/ann/paper"), []), []), Path("/home/ann/paper")
    private = {
        "command": ["solve", "--token", "made-up-a"],
        "authToken": "made-up-b",
        "api_key": {"values": ["made-up-c"]},
        "credentials": {"pass": "made-up-d"},
        "cache": "/store/made-up/cache",
    }
    assert "made-up" not in str(censor.setting(private, "spec", workdir)) and len(censor.changes) == len(private)
    plain = {"token": {"maximize": "welfare"}, "command": ["solve", "--no-token", "--fast", "/usr/share/x"], "a": "/"}
    assert censor.setting(plain, "spec", workdir) == plain
    assert censor.file(b"db:\n  password: made.up!\n", "code/db.yaml")[0] == b"db:\n  password: REMOVED\n"
