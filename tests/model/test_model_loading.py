"""Every way to name a model reaches the code that is on disk now."""

import os
import sys

import pytest

import estimation
from estimation import InputError
from estimation.model.fingerprint import named_digests


def moments_of(model, **keys):
    return estimation.evaluate({"model": model, "parameters": {"x": 2}, **keys})["moments"]


def test_a_model_is_found_by_file_package_folder_or_installed_module(project, monkeypatch):
    project.write("my model.py", "def moments(params): return {'y': params['x']}")
    project.write("town/__init__.py", "from .parts import moments")
    project.write("town/parts.py", "from . import units\ndef moments(params): return {'y': units.K * params['x']}")
    project.write("town/units.py", "K = 10")
    project.write("site/installed_town/__init__.py", "")
    project.write("site/installed_town/core.py", "def fit(params): return {'y': -params['x']}")
    monkeypatch.syspath_prepend(project.path / "site")
    assert moments_of("my model.py") == {"y": 2}
    assert moments_of("town") == moments_of("town/parts.py:moments") == moments_of("town.parts:moments") == {"y": 20}
    assert moments_of("installed_town.core:fit") == {"y": -2}


def test_two_models_of_one_name_and_one_named_like_a_library_do_not_meet(project):
    for folder, k in (("one", 1), ("two", 2)):
        project.write(
            f"{folder}/random.py",
            "import random\ndef moments(params):\n import helper\n return {'y': helper.K + 0 * random.random()}",
        )
        project.write(f"{folder}/helper.py", f"K = {k}")
    before = sys.path[:], os.getcwd()
    assert [moments_of(f"{folder}/random.py")["y"] for folder in ("one", "two", "one")] == [1, 2, 1]
    assert (sys.path, os.getcwd()) == before and "helper" not in sys.modules


@pytest.mark.parametrize("edited", ["helper.py", "level.txt", "lib/far.py"])
def test_an_edit_to_anything_that_cached_jitted_code_uses_is_seen(project, edited):
    project.write("helper.py", "from numba import njit\n@njit(cache=True)\ndef part(): return 1")
    project.write("level.txt", "1")
    project.write("lib/far.py", "K = 1")
    project.write(
        "model.py",
        """
        import sys
        from numba import njit
        from helper import part
        sys.path.insert(0, "lib")
        from far import K

        LEVEL = int(open("level.txt").read())

        @njit(cache=True)
        def kernel():
            return part() + LEVEL + K

        def moments(params):
            return {"y": kernel()}
        """,
    )
    assert moments_of("model.py") == {"y": 3}
    file = project.path / edited
    file.write_text(file.read_text().replace("1", "5"))
    assert moments_of("model.py") == {"y": 7}


def test_the_model_runs_in_the_specs_folder(project):
    project.write("study/level.txt", "4")
    project.write("study/model.py", "def moments(params, file): return {'y': float(open(file).read())}")
    project.write("study/spec.yaml", "{model: model.py, parameters: {x: 1}, options: {file: level.txt}}")
    assert estimation.evaluate("study/spec.yaml")["moments"] == {"y": 4}


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import no_such_library", r'(?s)importing model.py:moments failed.*model.py", line 1.*No module named'),
        ("def moments(params:\n", r"(?s)line 1.*SyntaxError"),
        ("def moments(beta, sigma): ...", r"needs the argument 'sigma'"),
        ("def moments(): ...", r"must take the dict of parameters first"),
        ("class moments: ...", r"needs a method __call__"),
        ("moments = 3", r"Name a function or a class"),
    ],
)
def test_a_model_that_cannot_be_called_is_refused_without_our_traceback(project, code, message):
    project.write("model.py", code)
    with pytest.raises(InputError, match=message) as refusal:
        moments_of("model.py")
    assert "model_loader" not in str(refusal.value)


def test_a_live_functions_fingerprint_names_the_code_or_value_that_differs():
    import numpy as np
    from numba import njit

    def make(shocks, power):
        kernel = njit((lambda x: x * x) if power == 2 else (lambda x: x * x * x))
        return lambda params: {"y": kernel(params["x"]) + shocks.sum()}

    def differing(other):
        first, second = named_digests(make(np.ones(3), 2)), named_digests(other)
        return [
            name.split()[0] + " " + name.split(".")[-1].split()[-1] for name in first if first[name] != second[name]
        ]

    assert differing(make(np.ones(3), 2)) == []
    assert differing(make(np.array([1.0, 1.0, 2.0]), 2)) == ["value shocks"]
    assert differing(make(np.ones(3), 3)) == ["function <lambda>"]
