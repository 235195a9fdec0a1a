import datetime
import re
import zipfile

import openpyxl
import pytest

from estimation import InputError
from estimation.problem.targets import read_targets
from estimation.tables.matrices import read_matrix

SHEET = "xl/worksheets/sheet1.xml"
TABLE = [["moment", "value", "weight"], ["a", 1.234, 2], ["b", 5, None]]


@pytest.fixture
def workbook(tmp_path):
    def write(arrange=lambda book: None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        arrange(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def rewrite(path, part, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    changed = change(parts[part])
    assert changed != parts[part]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (parts | {part: changed}).items():
            archive.writestr(name, content)
    return path


def test_each_table_is_found_on_its_own_sheet(workbook):
    path = workbook(
        Notes=[["Read me"]],
        Data=[["Targets"], [], [None, " Moment", "VALUE"], [None, "a", 1.234, None, "check this"], [None, "b", "0,5"]],
        Cov=[[None, "b", "a"], ["b", 2], ["a", 0.5, 1]],
    )
    targets = read_targets(path)
    assert (targets.names, targets.values.tolist()) == (("a", "b"), [1.234, 0.5])
    assert targets.places[0] == "book.xlsx, sheet 'Data', row 4"
    assert read_matrix(path, targets.names, "covariance").tolist() == [[1, 0.5], [0.5, 2]]


def test_two_sheets_of_targets_are_refused_unless_one_is_hidden(workbook):
    old = [["moment", "value"], ["a", 9]]
    with pytest.raises(InputError, match="'Old' and 'New' both"):
        read_targets(workbook(Old=old, New=TABLE))
    path = workbook(lambda book: setattr(book["Old"], "sheet_state", "hidden"), New=TABLE, Old=old)
    assert read_targets(path).values.tolist() == [1.234, 5]


def test_a_weight_merged_over_rows_holds_for_each(workbook):
    path = workbook(lambda book: book["S"].merge_cells("C2:C3"), S=[*TABLE, ["c", 1]])
    assert read_targets(path).weights.tolist() == [2, 2, 1]


def test_a_wrongly_recorded_size_loses_no_row(workbook):
    path = rewrite(workbook(S=TABLE), SHEET, lambda xml: xml.replace(b"A1:C3", b"A1:B2"))
    assert read_targets(path).weights.tolist() == [2, 1]


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=1+2", "no stored result"), ("#DIV/0!", "error"), (datetime.date(2024, 1, 5), "date"), (True, "not a number")],
)
def test_a_cell_that_is_no_number_is_refused_even_in_an_optional_column(workbook, cell, message):
    with pytest.raises(InputError, match=f"sheet 'S', row 4, column 'weight'.*{message}"):
        read_targets(workbook(S=[*TABLE, ["c", 1, cell]]))


def test_a_formula_gives_its_stored_result_but_not_a_placeholder(workbook):
    def storing(result):
        path = workbook(S=[*TABLE, ["c", "=1+2"]])
        return rewrite(path, SHEET, lambda xml: re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>%d</v>" % result, xml))

    assert read_targets(storing(3)).values[2] == 3
    with pytest.raises(InputError, match="no stored result"):
        read_targets(storing(0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml + b" " * 2**22, "unpacks to more than 200 times"),
        (lambda xml: b'<!DOCTYPE w [<!ENTITY a "a">]>' + xml, "XML entities"),
        (lambda xml: xml[:-150], "damaged"),
        (lambda xml: xml.replace(b'r="C2"', b'r="ZZZ2"'), "16,384 columns"),
        (lambda xml: xml.replace(b'<row r="3"', b'<row r="999999999"'), "1,048,576 rows"),
    ],
)
def test_a_bloated_or_damaged_workbook_is_refused(workbook, change, message):
    with pytest.raises(InputError, match=message):
        read_targets(rewrite(workbook(S=TABLE), SHEET, change))
