import csv
import io
import os
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimation import InputError, limits
from estimation.tables import decode, escape, read_table, unescape
from estimation.tables.delimited import split_rows
from estimation.tables.numbers import NumberReader

quick = settings(derandomize=True, max_examples=150, deadline=None)


@pytest.fixture
def table(tmp_path):
    def write(content):
        (tmp_path / "city.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "city.csv"

    return write


def test_columns_come_by_name_and_rows_by_line(table):
    path = table("Cities\n\nZIP;Median Rent;notes;tax\n02134;1200,5;x;\n\n10001;900;;0,1\n")
    frame = read_table(path, text=["zip"], numbers=["median_rent", "tax", "area"], optional=["tax", "area"])
    assert frame.index.tolist() == [4, 6]
    assert frame.fillna(-1).to_dict("list") == {
        "zip": ["02134", "10001"],
        "median_rent": [1200.5, 900],
        "tax": [-1, 0.1],
    }


def test_the_columns_must_be_named(table):
    with pytest.raises(InputError, match="Name the columns"):
        read_table(table("city,rent\nA,0.5\n"))


def test_columns_that_differ_only_in_case_or_year_are_kept_apart(table):
    frame = read_table(table("R,r,rent_2018\n1,2,3"), numbers=["r", "R"], optional=["rent_2019"])
    assert frame.to_dict("list") == {"R": [1], "r": [2]}


@pytest.mark.parametrize(
    "content", ["price\n1,5\n2,5", "period,price\n1,1,5\n2,2,5", "year,price\n1990,1.5,2\n1991,2.5,3"]
)
def test_a_row_longer_than_the_header_is_not_taken_for_row_names(table, content):
    with pytest.raises(InputError, match=r"line 2.*under no heading"):
        read_table(table(content), numbers=["price"])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Größe der Löhne in €", "cp1252"),
        ("Größe der Löhne", "mac_roman"),
        ("Средняя заработная плата,уровень безработицы", "cp1251"),
        ("平均賃金,失業率の推移について", "cp932"),
    ],
)
def test_a_legacy_code_page_is_read_and_the_guess_is_told(caplog, text, encoding):
    assert decode(f"label\n{text}\n".encode(encoding), "t.csv") == f"label\n{text}\n"
    assert "t.csv is not UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x\né é\n".encode() + b"\xe9", "line 3.*another encoding"),
        ("x\n1\n".encode("utf-16")[:-1], "damaged"),
        (b"x\n1\n" + bytes(4000), "zero bytes"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (b"PK\x03\x04 and no more", "not an Excel workbook"),
        (b"x" + b"," * limits.MAX_TABLE_COLUMNS + b"\n1", "16,384 columns"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_a_file_that_is_no_readable_table_is_refused(table, content, message):
    with pytest.raises(InputError, match=f"^city.csv.*{message}"):
        read_table(table(content), numbers=["x"])


def test_a_missing_file_a_folder_and_an_oversized_file_are_refused_unread(table, tmp_path):
    huge = table("")
    os.truncate(huge, limits.MAX_TABLE_BYTES + 1)
    for path, message in [(tmp_path / "none.csv", "no file"), (tmp_path, "folder"), (huge, "limit")]:
        with pytest.raises(InputError, match=message):
            read_table(path, numbers=["x"])


def test_rows_past_the_limit_are_refused(table, monkeypatch):
    monkeypatch.setattr("estimation.tables.delimited.MAX_TABLE_ROWS", 100)
    with pytest.raises(InputError, match="more than 100 lines"):
        read_table(table("x\n" + "1\n" * 100), numbers=["x"])


@quick
@given(st.text(st.sampled_from("'=+-@ \t\xa0a") | st.characters()))
def test_escaped_text_is_never_a_formula_and_comes_back(text):
    assert not escape(text).startswith(tuple("=+-@\t\r"))
    assert unescape(escape(text)) == text


@quick
@given(st.lists(st.lists(st.text('a ,;"\t\r\n', max_size=4), min_size=1), max_size=4), st.sampled_from(",;\t"))
def test_rows_are_split_as_the_standard_library_wrote_them(rows, delimiter):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows(rows)
    assert [cells for _, cells in split_rows(file.getvalue(), delimiter, "t")] == rows


@quick
@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=5),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ","), ("'", ".")]),
    st.sampled_from([0, 2, 3]),
    st.sampled_from(",;\t"),
)
def test_numbers_in_any_locale_are_read_rightly_or_called_ambiguous(integers, marks, decimals, delimiter):
    values = [float(f"{integer}e-{decimals}") for integer in integers]
    cells = [f"{x:,.{decimals}f}".translate({ord(","): marks[0], ord("."): marks[1]}) for x in values]
    if marks[0] == "." and decimals == 0 and delimiter != ";":
        return  # without semicolons, a lone 1.234 is by rule a decimal
    reader = NumberReader(delimiter)
    read = [reader.read(cell, "here") for cell in cells]
    try:
        reader.finish()
    except InputError as error:
        assert "ambiguous" in str(error) and decimals != 2
    else:
        assert read == values


@quick
@given(
    st.sampled_from(["0.5", "0,5", "1"]), st.lists(st.text("0123456789.,;eE+- ", max_size=5), min_size=1, max_size=3)
)
def test_the_fast_way_to_read_numbers_agrees_with_the_careful_one(first, cells):
    def outcome(read):
        reader = NumberReader(",")
        reader.read(first, "here")
        with suppress(InputError):
            values = read(reader)
            reader.finish()
            return values

    fast = outcome(lambda reader: reader.read_many(cells, str))
    careful = outcome(lambda reader: np.array([reader.read(cell, "here") for cell in cells]))
    np.testing.assert_array_equal(fast, careful)


@quick
@given(
    st.lists(st.sampled_from([b"name", b"x", b"1", b"0.5", *(bytes([c]) for c in b',;"\n ')]) | st.binary(max_size=2))
)
def test_any_bytes_are_read_or_refused(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(b"name,x\n" + b"".join(pieces))
    with suppress(InputError):
        assert np.isfinite(read_table(path, text=["name"], numbers=["x"])["x"]).all()
