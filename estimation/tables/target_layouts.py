"""Brings a table of targets into one shape: a header, perhaps empty, over a row for each moment."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, zip_longest

from estimation.errors import InputError
from estimation.limits import MAX_MOMENTS, MAX_TITLE_ROWS
from estimation.tables import headings
from estimation.tables.bare import are_stand_ins
from estimation.tables.cells import SPREADSHEET_ERROR, Row, heading_of, text_of, tidy
from estimation.tables.columns import Layout, with_heading_for_row_names
from estimation.tables.file import Contents, File, Grid
from estimation.tables.numbers import is_missing, is_number
from estimation.tables.printed import is_error, is_figure, is_furniture, unwrapped, with_errors_joined
from estimation.tables.table import Table, find_table, likeliest_grid, table_at
from estimation.tables.target_rows import COLUMNS

_MOST_ROWS = 2 * MAX_MOMENTS + MAX_TITLE_ROWS  # with an error under each value
_SPOILT = re.compile(r"[-+.]?\d|\*{3}|[-+]?inf(inity)?$", re.IGNORECASE)  # meant for a number, if it is none
_SIGNS = ("=", ":")  # between a name and its value


def found_table(contents: Contents, file: File) -> Table:
    """By our own headings or those in the spec; else by the usual ones; else by where the numbers start."""
    told = [h for given in file.columns.values() for h in (given if isinstance(given, list) else [given])]
    words = [heading for heading in told if isinstance(heading, str)]
    if contents.kind == "data set":
        return find_table(contents, ())
    if words:
        table = find_table(contents, words, lambda cell: heading_of(unwrapped(cell)))
        if _is_header(table.header) and {heading_of(unwrapped(cell)) for cell in table.header} & set(
            map(heading_of, words)
        ):
            return table
    table = find_table(contents, ("moment", "value"))
    names = set(map(heading_of, table.header))
    if "value" in names and ("moment" in names or (_is_header(table.header) and not _is_remark_among_data(table))):
        return table
    table = find_table(contents, ("moment", "value", "se"), headings.ours)
    has_ours = any(map(headings.is_value, table.header)) and len(table.header) > 1
    is_clear = len({"moment", "value", "se"} & set(map(headings.ours, table.header))) > 1 + (table.delimiter == " ")
    if (
        has_ours
        and _is_header(table.header)
        and not _is_remark_among_data(table)
        and (is_clear or not _has_data(table))
    ):
        return table
    return _by_its_numbers(likeliest_grid(contents))


def _is_header(cells: Sequence[str]) -> bool:
    """Whether the row is other than a name with its numbers."""
    filled = [cell for cell in map(unwrapped, cells) if tidy(cell)]
    return not any(map(is_figure, filled[:2])) and not (len(filled) == 2 and is_missing(filled[1]))


def _has_data(table: Table) -> bool:
    """Whether what would be taken for titles has a line of a name and a number."""
    return any(len(cells) > 1 and is_figure(cells[1]) and cells[0] != "#" for _, cells in table.titles)


def _is_remark_among_data(table: Table) -> bool:
    return table.header[0].startswith("#") and _has_data(table)


def _by_its_numbers(grid: Grid) -> Table:
    head = [(line, [unwrapped(cell) for cell in cells]) for line, cells in islice(grid.filled(), MAX_TITLE_ROWS + 1)]
    head = [row for row in head if not is_furniture(row[1])]
    if not head:
        return table_at(grid, 0)
    first = next((i for i, (_, cells) in enumerate(head) if _is_data(cells, grid.delimiter)), None)
    if first is None:
        if len(head) == 1:
            raise InputError(f"{grid.source} has a header but no rows below it.")
        return table_at(grid, head[0][0])
    table = table_at(grid, head[first][0])
    if first:
        line, above = head[first - 1]
        is_comment = above[0].startswith(("#", "%", "!"))
        width = len([cell for cell in head[first][1] if not is_error(cell)]) if grid.delimiter == " " else 2
        count = len(above) - (above[0] == "#")
        fits = (
            width - 1 <= count <= len(head[first][1]) if grid.delimiter == " " else count >= min(2, len(head[first][1]))
        )
        if fits and not (is_comment and not any(headings.is_error(cell) for cell in above)):
            return table_at(grid, line)
    return replace(table, header=[], rows=iter([(table.header_line, table.header), *islice(table.rows, _MOST_ROWS)]))


def _is_data(cells: list[str], delimiter: str) -> bool:
    if cells[0].startswith("# ") or cells[0] == "#" or (delimiter == " " and cells[0] in ("%", "!")):
        return False
    if not tidy(cells[0]) and [tidy(cell) for cell in cells[1:]] == [str(j) for j in range(len(cells) - 1)]:
        return False  # pandas numbers the columns that have no names
    last = tidy(cells[-1])
    if len(cells) <= 2 and (_SPOILT.match(last) or SPREADSHEET_ERROR.fullmatch(last)):
        return True
    return any(map(is_figure, cells)) or (len(cells) <= 2 and bool(tidy(cells[0])) and is_missing(last))


def in_rows(table: Table) -> tuple[Table, list[Row], list[str]]:
    """The table without comments and rules, and with each error in its value's cell; its rows; the words around it."""
    header, delimiter = [unwrapped(cell) for cell in table.header], table.delimiter
    header = header[1:] if delimiter == " " and header[:1] == ["#"] else header
    header = [header[0].removeprefix("# "), *header[1:]] if header else []
    around = [" ".join(map(unwrapped, cells)) for _, cells in table.titles]
    rows: list[Row] = []
    for line, cells in table.rows:
        if len(rows) == _MOST_ROWS:
            raise InputError(f"{table.source} has more than {MAX_MOMENTS:,} rows, the limit for this table.")
        cells = [unwrapped(cell) for cell in cells]
        if _is_comment(cells, header, delimiter) or is_furniture(cells):
            around.append(" ".join(cells))
        elif any(map(tidy, cells)):
            rows.append((line, _without_signs(cells) if delimiter == " " and not header else cells))
    if not rows:
        raise InputError(f"{table.source} has a header but no rows below it.")
    if header and delimiter == " " and len(header) == 1 and _starts_with_a_name(rows[0][1]):
        header = ["", *header]
    elif header:
        header = _with_corner(replace(table, header=header), rows)
    rows = with_errors_joined(rows, header, delimiter)
    if not header:
        rows = _closed_up(rows) if delimiter == "\t" else rows
        header = [""] * len(rows[0][1])
    else:
        header = _with_corner(replace(table, header=header), rows)
    return replace(table, header=header, rows=iter(rows)), rows, around


def _is_comment(cells: list[str], header: list[str], delimiter: str) -> bool:
    if delimiter == " ":
        return cells[0] == "#" and not (len(cells) == len(header) > 1 and is_number(cells[1]))
    return len(cells) == 1 != len(header) and bool(delimiter) and cells[0].startswith("# ")


def _without_signs(cells: list[str]) -> list[str]:
    """`rent = 0.5  ! from the census`, as programs print it."""
    end = next((j for j, cell in enumerate(cells) if j and cell in ("#", "!")), len(cells))
    name, *rest = [cell for cell in cells[:end] if cell not in _SIGNS] or cells
    return [name[:-1] if name.endswith(_SIGNS) and rest else name, *rest]


def _closed_up(rows: list[Row]) -> list[Row]:
    """Several tabs may only line the values up."""
    closed = [(line, [cell for cell in cells if tidy(cell)]) for line, cells in rows]
    is_pairs = all(len(cells) == 2 and _starts_with_a_name(cells) for _, cells in closed)
    return closed if is_pairs else rows


def _starts_with_a_name(cells: list[str]) -> bool:
    return len(cells) > 1 and not is_figure(cells[0])


def _with_corner(table: Table, rows: list[Row]) -> list[str]:
    """The header, with a cell above the row names if it has none."""
    header, layout = table.header, Layout(("moment", "label"), (), row_names="moment")
    if "value" not in map(heading_of, header):
        table = replace(table, header=["moment" if headings.is_name(cell) else cell for cell in header])
    lacks_corner = len(with_heading_for_row_names(replace(table, rows=iter(rows)), layout).header) > len(header)
    return ["", *header] if lacks_corner else header


def turned(table: Table, rows: list[Row], file: File) -> tuple[Table, list[Row]]:
    """If the moments run across, the table with its rows as columns."""
    if not _runs_across(table.header, rows, file):
        is_unheaded = are_stand_ins(table.header) and _starts_with_a_name(rows[0][1]) and not file.columns
        return (replace(table, header=[""] * len(table.header)) if is_unheaded else table), rows
    header = table.header
    for line, cells in rows:
        if len(cells) != len(header) and (table.delimiter == " " or any(map(tidy, cells[len(header) :]))):
            raise InputError(
                f"{table.place(line)}: {len(cells)} cells under {len(header)} headings. Give each moment one number, "
                "with a decimal point, or NA."
            )
    columns = [list(cells) for cells in zip_longest(header, *(cells for _, cells in rows), fillvalue="")]
    numbered = [(j, cells) for j, cells in enumerate(columns, 1) if any(map(tidy, cells))]
    corner, *labels = numbered[0][1]
    has_labels = not tidy(corner) or not any(map(is_figure, labels))
    if not has_labels:
        labels = [""] * len(labels)
    elif len(rows) == 1 and not file.columns:
        labels = ["value"] if not _is_known(labels[0]) else labels
    labels = ["" if is_number(label) else label for label in labels]
    new = ["moment" if any(labels) else "", *labels]
    numbered = numbered[has_labels:]
    return replace(table, header=new, header_line=0, rows=iter(numbered), is_turned=True), numbered


def _is_known(label: str) -> bool:
    tests = (headings.is_value, headings.is_average, headings.is_error, headings.may_be_error, headings.may_be_weight)
    return heading_of(label) in COLUMNS or any(
        test(label) for test in (*tests, headings.is_test, headings.is_count, headings.is_model)
    )


def _runs_across(header: list[str], rows: list[Row], file: File) -> bool:
    titles = [text_of(cell) for cell in header]
    start = next((j for j, title in enumerate(titles) if title), None)
    if start is None or len(rows) > len(COLUMNS) + 10:
        return False
    is_ours = "value" in map(heading_of, titles) and (start > 0 or "moment" in map(heading_of, titles))
    corner = max(start - 1, 0)
    labels = [text_of(cells[corner]) if corner < len(cells) else "" for _, cells in rows]
    told = {heading_of(given) for given in file.columns.values() if isinstance(given, str)}
    if told:
        return not told & set(map(heading_of, titles)) and bool(told & set(map(heading_of, labels)))
    moments = [title for title in titles[corner + 1 :] if title]
    has_labels = not all(is_figure(label) or is_missing(label) for label in labels)  # that say what each row holds
    if is_ours or all(map(_is_known, moments if has_labels else titles[start:])):
        return False
    if has_labels:
        has_value = any(headings.is_value(label) or headings.is_average(label) for label in labels)
        has_errors = any(map(headings.is_error, labels))
        is_long = any(map(headings.is_value, moments)) and (any(map(headings.is_error, moments)) or len(moments) < 2)
        if has_value and (has_errors or (all(map(_is_known, labels)) and len(moments) > 1)):
            return not is_long and not (len(rows) == 1 and _has_long_headings(titles))
        is_plain = not titles[corner] or heading_of(titles[corner]) == "row"
        if len(rows) > 1 or not is_plain or len(moments) < 2 or any(map(headings.is_value, moments)):
            return False
    numbers = [cell for _, cells in rows for cell in cells[start:] if not is_missing(cell)]
    if not numbers or not all(map(is_figure, numbers[heading_of(titles[corner]) == "row" :])):
        return False
    has_keys = (
        bool(titles[corner]) and len(set(labels)) == len(labels) and all(re.fullmatch(r"\d+(\.0)?", x) for x in labels)
    )
    has_keys = has_keys or headings.is_key(titles[corner])
    return len(rows) == 1 or (len(rows) == 2 and not has_keys and len(titles) - start > 1)


def _has_long_headings(titles: list[str]) -> bool:
    return any(map(headings.is_value, titles[1:])) and headings.is_name(titles[0]) and heading_of(titles[0]) != "row"
