"""The targets in a table of any layout."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from estimation.errors import InputError
from estimation.limits import MAX_MOMENTS
from estimation.model.flatten import name_of
from estimation.tables import headings
from estimation.tables.bare import is_bare, vector_of
from estimation.tables.cells import Row, StoredNumber, escape, heading_of, shown, text_of, tidy
from estimation.tables.columns import Layout, aligned_rows, read_cells
from estimation.tables.file import Contents, File
from estimation.tables.numbers import is_missing
from estimation.tables.printed import Printed, is_statement, printed
from estimation.tables.table import Table, table_at
from estimation.tables.target_columns import Roles, Series, roles_of, spec_line
from estimation.tables.target_layouts import found_table, in_rows, turned
from estimation.tables.target_rows import FLAG_WORDS, OPTIONAL_COLUMNS, Reading, Target, by_position

_LAYOUT = Layout(
    text=("moment", *(name for name, column in OPTIONAL_COLUMNS.items() if column.kind != "number")),
    numbers=("value", *(name for name, column in OPTIONAL_COLUMNS.items() if column.kind == "number")),
    optional=tuple(OPTIONAL_COLUMNS),
    units={"se": "value"},
    max_rows=MAX_MOMENTS,
)
# What esttab and its like print under the coefficients.
_FOOTER = re.compile(r"n|obs\.?|observations|(adj(\.|usted)?_|pseudo_)?r[-_]?(2|²|sq(uared)?)(_a)?")
_LEAST_FOR_A_STAR = 1.2  # standard errors from zero: 1.64 at the 10% level, less what rounding may take


def from_contents(contents: Contents, file: File) -> Reading:
    table = found_table(contents, file)
    try:
        return _from_table(table, file)
    except InputError:
        # Where tabs part some cells and spaces others, neither alone will do. No cell may be empty then.
        blanks = [grid for grid in contents.grids if grid.delimiter == " " and table.delimiter == "\t" and table.header]
        if not blanks or not _is_full(table_at(blanks[0], table.header_line), table):
            raise
    return _from_table(table_at(blanks[0], table.header_line), file)


def _is_full(table: Table, by_tabs: Table) -> bool:
    try:
        words = " ".join(by_tabs.header).split()
        return len(words) == len(table.header) and all(len(cells) == len(words) for _, cells in table.rows)
    except InputError:
        return False


def _from_table(table: Table, file: File) -> Reading:
    has_header = bool(table.header)
    table, rows, around = in_rows(table)
    if not has_header and not file.columns and is_bare(rows):
        cure = spec_line(file, "value: 1, se: 2")
        return by_position(vector_of(table, rows, cure), table.source)
    table, rows = turned(table, rows, file)
    roles = roles_of(table, rows, file)
    used = [*roles.keys, *(position for series in roles.series for position in series.positions.values())]
    if not any(map(tidy, table.header)):
        _check_lengths(table, rows)
        used = list(range(len(table.header)))
    rows = _without_footer(table, rows, roles)
    rows = list(aligned_rows(replace(table, rows=iter(rows)), used))
    targets = _read(table, rows, roles, file, around)
    if not roles.keys:
        reading = by_position(targets, table.source)
        return replace(reading, notes=reading.notes + roles.notes)
    if roles.series[0].stem or len(roles.keys) > 1:
        keys = ", ".join(shown(table.header[j]) if tidy(table.header[j]) else f"column {j + 1}" for j in roles.keys)
        roles.notes.append(f"In {table.source}, the moments are named from {keys}, as in '{targets[0].moment}'.")
    if not has_header and (titles := [line for line, cells in table.titles if not cells[0].startswith("#")]):
        roles.notes.append(f"{table.place(titles[-1])} has no number, and is taken for a title, as is any above it.")
    return Reading(targets, roles.notes)


def _check_lengths(table: Table, rows: Sequence[Row]) -> None:
    """Without headings, a cell too many is the only sign that a row has slipped."""
    for line, cells in rows:
        if any(map(tidy, cells[len(table.header) :])) or (table.delimiter == " " and len(cells) < len(table.header)):
            raise InputError(
                f"{table.place(line)} has {len(cells)} cells, and {table.place(rows[0][0])} has {len(table.header)}. "
                "Write a name and a number on each line. Put quotes around a name with a space or a comma in it, "
                "and start a title with #."
            )


def _cell(cells: list[str], position: int | None) -> str:
    return cells[position] if position is not None and position < len(cells) else ""


def _without_footer(table: Table, rows: list[Row], roles: Roles) -> list[Row]:
    """Without the last rows of a regression table, such as N, which have no error where the others do."""
    positions = roles.series[0].positions

    def has_error(cells: list[str]) -> bool:
        parts = printed(_cell(cells, positions["value"]))
        return bool(parts and parts.error) or not is_missing(_cell(cells, positions.get("se")))

    last = next((i for i in reversed(range(len(rows))) if has_error(rows[i][1])), None)
    if last is None or len(roles.keys) != 1 or table.is_turned:
        return rows
    is_printed = printed(_cell(rows[last][1], positions["value"])) is not None
    is_esttab = not tidy(table.header[roles.keys[0]]) and heading_of(table.header[positions["value"]]) == "b"
    names = {line: text_of(_cell(cells, roles.keys[0])) for line, cells in rows[last + 1 :]}
    footer = {line: name for line, name in names.items() if _FOOTER.fullmatch(heading_of(name))}
    if not footer or not (is_printed or is_esttab):
        return rows
    listed = ", ".join(map(shown, footer.values()))
    roles.notes.append(f"In {table.source}, the rows at the foot that have no error are not targets: {listed}.")
    return [row for row in rows if row[0] not in footer]


def _read(table: Table, rows: list[Row], roles: Roles, file: File, around: list[str]) -> list[Target]:
    order = sorted({name for series in roles.series for name in series.positions} | {"moment", "se"})
    seconds: list[Printed | None] = []

    def in_our_order() -> Iterator[Row]:
        for series in roles.series:
            for line, cells in rows:
                ours = {name: _cell(cells, series.positions.get(name)) for name in order}
                ours["moment"] = _name(cells, roles.keys, series.stem) if roles.keys else "-"
                seconds.append(_split(ours, series, file, table.place(line)))
                yield line, list(ours.values())

    positions = {name: j for j, name in enumerate(order)}
    lines, columns = read_cells(replace(table, rows=in_our_order()), positions, _LAYOUT)
    names, values = columns.pop("moment"), columns.pop("value")
    for key, cells in columns.items():
        if OPTIONAL_COLUMNS[key].kind == "flag":
            columns[key] = [
                _flag(cell, f"{table.place(n)}, column '{key}'") for n, cell in zip(lines, cells, strict=True)
            ]
    targets = [
        Target(table.place(line), names[i], values[i], {key: cells[i] for key, cells in columns.items()})
        for i, line in enumerate(lines)
    ]
    if any(seconds) and "se" not in file.columns:
        stated = [headings.stated_in(table.header[series.positions["value"]]) for series in roles.series]
        roles.notes += _judge_parentheses(table, targets, seconds, stated, around)
    return targets


def _name(cells: list[str], keys: list[int], stem: str) -> str:
    if len(keys) == 1 and not stem:
        return _cell(cells, keys[0])
    parts = [_cell(cells, j) for j in keys]
    words = [part.removesuffix(".0") if isinstance(part, StoredNumber) else text_of(part) for part in parts]
    if not stem and not words[0]:
        return ""
    # A moment that does not vary by a key leaves it empty, or as R and Stata mark a gap.
    return escape(
        name_of(
            tuple(
                word
                for i, word in enumerate([stem, *words])
                if word and (i < 2 - bool(stem) or word not in ("NA", "."))
            )
        )
    )


def _split(ours: dict[str, str], series: Series, file: File, place: str) -> Printed | None:
    """Takes stars and parentheses off a row's value and error. Returns the parts, if the error came from the value."""
    is_shared = series.positions.get("se") == series.positions["value"]
    if is_shared:
        ours["se"] = ""
    elif (error := printed(ours["se"])) and not (error.value and error.error):
        ours["se"] = error.value or error.error or ""
    if not (parts := printed(ours["value"])) or not parts.value:
        return None
    ours["value"] = parts.value
    if parts.error is None or ("se" in file.columns and not is_shared):
        return None
    if "se" in series.positions and not is_shared:
        raise InputError(
            f"{place}: the value has a number in parentheses, and there is a column of errors too. "
            "Name the one that is meant under `columns`, as in {se: se}."
        )
    ours["se"] = parts.error
    return parts


def _judge_parentheses(
    table: Table,
    targets: list[Target],
    seconds: list[Printed | None],
    stated: list[str | None],
    around: list[str],
) -> list[str]:
    """By default esttab puts t statistics where other programs put standard errors. Returns a note, if unsure."""
    cure = (
        "Save standard errors there, as with `esttab, se`. If that is what they are, give `columns` the values' "
        "heading for `se` too; to do without them, write `se: null` there."
    )
    statements = [text for text in around if is_statement(text)]
    other = [text for text in stated if text and not headings.is_error(text)]
    other += [text for text in statements if not re.search(r"(?i)\b(standard|std?\.?) ?err|\bs\.?e\.?s?\b", text)]
    if other:
        raise InputError(
            f"{table.source}: the second numbers are not standard errors: it says {shown(other[0])}. {cure}"
        )
    for target, parts in zip(targets, seconds, strict=True):
        se = target.get("se")
        is_doubtful = parts and not statements and parts.stars and abs(target.value) < _LEAST_FOR_A_STAR * se
        if parts and (se < 0 or is_doubtful):
            why = "it is negative" if se < 0 else "the value would not earn its stars"
            raise InputError(
                f"{target.place}: ({parts.error}) is no standard error, for {why}. Is it a t statistic? {cure}"
            )
    if statements or any(stated):
        return []
    return [
        f"In {table.source}, the numbers in parentheses are taken for standard errors. It does not say what they are."
    ]


def _flag(cell: str, place: str) -> bool:
    word = cell.casefold().removesuffix(".0")
    if word not in FLAG_WORDS and not is_missing(cell):
        raise InputError(f"{place}: {shown(cell)} is neither true nor false. Write one of those, or leave it empty.")
    return FLAG_WORDS.get(word, False)
