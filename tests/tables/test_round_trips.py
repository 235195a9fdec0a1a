"""Random tables, in each layout and format, give back the numbers that were written."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimation.problem.targets import read_targets
from estimation.tables.matrices import read_matrix
from tests.tables import layouts
from tests.tables.layouts import DELIMITERS, FORMATS, LAYOUTS, MATRICES, VECTORS, WITHOUT_ERRORS, Moments


def trying(count):
    return settings(derandomize=True, max_examples=count, deadline=None)


name = st.builds("{}_{}".format, st.sampled_from(["rent", "durée", "mean wage", "p90", "b"]), st.integers(0, 99))
name |= st.builds("wealth[{},renter]".format, st.integers(0, 99))
size = st.floats(1e-9, 1e9)
value = size | size.map(lambda x: -x) | st.integers(-999, 999).map(float)
moments = st.lists(st.tuples(name, value, size), min_size=2, max_size=7, unique_by=lambda row: row[0]).map(
    lambda rows: Moments(*map(list, zip(*rows, strict=True)))
)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("round_trips")

    def written(name, content):
        (folder / name).write_bytes(content)
        return folder / name

    return written


def assert_same(path, written, form):
    targets = read_targets(path)
    se = None if targets.se is None else targets.se.tolist()
    expected = written._replace(se=None) if form in WITHOUT_ERRORS else written
    assert Moments(list(targets.names), targets.values.tolist(), se) == expected, form


@trying(25)
@given(
    moments,
    st.sampled_from(list(DELIMITERS.values())),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_text_in_every_layout_and_any_dialect(write, written, delimiter, line_end, decimal, encoding):
    for layout, rows in LAYOUTS.items():
        text = layouts.as_text(rows(written), delimiter, line_end, decimal)
        assert_same(write("t.txt", text.encode(encoding)), written, layout)


def test_a_workbook_in_every_layout(write):
    written = Moments(["rent", "wealth[30,renter]", "mean wage"], [1.234, -2.0, 1520.5], [0.125, 1.0, 31.25])
    for layout, rows in LAYOUTS.items():
        assert_same(write("t.xlsx", layouts.as_workbook(rows(written))), written, layout)


@trying(8)
@given(moments)
def test_targets_in_every_format(write, written):
    for file, content in FORMATS.items():
        assert_same(write(file, content(written)), written, file)


@trying(12)
@given(st.lists(value, min_size=2, max_size=9))
def test_a_bare_vector_in_every_format(write, values):
    for file, content in VECTORS.items():
        targets = read_targets(write(file, content(values)))
        assert targets.names == tuple(f"moment[{i}]" for i in range(len(values))), file
        assert targets.values.tolist() == values and targets.by_position, file


@pytest.mark.parametrize("n", [2, 3, 5, 7])
def test_a_matrix_in_every_format(write, n):
    root, names = np.random.default_rng(n).normal(size=(n, n)), [f"m_{n - i}" for i in range(n)]
    V = root @ root.T
    for file, content in MATRICES.items():
        told = []
        assert read_matrix(write(file, content(V, names)), names, "covariance", told.append).tolist() == V.tolist(), (
            file
        )
        assert bool(told) == ("name" not in file), file
