import subprocess
import sys
from collections import namedtuple
from dataclasses import make_dataclass
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from estimation.limits import MAX_MOMENTS
from estimation.model.flatten import flatten

WAGES = pd.DataFrame({"renter": [1.0, 2.0], "owner": [3, 4]}, index=["young", "old"])


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ({"b": 1.5, "a": 2}, {"b": 1.5, "a": 2}),
        (
            {"a": np.float32(0.5), "b": np.array(2), "c": np.True_, "d": Fraction(1, 4)},
            {"a": 0.5, "b": 2, "c": 1, "d": 0.25},
        ),
        ({"w": np.array([1, 2]), "x": [3, 4.0]}, {"w[0]": 1, "w[1]": 2, "x[0]": 3, "x[1]": 4}),
        ({"w": np.array([[1, 2], [3, 4]]).T}, {"w[0,0]": 1, "w[0,1]": 3, "w[1,0]": 2, "w[1,1]": 4}),
        ({"w": [[1], np.array([2, 3])]}, {"w[0,0]": 1, "w[1,0]": 2, "w[1,1]": 3}),
        ({"wage": {"young": {"renter": 1}, "old": [2]}}, {"wage[young,renter]": 1, "wage[old,0]": 2}),
        (
            {"wage": WAGES},
            {"wage[young,renter]": 1, "wage[young,owner]": 3, "wage[old,renter]": 2, "wage[old,owner]": 4},
        ),
        (WAGES, {"renter[young]": 1, "owner[young]": 3, "renter[old]": 2, "owner[old]": 4}),
        (pd.Series({"a": 1, "b": 2}), {"a": 1, "b": 2}),
        (pd.Series({("wage", "old"): 1}), {"wage[old]": 1}),
        ({"w": pd.Series([5, 6], index=[1, 0])}, {"w[1]": 5, "w[0]": 6}),
        (np.array([1, 2]), {"moment[0]": 1, "moment[1]": 2}),
        (pd.Series([1, 2]), {"moment[0]": 1, "moment[1]": 2}),
        ((1.0, np.array([2])), {"moment[0]": 1, "moment[1,0]": 2}),
        (namedtuple("M", "a b")(1, [2]), {"a": 1, "b[0]": 2}),
        (make_dataclass("M", ["a"])(1), {"a": 1}),
        (np.array([(1, 2.0)], dtype=[("a", int), ("b", float)])[0], {"a": 1, "b": 2}),
        ({"dure\u0301e": 1.0}, {"dur\xe9e": 1}),
    ],
)
def test_each_kind_of_output_gets_the_documented_names(output, expected):
    names, values = flatten(output)
    assert list(zip(names, values, strict=True)) == list(expected.items())
    assert values.dtype == np.float64


@pytest.mark.slow
def test_a_numba_typed_dict_is_a_mapping():
    from numba.typed import Dict

    output = Dict()
    output["a"] = 1.5
    names, values = flatten(output)
    assert (names, values.tolist()) == (("a",), [1.5])


def test_values_that_are_not_finite_stay_and_missing_ones_are_nan():
    output = {"a": -np.inf, "b": np.ma.array([1, 2], mask=[0, 1]), "c": pd.Series([None, 3], dtype="Int64")}
    np.testing.assert_array_equal(flatten(output)[1], [-np.inf, 1, np.nan, np.nan, 3])


def test_a_model_may_reuse_its_buffer():
    buffer = np.ones(3)
    _, values = flatten(buffer)
    buffer[:] = 0
    assert values.tolist() == [1, 1, 1]


def test_keys_that_compare_equal_keep_their_own_names():
    assert [flatten({key: 0.0})[0] for key in (1, 1.0, True)] == [("1",), ("1.0",), ("True",)]


@pytest.mark.parametrize(
    ("output", "error", "message"),
    [
        (None, TypeError, "`return` missing"),
        (0.5, TypeError, "not a loss"),
        ({"a": [1, None]}, TypeError, r"'a\[1\]' is None"),
        ({"a": "0.5"}, TypeError, "'a' is text"),
        ({"a": (-1) ** 0.5}, TypeError, "'a' is complex"),
        ({"a": np.array([1j])}, TypeError, "'a' is complex"),
        ({"a": {1, 2}}, TypeError, "'a' is a set"),
        ({"a[0]": 1, "a": [2]}, ValueError, r"2 moments are called 'a\[0\]'"),
        ({"e\u0301": 1.0, "\xe9": 2.0}, ValueError, "2 moments are called"),
        ({}, ValueError, "no moments"),
        ({"": 1.0}, ValueError, "empty name"),
        ({"a": np.zeros(MAX_MOMENTS + 1)}, ValueError, "limit"),
    ],
)
def test_what_is_not_moments_is_refused_by_name(output, error, message):
    with pytest.raises(error, match=message):
        flatten(output)


def test_a_mapping_that_contains_itself_is_refused():
    output = {}
    output["a"] = output
    with pytest.raises(ValueError, match="contains itself"):
        flatten(output)


def test_plain_output_and_a_plain_csv_need_no_heavy_library(tmp_path):
    (tmp_path / "t.csv").write_text("moment,value\na,1\n")
    script = (
        "import sys; from estimation.model.flatten import flatten;"
        "from estimation.problem.targets import read_targets;"
        "flatten({'a': [1, 2], 'b': {'c': 3}}); read_targets('t.csv');"
        "print([name for name in ('pandas', 'openpyxl', 'charset_normalizer') if name in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"
