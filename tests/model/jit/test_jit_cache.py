"""The cache of jitted functions. Each definition of a module stands for a new process."""

import os
import subprocess
import sys
import textwrap
import types
from itertools import count

import numpy as np
import pytest
from numba.core import event, imputils
from numba.core.typing import templates

from estimation.model import cache_folder
from estimation.model.jit import cache as jit_cache
from estimation.model.jit import entries as jit_entries
from estimation.model.loader import numba_cache_in

HEADER = "import collections, math, operator, numba, numpy as np\nfrom numba import njit, prange\n"


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Defines the code anew and calls its `f`. Gives the value, and which of its functions were compiled."""
    monkeypatch.setenv("SMM_CACHE_DIR", str(tmp_path))

    def call(code, *arguments, **values):
        module = types.ModuleType("kernels")
        vars(module).update(values, __file__=__file__)
        monkeypatch.setitem(sys.modules, "kernels", module)
        with jit_cache.caching_all(), event.install_recorder("numba:compile") as recorder:
            exec(compile(HEADER + textwrap.dedent(code), __file__, "exec"), vars(module))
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


@pytest.mark.parametrize(
    "code",
    [
        "@njit\ndef f(): return X.zero + getattr(X, 'rate')",
        "@njit\ndef g(module): return module.rate\n@njit\ndef f(): return X.zero + g(X)",
        "X.__getattr__ = {'lazy': X.rate}.get\n@njit\ndef f(): return X.zero + X.lazy",
        "def make(module): return njit(lambda: module.rate)\nf = make(X)",
    ],
    ids=["getattr", "as an argument", "made up when asked", "enclosed"],
)
def test_every_way_to_a_modules_constant_is_followed(call, code):
    assert [call(code, X=_module(zero=0, rate=rate))[0] for rate in (1, 2)] == [1, 2]


def test_a_constant_put_into_a_library_is_followed(call, monkeypatch):
    for value in (1, 2):
        monkeypatch.setattr(np, "rate", value, raising=False)
        assert call("@njit\ndef f(): return np.rate")[0] == value


@pytest.mark.parametrize(
    "helper",
    ["g = njit(f'{KIND}(f8)')(g)", "g = njit((getattr(numba, KIND),))(g)", "g = njit(g)\ng.compile(f'{KIND}(f8)')"],
)
def test_a_helpers_declared_types_reach_its_caller(call, helper):
    code = f"def g(x): return x\n{helper}\n@njit\ndef f(x): return g(x)"
    assert [call(code, 1.5, KIND=kind)[0] for kind in ("i8", "f8")] == [1, 1.5]
    assert call(code, 1.5, KIND="i8") == (1, [])


def test_a_starred_argument_is_not_a_plain_one(call):
    assert [call(f"@njit\ndef g({a}): return len(a)\n@njit\ndef f(): return g((1, 2))")[0] for a in ("*a", "a")] == [
        1,
        2,
    ]


def test_an_error_model_that_a_callee_inherited_goes_when_the_caller_drops_it(call):
    code = "@njit\ndef g(x): return 1 / x\n@njit(error_model=MODEL)\ndef f(x): return g(x)"
    assert call(code, 0.0, MODEL="numpy")[0] == np.inf
    with pytest.raises(ZeroDivisionError):
        call(code, 0.0, MODEL="python")


def test_a_second_run_hands_down_options_as_the_first_did(call):
    code = """
        @njit(**OPTIONS)
        def g(x): return 1 / x
        @njit(error_model="numpy")
        def top(x): return g(x)
        def f(): return top(0.0) + g(0.0)
    """
    assert [call(code, OPTIONS={})[0] for _ in range(2)] == [np.inf, np.inf]
    assert [call(code, OPTIONS={"error_model": "numpy"})[1] for _ in range(2)] == [["g", "top"], []]


def test_a_global_that_changed_between_two_signatures_of_a_callee_poisons_nothing(call):
    code = """
        @njit
        def g(x): return X
        @njit
        def top(): return g(1.0)
        def f(meanwhile):
            global X
            for X, argument in ((1, 1), (meanwhile, 1.0)):
                g(argument)
            X = 1
            return top()
    """
    assert [call(code, 2)[0], call(code, 1)[0]] == [2, 1]


def test_an_edited_caller_can_use_an_unchanged_generator(call):
    code = "@njit\ndef g(): yield 1\n@njit\ndef f():\n for x in g(): return x + X"
    assert [call(code, X=x) for x in (1, 2)] == [(2, ["f", "g"]), (3, ["f", "g"])]


@pytest.mark.parametrize(
    "extension",
    [
        "overload(np.median)",
        "overload(operator.matmul)",
        "overload_method(numba.types.Array, 'mine')",
        "lower_builtin(abs)",
    ],
)
def test_a_users_extension_of_a_library_turns_the_cache_off(call, monkeypatch, extension):
    code = "@njit\ndef f(): return 7"
    call(code)
    for registry, name in [
        *((templates.builtin_registry, name) for name in ("functions", "attributes", "globals")),
        (imputils.builtin_registry, "functions"),
    ]:
        monkeypatch.setattr(registry, name, getattr(registry, name)[:])  # numba goes on reading the original
    assert call(f"numba.extending.{extension}(lambda *a: None)\n{code}") == (7, ["f"])


@pytest.mark.parametrize(
    "code",
    [
        "@njit(cache=True)\ndef g(): return X\n@njit\ndef f(): return g()",
        "@numba.extending.register_jitable\ndef g(): return X\n@njit(cache=True)\ndef f(): return g()",
        "@numba.vectorize(['i8(i8)'], cache=True)\ndef g(x): return X\ndef f(): return g(0)",
        "@njit(cache=True, parallel={'fusion': False})\ndef f(): return int(np.ones(X).sum())",
    ],
    ids=["njit", "through plain Python", "vectorize", "parallel"],
)
def test_numbas_own_cache_follows_a_global_that_no_file_holds(call, tmp_path, code):
    with numba_cache_in(tmp_path / "own"):
        assert [call(code, X=x)[0] for x in (1, 2)] == [1, 2]
        stored = sorted(tmp_path.rglob("*.nbc"))
        assert call(code, X=1) == (1, []) and sorted(tmp_path.rglob("*.nbc")) == stored


@pytest.mark.slow
def test_closures_that_forked_processes_compiled_do_not_clash(tmp_path):
    script = """if True:
        import os, numpy as np
        from numba import njit
        from estimation.model.jit.cache import caching_all
        def make(k):
            inner = njit(lambda x: np.sort(np.full(3, k * x)).cumsum()[0] + np.median(np.zeros(3)))  # not inlined
            return njit(lambda x: int(inner(x)))
        with caching_all():
            make(0)(1)
            for k in (1, 2):
                if not os.fork():
                    make(k)(1)
                    os._exit(0)
                os.wait()
            print([function(1) for function in (make(1), make(2))])
    """
    environment = os.environ | {"SMM_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "[1, 2]\n"


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:100], lambda data: data.replace(*(n.to_bytes(4, "little") for n in (123456789, 987654321)))],
    ids=["cut short", "altered"],
)
def test_a_damaged_entry_is_compiled_again(call, tmp_path, damage):
    code = "@njit\ndef f(): return 123456789"
    call(code)
    (entry,) = (tmp_path / "functions").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [call(code), call(code)] == [(123456789, ["f"]), (123456789, [])]


def test_a_cache_that_cannot_be_written_costs_only_time(call, tmp_path):
    (tmp_path / "functions").touch()
    assert [call("@njit\ndef f(): return 7") for _ in range(2)] == [(7, ["f"])] * 2


def test_a_model_that_compiles_at_every_point_does_not_fill_the_disk(call, tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 1)
    monkeypatch.setattr(jit_entries, "PRUNE_EVERY", 2)
    monkeypatch.setattr(jit_entries, "_saved", count())
    call("def f(): return [njit(lambda: k)() for k in range(6)]")
    assert len(list((tmp_path / "functions").iterdir())) == 2
