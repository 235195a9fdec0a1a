"""Libraries that the model uses, wherever they are installed and whatever objects they make."""

import sys
import types

import numpy as np
import pytest

import estimation
from estimation import InputError
from estimation.model.fingerprint import digest, named_digests
from tests.helpers import HERE

ONCE = """
    import registry
    registry.imports += 1
    if registry.imports > 1:
        raise KeyError("the type is already registered")
    def double(x): return 2 * x
"""


@pytest.fixture
def library(project, monkeypatch):
    """Writes `libs/NAME`, on Python's path and apart from the model. Gives what counts its imports."""
    registry = types.SimpleNamespace(imports=0, __file__=np.__file__)
    monkeypatch.setitem(sys.modules, "registry", registry)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (project.path / "libs").mkdir()
    monkeypatch.syspath_prepend(project.path / "libs")

    def write(name, code, is_installed=False):
        project.write(f"libs/{name}", code)
        if is_installed:
            project.write("libs/kit-1.0.dist-info/RECORD", f"{name},,")
            project.write("libs/kit-1.0.dist-info/METADATA", "Name: kit\nVersion: 1.0")
        return registry

    yield write
    sys.modules.pop("kit", None)


def estimate(project, factor=1, name="model.py"):
    project.write(f"study/{name}", f"import kit\ndef moments(p): return {{'y': {factor} * kit.double(p['x'])}}")
    found = estimation.estimate(f"study/{name}", {"x": (0, 5)}, {"y": 3}, search="least_squares", **HERE)
    return pytest.approx(found.estimates["x"])


@pytest.mark.parametrize("name", ["kit.py", "kit/__init__.py"])
def test_an_installed_library_on_the_path_is_imported_once_for_all_models_and_edits(project, library, caplog, name):
    registry = library(name, ONCE, is_installed=True)
    assert [estimate(project), estimate(project), estimate(project, 2), estimate(project, 3, "other.py")] == [
        *(1.5, 1.5, 0.75, 0.5)
    ]
    assert registry.imports == 1 and not caplog.messages


def test_a_library_that_no_installer_listed_is_imported_once_for_a_run_and_lent_to_the_next(project, library, caplog):
    registry = library("kit.py", ONCE)
    assert estimate(project) == 1.5 and registry.imports == 1 and not caplog.messages
    assert estimate(project, 2) == 0.75 and "first import is used" in caplog.text
    library("kit.py", ONCE.replace("2 * x", "4 * x"))
    with pytest.raises(InputError, match="already registered"):
        estimate(project, 2)


def test_an_edit_to_the_users_own_module_on_the_path_is_still_seen(project, library):
    for factor in (2, 3):
        library("kit.py", f"def double(x): return {factor} * x")
        assert estimate(project) == 3 / factor


class Memo:
    def __init__(self, factor):
        self.factor = factor

    def cache_info(self):
        return None


class Wrapper(Memo):
    __wrapped__ = abs


class Rate(float):
    def __new__(cls, periods):
        rate = super().__new__(cls, 0.05)
        rate.periods = periods
        return rate


class Remade(Memo):
    def __reduce__(self):
        return Memo(self.factor).cache_info, ()


class Touchy(Memo):
    def __getattribute__(self, name):
        raise RuntimeError("not initialised")


class Unlistable(dict):
    def __init__(self, _):
        super().__init__()

    def items(self):
        raise OSError("the connection is closed")


class Typed(Memo):
    class_type = "of the user's own"


def masked(value):
    return np.ma.array([1e20, 1e20], mask=[value == 1, False])


@pytest.mark.parametrize("make", [Memo, Wrapper, Rate, Remade, Typed, masked])
def test_objects_that_only_look_like_a_known_kind_are_told_apart_by_their_state(make):
    def fingerprint(value):
        held = make(value)
        return named_digests(lambda params: held)

    before, after = fingerprint(1), fingerprint(2)
    assert fingerprint(1) == before
    assert any(before[name] != after[name] for name in before.keys() & after.keys())


@pytest.mark.parametrize("make", [Touchy, Unlistable])
def test_an_object_that_fails_when_it_is_looked_at_is_equal_only_to_itself(make):
    one, other = make(1), make(1)
    assert digest([one]) == digest([one]) != digest([other])
