"""Jitted functions without cache=True. Each definition of a module stands for a new process."""

import sys
import textwrap
import types

import numpy as np
import pytest
from numba.core import event

from estimation.problem import jit_cache

HEADER = "import collections, math, numba, numpy as np\nfrom numba import njit, prange\n"


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Defines the code anew and calls its `f`. Gives the value, and which of its functions were compiled."""
    monkeypatch.setenv("SMM_CACHE_DIR", str(tmp_path))

    def call(code, *arguments, **values):
        module = types.ModuleType("kernels")
        vars(module).update(values)
        monkeypatch.setitem(sys.modules, "kernels", module)
        with jit_cache.caching_all(), event.install_recorder("numba:compile") as recorder:
            exec(HEADER + textwrap.dedent(code), vars(module))
            value = module.f(*arguments)
        functions = [e.data["dispatcher"].py_func for _, e in recorder.buffer if e.is_start]
        return value, sorted(function.__name__ for function in functions if function.__module__ == "kernels")

    return call


CHAIN = """
    @njit
    def g(x): return x * SCALE
    @njit
    def h(x): return x + 1
    @njit
    def f(x): return g(x) + h(x)
"""


def test_unchanged_code_is_compiled_once_and_an_edit_recompiles_only_what_it_reaches(call):
    assert call(CHAIN, 2.0, SCALE=3) == (9, ["f", "g", "h"])
    assert call(CHAIN, 2.0, SCALE=3) == (9, [])
    assert call(CHAIN.replace("x + 1", "x + 2"), 2.0, SCALE=3) == (10, ["f", "h"])
    assert call(CHAIN, 2.0, SCALE=4) == (11, ["f", "g"])
    assert call(CHAIN, 2.0, SCALE=3) == (9, [])


def _module(**members):
    module = types.ModuleType("settings")
    vars(module).update(members)
    return module


@pytest.mark.parametrize(
    ("expression", "one", "other"),
    [
        ("X[1]", np.array([0.0, 1.0]), np.array([0.0, 2.0])),
        ("X[0][1]", ((0, 1), 5.0), ((0, 2), 5.0)),
        ("X.rate", _module(rate=1), _module(rate=2)),
        ("X(1.5)", np.floor, np.ceil),
    ],
    ids=["array", "tuple", "module", "library function"],
)
def test_a_global_that_differs_between_runs_is_never_taken_from_the_cache(call, expression, one, other):
    code = f"@njit\ndef f(): return {expression}"
    assert [call(code, X=value) for value in (one, other, one)] == [(1, ["f"]), (2, ["f"]), (1, [])]


def test_closures_of_one_name_keep_their_own_values(call):
    code = """
        def make(k):
            @njit
            def inner(): return k
            return inner
        f = lambda *order: [make(k)() for k in order]
    """
    assert call(code, 1)[0] == [1]
    assert call(code, 2, 1, 3, 2) == ([2, 1, 3, 2], ["inner", "inner"])


def test_a_callee_that_froze_an_older_global_does_not_poison_its_caller(call):
    code = """
        @njit
        def g(): return X
        @njit
        def top(): return g()
        def f(first, second):
            global X
            X = first
            g()
            X = second
            return top()
    """
    assert call(code, 1, 2)[0] == 1  # as numba always has it
    assert call(code, 2, 2)[0] == 2


def test_fastmath_that_a_callee_inherited_goes_when_the_caller_drops_it(call):
    code = "@njit\ndef g(x): return x != x\n@njit(fastmath=FAST)\ndef f(x): return g(x)"
    call(code, np.nan, FAST=True)
    assert call(code, np.nan, FAST=False) == (True, ["f", "g"])


def test_named_tuples_signatures_and_threads_are_kept_too(call):
    code = """
        P = collections.namedtuple("P", FIELDS)
        @njit("f8(f8[:])", parallel=True)
        def total(x):
            s = 0.0
            for i in prange(len(x)):
                s += x[i]
            return s
        @njit
        def kernel(p, x): return p.a * total(x)
        def f(): return kernel(P(2.0, 3.0), np.ones(5))
    """
    assert call(code, FIELDS="a b") == (10, ["kernel", "total"])
    assert call(code, FIELDS="a b") == (10, [])
    assert call(code, FIELDS="b a") == (15, ["kernel"])


@pytest.mark.parametrize(
    "code",
    [
        "@njit\ndef f(n): return 6 if n == 0 else f(n - 1)",
        "@numba.extending.register_jitable\ndef g(n): return 2 * n\n@njit\ndef f(n): return g(n)",
        "BIG = np.full(300_000, 6)\n@njit\ndef f(n): return BIG[n]",
    ],
    ids=["recursive", "through plain Python", "a large array"],
)
def test_what_cannot_be_kept_safely_is_compiled_again_without_a_word(call, code, recwarn):
    for _ in range(2):
        value, compiled = call(code, 3)
        assert value == 6 and "f" in compiled
    assert not recwarn.list


def test_a_users_overload_of_a_library_function_turns_the_cache_off(call, monkeypatch):
    code = "@njit\ndef f(): return 7"
    call(code)
    overload = types.SimpleNamespace(key=np.median, _overload_func=types.SimpleNamespace(__module__="__main__"))
    monkeypatch.setattr(
        jit_cache, "templates", types.SimpleNamespace(builtin_registry=types.SimpleNamespace(functions=[overload]))
    )
    assert call(code) == (7, ["f"])


def test_a_damaged_entry_is_compiled_again(call, tmp_path):
    code = "@njit\ndef f(): return 7"
    call(code)
    (entry,) = (tmp_path / "functions").iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert [call(code), call(code)] == [(7, ["f"]), (7, [])]
