import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from estimation import InputError
from estimation.problem.targets import Targets, read_targets
from estimation.tables.target_rows import write_targets

CLEAN = "moment,value,se,label\nrent,0.5,0.125,Mean rent\ndurée,-12.25,2,Durée d'été\nNA,1500,30.5,North America\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


def read(tmp_path, content):
    path = tmp_path / "targets.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_targets(path)


def assert_clean(targets):
    assert targets.names == ("rent", "durée", "NA")
    assert targets.values.tolist() == [0.5, -12.25, 1500]
    assert targets.se.tolist() == [0.125, 2, 30.5]
    assert targets.labels == ("Mean rent", "Durée d'été", "North America")
    assert targets.weights is None


def r_style(delimiter, corner):
    def cells(line):
        return [cell if cell[-1].isdigit() else f'"{cell}"' for cell in line.split(",")]

    rows = [[*corner, *cells(LINES[0])], *([f'"{i}"', *cells(line)] for i, line in enumerate(LINES[1:], 1))]
    return "\n".join(map(delimiter.join, rows))


SAME_TABLE = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "mac_roman", "cp850")},
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": SEMICOLONS,
    "german thousands": SEMICOLONS.replace("1500", "1.500,0"),
    "french thousands": SEMICOLONS.replace("1500", "1\u202f500"),
    "english thousands": CLEAN.replace("1500", '"1,500.00"'),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in SEMICOLONS.splitlines()),
    "sep line": "sep=;\r\n" + SEMICOLONS,
    "title": "Table 2: each moment, and its value\nSource; CPS\n\n" + CLEAN,
    "empty rows and columns": "\n,,,\n" + "\n,,\n".join("," + line.replace(",", ",,", 1) + "," for line in LINES),
    "padding and case": CLEAN.replace(",", " , ").replace("moment", " Moment").replace("value", "VALUE"),
    "padding around quotes": CLEAN.replace("Mean rent", ' "Mean rent" '),
    "write.csv": r_style(",", ['""']),
    "write.table": r_style(" ", []),
    "write.table with commas": r_style(",", []),
    "names as row names": CLEAN.replace("moment", '""'),
    "names as row names, short header": CLEAN.replace("moment,", ""),
    "stata": CLEAN.replace(",0.", ",."),
    "fortran": CLEAN.replace("1500", "1.5D+03"),
    "typographic minus": CLEAN.replace("-", "−"),
    "non-breaking spaces": CLEAN.replace(" ", "\xa0").replace(",", ",\xa0"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "a comment": CLEAN + "# from the 2019 wave\n",
    "another column": "\n".join(line + (",CPS" if i else ",source") for i, line in enumerate(LINES)),
    "another order": "\n".join(",".join(line.split(",")[::-1]) for line in LINES),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_a_table_as_people_save_it_gives_the_clean_result(tmp_path, form):
    assert_clean(read(tmp_path, SAME_TABLE[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('moment,value\na,0.5\nb,"1,234"', r"line 3, column 'value': '1,234' is ambiguous.*1234 or 1\.2340"),
        ("moment;value\na;1,234", "line 2.*ambiguous"),
        ("moment;value\na;0,5\nb;1.234", "line 3.*ambiguous"),
        ("moment;value\na;12\nb;1.234", "line 3.*ambiguous"),
        ("moment;value\na;0,5\nb;0.25", "line 3.*one decimal mark"),
        ("moment,value\na,1,234", "line 2.*'1,234' is one number"),
        ("moment,value\n1,0,5\n2,1,5", "line 2.*is one number"),
        ("value\na,0,5\nb,1,5", "line 2.*'0,5' is one number"),
        ("moment,value,label\na,0.5,\nb,1,234,", "line 3.*'1,234' is one number"),
        ("moment,value\na,0.5,0.1\nb,0.7,0.1", "line 2.*under no heading"),
        ("moment;value;\na;0,5;0,1", "line 2.*under no heading"),
        ("moment,value\na,0.5\nb,5%", "line 3.*percentage among plain numbers"),
        ("moment,value,se\na,5%,0.3", "line 2.*percentage among plain numbers"),
        ("moment,value\na,1\nb,2\na,3", r"line 4: moment 'a' is given twice \(first at targets.csv, line 2\)"),
        ("moment,value\na,#DIV/0!", "line 2.*spreadsheet's error"),
        ("moment,value,se\na,1,#N/A", "line 2, column 'se'.*spreadsheet's error"),
        ("moment,value\n#NAME?,1", "line 2, column 'moment'.*formula"),
        ("moment,value\na,=1+1", "Formulas are not computed"),
        ("moment,value\na,05-Jan", "date"),
        ("moment,value\na,(0.1)", "Parentheses"),
        ("moment,value\na,1_0", "not a number"),
        ("moment,value\na,1e999", "not a finite number"),
        ("moment,value\na,NA", "line 2.*missing value"),
        ("moment,value\n,1", "line 2, column 'moment'.*empty"),
        ("moment,value\nwage[young,renter],1", "Put quotes around"),
        ('moment,value,label\na,1,"open\nb,2,"closed"\n', "line 2.*quote"),
        ("moment value se weight\na 1 2", "line 2.*which is missing"),
        ("moment,valeu\na,1", "line 1.*'valeu' but none called 'value'"),
        ("moment,value,wieght\na,1,2", "'wieght' but none called 'weight'"),
        ("moment,value,Std. Dev.\na,1,2", "'Std. Dev.' may hold the standard errors"),
        ("moment,value,Value\na,1,2", "2 columns are called 'value'"),
        ("moment,value,se\na,1,0", "line 2.*standard error 0"),
        ("moment,value,weight\na,1,-1", "line 2.*weight -1"),
        ("moment,value\n", "no rows"),
        ("\n\n", "empty"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_file_line_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"^targets.csv.*{message}"):
        read(tmp_path, content)


def test_other_cells_settle_what_one_leaves_in_doubt(tmp_path):
    assert read(tmp_path, "moment;value\na;1,234\nb;0,5").values.tolist() == [1.234, 0.5]
    assert read(tmp_path, "moment,value\na,1.234").values.tolist() == [1.234]


def test_a_table_wholly_in_percent_is_in_hundredths(tmp_path):
    targets = read(tmp_path, "moment,value,se,weight\na,7.2%,0.7 %,2")
    assert (targets.values[0], targets.se[0], targets.weights[0]) == (0.072, 0.007, 2)


def test_gaps_mean_no_standard_error_and_an_unchanged_weight(tmp_path):
    targets = read(tmp_path, 'Title\n\nmoment,value,se,weight,label\na,1,NA,0,"two\nlines"\nb,2,0.5\nc,3,.,2')
    np.testing.assert_array_equal(targets.se, [np.nan, 0.5, np.nan])
    assert targets.weights.tolist() == [0, 1, 2]
    assert targets.places == ("targets.csv, line 4", "targets.csv, line 6", "targets.csv, line 7")


def test_inline_targets_are_flattened_like_moments():
    inline = {
        "a": 1,
        "wealth": {"value": [2, 3], "se": [0.2, 0.3], "weight": 4, "label": "Wealth"},
        "wage": {"young": {"renter": {"value": 5, "se": 0.5}}, "old": np.array([6])},
    }
    targets = read_targets(inline, lambda key: f"at {key}")
    assert targets.names == ("a", "wealth[0]", "wealth[1]", "wage[young,renter]", "wage[old,0]")
    assert targets.values.tolist() == [1, 2, 3, 5, 6]
    np.testing.assert_array_equal(targets.se, [np.nan, 0.2, 0.3, 0.5, np.nan])
    assert targets.weights.tolist() == [1, 4, 4, 1, 1]
    assert targets.labels == ("", "Wealth [0]", "Wealth [1]", "", "")
    assert targets.places == ("at a", "at wealth", "at wealth", "at wage", "at wage")


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ({"value": 1, "wieght": 2}, "Did you mean 'weight'"),
        ({"vlaue": 1, "se": 2}, "Did you mean 'value'"),
        ({"se": 2}, "has no value"),
        ({"value": [1, 2], "se": [1, 2, 3]}, "shape of its value"),
        ({"value": 1, "se": -1}, "standard error -1"),
        ("5%", "not a number"),
        (True, "not a number"),
        (None, "has no value"),
        (float("nan"), "finite"),
        ([], "is empty"),
    ],
)
def test_a_bad_inline_target_is_refused_at_its_place(item, message):
    with pytest.raises(InputError, match=f"^spec.yaml, line 7.*{message}"):
        read_targets({"a": item}, lambda key: "spec.yaml, line 7")


def test_frames_and_series_give_the_clean_result(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN, encoding="utf-8")
    frame = pd.read_csv(tmp_path / "t.csv", keep_default_na=False)
    assert_clean(read_targets(frame))
    assert_clean(read_targets(frame.set_index("moment").rename_axis(None).rename(columns=str.upper)))
    series = read_targets(frame.set_index("moment")["value"])
    assert (series.names, series.values.tolist(), series.se) == (("rent", "durée", "NA"), [0.5, -12.25, 1500], None)
    with pytest.raises(InputError, match="needs the moments' names"):
        read_targets(frame.drop(columns="moment"))
    with pytest.raises(InputError, match="row 2, column 'value'"):
        read_targets(frame.assign(value=[1, np.nan, 2]))


def test_a_frame_of_moments_is_named_as_a_models_would_be():
    assert read_targets(pd.DataFrame({"wage": [1.0, 2.0]}, index=["young", "old"])).names == (
        "wage[young]",
        "wage[old]",
    )


texts = st.text(st.sampled_from("'=-\",;\t\r\n #a1\xa0\0\x1a\ufeff") | st.characters(codec="utf-8"), max_size=6)
finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.dictionaries(texts.filter(bool), st.tuples(finite, finite.filter(bool).map(abs), texts), min_size=1))
@example({"=1+1": (-0.0, 5e-324, "'=x"), "#N/A": (1.234, 1e308, "moment;value;se"), "# a": (1.0, 1.0, "\x1a")})
def test_written_targets_come_back_bit_for_bit(tmp_path_factory, rows):
    values, se, labels = zip(*rows.values(), strict=True)
    written = Targets(tuple(rows), np.array(values), np.array(se), np.array(se), labels, ())
    path = tmp_path_factory.getbasetemp() / "written.csv"
    write_targets(written, path)
    back = read_targets(path)
    assert (back.names, back.labels) == (written.names, written.labels)
    for field in ("values", "se", "weights"):
        assert getattr(back, field).tobytes() == getattr(written, field).tobytes()


def test_a_written_name_is_never_a_formula(tmp_path):
    write_targets(read_targets({"=cmd()": {"value": -1, "label": "@SUM(A1)"}}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "moment,value,label\n'=cmd(),-1.0,'@SUM(A1)\n"
