"""Edits to a live model that its fingerprint must show. `<<a|b>>` is an edit from a to b."""

import re
import sys
import types

import numpy as np
import pytest

import estimation
from estimation.model.fingerprint import digest, named_digests

HEADER = """
import collections, functools, sys, types
from numba import *
from numba.experimental import jitclass
from numba.extending import intrinsic, overload
"""
EDITS = {
    "fields of a named tuple": "X = collections.namedtuple('P', '<<a b|b a>>')(1, 2)",
    "method of a named tuple": "class P(collections.namedtuple('P', 'a')):\n def u(self): return <<1|2>>\nX = P(1)",
    "method of a dict": "class D(dict):\n def u(self): return <<1|2>>\nX = D()",
    "default of a dict": "X = collections.defaultdict(lambda: <<1|2>>)",
    "order of a dict": "X = dict(<<a=1, b=2|b=2, a=1>>)",
    "one lambda for another": "g, h = lambda: 1, lambda: 2\nX = [g, h, <<g|h>>]",
    "names of arguments": "def X(<<a, b|b, a>>): return <<a - b|b - a>>",
    "attribute of a function": "def X(): pass\nX.rate = <<1|2>>",
    "setter": "class X:\n u = property(None, lambda self, value: <<1|2>>)",
    "cached property": "class X:\n u = functools.cached_property(lambda self: <<1|2>>)",
    "signature": "X = njit('<<i8|f8>>(f8)')(lambda x: x)",
    "decorator's option": "X = njit(error_model='<<numpy|python>>')(lambda x: x)",
    "locals": "X = njit(locals={'x': <<f4|f8>>})(lambda x: x)",
    "vectorize": "X = vectorize(['<<i8|f8>>(f8)'])(lambda x: x)",
    "cfunc": "X = cfunc('f8()')(lambda: <<1|2>>)",
    "stencil": "X = stencil(lambda a: <<1|2>> * a[0])",
    "intrinsic": "X = intrinsic(lambda context: <<1|2>>)",
    "overload": "def X(): pass\noverload(X)(lambda: lambda: <<1|2>>)",
    "jitclass": "@jitclass([('a', <<i8|f8>>)])\nclass X:\n def __init__(self): self.a = 1.5",
    "module made in memory": "X = sys.modules['users_space'] = type(sys)('users_space')\nX.rate = <<1|2>>",
    "package without __init__.py": "import users_space.helper\nX = users_space",
    "import inside a function": "def X():\n from users_space.helper import RATE",
}


@pytest.mark.parametrize("code", EDITS.values(), ids=EDITS)
def test_an_edit_shows_and_the_same_code_does_not(project, monkeypatch, code):
    def fingerprint(side):
        project.write("users_space/helper.py", f"RATE = {side}")
        module = types.ModuleType("users_script")
        try:
            exec(HEADER + re.sub(r"<<(.*?)\|(.*?)>>", lambda edit: edit[side], code), vars(module))
            return named_digests(eval("lambda params: X", vars(module)))
        finally:
            for name in ("users_space", "users_space.helper"):
                sys.modules.pop(name, None)

    project.write("users_space/helper.py", "")
    monkeypatch.syspath_prepend(project.path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    before, after = fingerprint(1), fingerprint(2)
    assert fingerprint(1) == before
    assert any(before[name] != after[name] for name in before.keys() & after.keys())


def test_compiling_does_not_change_a_fingerprint():
    from numba import njit, vectorize

    functions = [njit(lambda x: x), vectorize(lambda x: x)]
    before = digest(functions)
    assert [function(1.0) for function in functions] == [1, 1]
    assert digest(functions) == before


def test_what_cannot_be_looked_into_is_equal_only_to_itself():
    ufuncs = [np.frompyfunc(function, 1, 1) for function in (lambda x: 1, lambda x: 2)]
    assert digest(ufuncs[0]) == digest(ufuncs[0]) != digest(ufuncs[1])
    assert len({digest(i for i in [k]) for k in range(5)}) == 5  # each may get the address of the one before


def test_our_public_functions_keep_the_digest_that_the_first_release_gave_them():
    """A model may call them, and a stored run would then refuse to resume."""
    functions = [estimation.estimate, estimation.load, estimation.moments_from_data, estimation.read_table]
    assert digest(functions)[:16] == "6a9b0ba571d2e6de"
