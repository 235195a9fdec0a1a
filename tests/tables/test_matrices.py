import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimation import InputError
from estimation.limits import MAX_MATRIX_MOMENTS
from estimation.tables.matrices import read_matrix, write_matrix

NAMES = ["a", "NA", "c"]
MATRIX = np.array([[4, 0.5, -1], [0.5, 9, 0.25], [-1, 0.25, 16]])
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)


def read(tmp_path, text, names=NAMES):
    (tmp_path / "cov.csv").write_text(text, encoding="utf-8")
    return read_matrix(tmp_path / "cov.csv", names, "covariance")


FILES = {
    "full": "moment,a,NA,c\na,4,0.5,-1\nNA,0.5,9,0.25\nc,-1,0.25,16",
    "rows and columns in other orders": ",c,a,NA\nNA,0.25,0.5,9\nc,16,-1,0.25\na,-1,4,0.5",
    "lower triangle, short rows": ",a,NA,c\na,4\nNA,.5,9\nc,-1,.25,16",
    "upper triangle": ",a,NA,c\na,4,0.5,−1\nNA,,9,0.25\nc,,,16",
    "triangle with NA, reordered": ",c,NA,a\nc,16,NA,NA\nNA,0.25,9,NA\na,-1,0.5,4",
    "title, case and decimal commas": "Covariance of a\n\n;; A ;na;C\n;a;4;0,5;-1\n;;\n;NA;0,5;9;0,25\n;c;-1;0,25;16",
    "write.table": '"a" "NA" "c"\n"a" 4 0.5 -1\n"NA" 0.5 9 0.25\n"c" -1 0.25 16',
    "row numbers and names": '"","moment","a","NA","c"\n"1","c",-1,0.25,16\n"2","a",4,0.5,-1\n"3","NA",0.5,9,0.25',
    "no row names": "c,a,NA\n16,-1,0.25\n-1,4,0.5\n0.25,0.5,9",
    "names in the last column": "a,NA,c,moment\n0.5,9,0.25,NA\n4,0.5,-1,a\n-1,0.25,16,c",
    "other moments": ",x,a,NA,c\nx,1,0,0,?\na,0,4,0.5,-1\nNA,0,0.5,9,0.25\nc,?,-1,0.25,16",
}


@pytest.mark.parametrize("form", FILES)
def test_a_file_in_any_layout_is_aligned_by_name(tmp_path, form):
    np.testing.assert_array_equal(read(tmp_path, FILES[form]), MATRIX)


def test_rows_and_columns_are_not_swapped(tmp_path):
    expected = [[1, 2], [3, 4]]
    assert read(tmp_path, "moment,2,1\n2,4,3\n1,2,1", ["1", "2"]).tolist() == expected
    assert read_matrix(pd.DataFrame([[4, 3], [2, 1]], ["b", "a"], ["b", "a"]), "ab", "weights").tolist() == expected
    assert read_matrix({"b": {"b": 4, "a": 3}, "a": {"b": 2, "a": 1}}, "ab", "weights").tolist() == expected


@pytest.mark.parametrize(
    "source",
    [
        FRAME.iloc[[2, 0, 1], [1, 2, 0]],
        FRAME.reset_index(),
        FRAME.where(np.tri(3, dtype=bool)).astype("Float64"),
        FRAME.reindex(index=[*NAMES, "x"], columns=["x", *NAMES]),
        FRAME.to_dict(),
        {"c": {"c": 16}, "a": {"a": 4, "NA": 0.5, "c": -1}, "NA": {"NA": 9, "c": 0.25}},
        MATRIX,
        pd.DataFrame(MATRIX),
        [[4], [0.5, 9], [-1, 0.25, 16]],
    ],
)
def test_python_objects_give_the_same_matrix(source):
    np.testing.assert_array_equal(read_matrix(source, NAMES, "covariance"), MATRIX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",rent,wages\nrent,1,0\nwages,0,1", "line 1.*no column for the moment 'wage'. Did you mean 'wages'"),
        (",rent,wage\nrent,1,0", "no row for the moment 'wage'"),
        (",rent,wage,rent\nrent,1,0,1\nwage,0,1,0", "2 columns called 'rent'"),
        (",rent,wage\nrent,1,0\nrent,1,0\nwage,0,1", "line 3.*second row for 'rent'"),
        (",rent,wage\nrent,1,\nwage,,1", "line 2.*no number in row 'rent', column 'wage'"),
        (",rent,wage\nrent,1,0\nwage,0,", "line 3.*no number in row 'wage', column 'wage'"),
        (",rent,wage\nrent,1.5,0\nwage,0,#REF!", "line 3, column 'wage'.*spreadsheet's error"),
        (',rent,wage\nrent,1.5,0\nwage,0,"1,234"', "line 3, column 'wage'.*ambiguous"),
        (",rent,wage\nrent,1.5,0\nwage,0,1e999", "line 3, column 'wage'.*finite"),
        (",rent,wage\nrent,1,0\nwage,0,5%", "line 3, column 'wage'.*percentage"),
        (",rent,wage\nrent,1,5,0\nwage,0,1,5", "line 2.*under no moment's name"),
        ("moment,rent,wage\nrent,1,5,0\nwage,0,1,5", "line 2.*more cells than the header"),
        ("1,0,0\n0,1,0\n0,0,1", "3 rows of 3 and no names, but 2 targets"),
        ("rent,wage\n1,0", "fewer rows than columns"),
    ],
)
def test_a_bad_file_is_refused_with_the_entry_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"^cov.csv.*{message}"):
        read(tmp_path, text, ["rent", "wage"])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.eye(2), r"shape \(2, 2\)"),
        (np.eye(3) * 1j, "real numbers"),
        (FRAME.astype(str), "real numbers"),
        (FRAME.drop(columns="c"), "no column for the moment 'c'"),
        (FRAME.replace(16, np.inf), "infinite in row 'c'"),
        (FRAME.replace(0.25, np.nan), "no number in row 'NA', column 'c'"),
        (FRAME.to_dict() | {"c": {"cc": 1}}, "Did you mean 'c'"),
        (dict.fromkeys(NAMES, 1.0), "must map"),
    ],
)
def test_a_bad_object_is_refused(source, message):
    with pytest.raises(InputError, match=f"^The covariance.*{message}"):
        read_matrix(source, NAMES, "covariance")


def test_a_matrix_past_the_limit_is_refused_before_it_is_built():
    with pytest.raises(InputError, match="may have 5,000 moments"):
        read_matrix({}, [str(i) for i in range(MAX_MATRIX_MOMENTS + 1)], "covariance")


name = st.text(st.sampled_from("'=\",;\t\n aA1.\xa0") | st.characters(codec="utf-8"), min_size=1, max_size=4)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(name | st.just("moment"), min_size=1, max_size=4, unique=True), st.data())
def test_a_written_matrix_comes_back_bit_for_bit(tmp_path_factory, names, data):
    n, finite = len(names), st.floats(allow_nan=False, allow_infinity=False)
    matrix = np.array(data.draw(st.lists(finite, min_size=n * n, max_size=n * n))).reshape(n, n)
    path = tmp_path_factory.getbasetemp() / "written_matrix.csv"
    write_matrix(matrix, names, path)
    assert read_matrix(path, names[::-1], "covariance").tobytes() == matrix[::-1, ::-1].tobytes()


def test_the_fast_path_rounds_every_bit_pattern_correctly(tmp_path):
    matrix = np.random.default_rng(0).integers(0, 2**64, (200, 200), dtype=np.uint64).view(float)
    matrix[~np.isfinite(matrix)] = -0.0
    names = [f"m[{i},0]" for i in range(200)]
    write_matrix(matrix, names, tmp_path / "m.csv")
    assert read_matrix(tmp_path / "m.csv", names, "covariance").tobytes() == matrix.tobytes()
