"""Which column of a user's table is which. Every doubt is gathered, and the table is refused once, with the cure."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from estimation.errors import InputError, suggestion
from estimation.limits import MAX_MOMENTS, MAX_SPEC_DEPTH
from estimation.tables import headings
from estimation.tables.cells import Row, heading_of, shown, text_of
from estimation.tables.columns import lookalike_of
from estimation.tables.file import File, Heading
from estimation.tables.numbers import is_missing, looks_numeric
from estimation.tables.printed import is_error, is_figure, printed
from estimation.tables.table import Table
from estimation.tables.target_rows import COLUMNS, FLAG_WORDS, OPTIONAL_COLUMNS

_ROWS_TO_TELL_KIND = 200
_WHOLE = re.compile(r"-?\d{1,9}(\.0)?")


@dataclass
class Series:
    """One column of values, with the optional columns that go with it."""

    positions: dict[str, int]  # by our name for the column
    stem: str = ""  # if given, a moment is called stem[key,key]


@dataclass
class Roles:
    keys: list[int]  # the columns that name a moment; none if the rows go by position
    series: list[Series]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Column:
    index: int
    title: str
    sample: list[str]  # some of its cells that are not missing

    @cached_property
    def has_numbers(self) -> bool:
        return any(is_figure(cell) or is_error(cell) for cell in self.sample)

    @cached_property
    def has_text(self) -> bool:
        return not all(is_figure(cell) or is_error(cell) or looks_numeric(cell) for cell in self.sample)

    @cached_property
    def has_fractions(self) -> bool:
        return any(is_figure(cell) and not _WHOLE.fullmatch(cell) for cell in self.sample)

    @cached_property
    def has_pairs(self) -> bool:
        """Whether values have their errors with them, in parentheses."""
        return any(parts.value and parts.error for cell in self.sample if (parts := printed(cell)))

    @cached_property
    def is_whole(self) -> bool:
        return bool(self.sample) and all(map(_WHOLE.fullmatch, self.sample))

    @cached_property
    def could_be_errors(self) -> bool:
        return self.has_numbers and not any(cell.startswith(("-", "−")) for cell in self.sample)

    @cached_property
    def named(self) -> str:
        return shown(self.title) if self.title else f"number {self.index + 1}"


def roles_of(table: Table, rows: Sequence[Row], file: File) -> Roles:
    """`table` gives the header, which is empty if the file has none."""
    return _Assignment(table, rows, file).roles()


class _Assignment:
    def __init__(self, table: Table, rows: Sequence[Row], file: File) -> None:
        self._table, self._rows, self._file = table, rows, file
        self._word = "row" if table.is_turned else "column"
        head = [cells for _, cells in rows[:_ROWS_TO_TELL_KIND]]
        self._columns = [
            _Column(j, text_of(cell), [text_of(c[j]) for c in head if j < len(c) and not is_missing(c[j])])
            for j, cell in enumerate(table.header)
        ]
        self._has_header = any(column.title for column in self._columns)
        self._keys: list[_Column] = []
        self._found: dict[str, _Column] = {}
        self._guesses: dict[str, _Column] = {}  # for the cure
        self._problems: list[str] = []
        self._notes: list[str] = []

    def roles(self) -> Roles:
        self._as_told()
        self._by_our_headings()
        self._names()
        series = self._families()
        if not series:
            self._value()
        self._errors(series)
        self._misspelt()
        if self._problems:
            raise self._refusal()
        if not series:
            stem = self._stem()
            series = [Series({name: column.index for name, column in self._found.items()}, stem)]
        if series[0].stem and "value" not in self._file.columns:
            used = {position for each in series for position in each.positions.values()}
            if unused := self._spare(lambda column: column.has_numbers and column.index not in used):
                self._note(f"no moments are taken from {_either(unused)}.")
        return Roles([column.index for column in self._keys], series, self._notes)

    def _spare(self, test: Callable[[_Column], object] = lambda column: True) -> list[_Column]:
        """The columns that have no role so far. One without a heading has none, in a table that has headings."""
        taken = {column.index for column in (*self._keys, *self._found.values(), *self._guesses.values())}
        return [c for c in self._columns if c.index not in taken and (c.title or not self._has_header) and test(c)]

    def _is_open(self, name: str) -> bool:
        return name not in self._file.columns and name not in self._found and name not in self._guesses

    def _doubt(self, problem: str, name: str = "", guess: _Column | None = None) -> None:
        self._problems.append(problem)
        if guess is not None:
            self._guesses[name] = guess

    def _as_told(self) -> None:
        for name, given in self._file.columns.items():
            wanted = [] if given is None else given if isinstance(given, list) else [given]
            found = [column for heading in wanted if (column := self._called(heading, name))]
            if name == "moment":
                self._keys = found
            elif found:
                self._found[name] = found[0]
        if "se" in self._found and self._is_open("value") and self._found["se"].has_pairs:
            self._found["value"] = self._found["se"]
        for name, column in self._found.items():
            others = [other for other, same in self._found.items() if same is column and other < name]
            if others and (name, others) != ("value", ["se"]):
                self._doubt(f"`columns` takes {column.named} for both {others[0]} and {name}.")

    def _called(self, heading: Heading, name: str) -> _Column | None:
        matches = [c for c in self._columns if c.title and heading_of(c.title) == heading_of(str(heading))]
        matches = [column for column in matches if column.title == heading] or matches
        if not matches and isinstance(heading, int) and 0 < heading <= len(self._columns):
            return self._columns[heading - 1]
        if len(matches) > 1:
            self._doubt(f"{len(matches)} {self._word}s are called '{heading}'. Give the {name} by its position.")
        elif not matches:
            titles = [column.title for column in self._columns if column.title]
            hint = suggestion(str(heading), titles) if titles else f"Give a position from 1 to {len(self._columns)}."
            self._doubt(f"`columns` gives '{heading}' for the {name}, but no {self._word} is called that. {hint}")
        return matches[0] if len(matches) == 1 else None

    def _by_our_headings(self) -> None:
        for name in filter(self._is_open, COLUMNS):
            matches = self._spare(lambda column, name=name: heading_of(column.title) == name)  # type: ignore[misc]
            if len(matches) > 1:
                self._doubt(f"{len(matches)} {self._word}s are called '{name}'. Rename or delete all but one.")
            if matches and name == "moment":
                self._keys = matches[:1]
            elif matches and _is_kind(name, "flag") and _has_other_numbers(matches[0]):
                self._note(f"'{name}' holds numbers, and not true or false, so it is not used.")
            elif matches:
                self._found[name] = matches[0]

    def _names(self) -> None:
        if self._keys or "moment" in self._file.columns:
            return
        left = next((column.index for column in self._columns if column.title), 0) - 1
        row_names = [text_of(cells[left]) for _, cells in self._rows if 0 <= left < len(cells) and cells[left]]
        headed = self._spare(lambda column: column.has_text and headings.is_name(column.title))
        if heading_of(self._title_of("value")) == "value":  # beside our own heading, even numbers may be names
            are_counted = any(row_names == [str(i + start) for i in range(len(row_names))] for start in (0, 1))
            are_names = row_names and not (are_counted and headed and headed[0].index < self._found["value"].index)
        else:
            are_names = not all(map(str.isdigit, row_names))
        if are_names:
            self._keys = [self._columns[left]]
        elif headed:
            self._keys = headed[:1]  # any others tell repeated names apart, and the model checks the outcome
        elif not self._has_header:
            self._keys = self._spare(lambda column: column.has_text)[:1]

    def _title_of(self, name: str) -> str:
        return self._found[name].title if name in self._found else ""

    def _leading_keys(self) -> list[_Column]:
        """Such as age and group: text or whole numbers at the left, as many as it takes to tell the rows apart."""
        keys: list[_Column] = []
        for column in (c for c in self._columns[:MAX_SPEC_DEPTH] if c.title and not headings.is_remark(c.title)):
            is_value = column is self._found.get("value") or (headings.is_value(column.title) and not column.has_text)
            is_key = (column.has_text and not column.has_fractions) or headings.is_key(column.title)
            is_ours = any(column is found and _is_kind(name, "number") for name, found in self._found.items())
            if is_value or is_ours or column is self._columns[-1] or not (is_key or column.is_whole):
                break
            if not is_key and keys and self._are_unique(keys) and not self._has_text_after(column):
                break
            keys.append(column)
        return keys

    def _has_text_after(self, column: _Column) -> bool:
        return self._columns[column.index + 1].has_text and not headings.is_remark(
            self._columns[column.index + 1].title
        )

    def _are_unique(self, keys: Sequence[_Column]) -> bool:
        names = {tuple(text_of(cells[c.index]) for c in keys if c.index < len(cells)) for _, cells in self._rows}
        return len(names) == len(self._rows)

    def _families(self) -> list[Series]:
        """With key columns and none of names, each column of numbers is a family of moments: wealth[30,renter]."""
        if self._keys or not self._has_header or "moment" in self._file.columns:
            return []
        self._keys = self._leading_keys()
        self._found = {name: column for name, column in self._found.items() if column not in self._keys}
        numbers = self._spare(lambda column: column.has_numbers and not _is_beside_the_point(column.title))
        if not self._keys or not self._is_open("value") or any(headings.is_value(c.title) for c in numbers):
            return []
        titles = {heading_of(column.title) for column in numbers}
        errors = {of: c for c in numbers if (of := headings.errors_of(c.title)) in titles}
        of_others = {heading_of(column.title) for column in errors.values()}
        values = [c for c in numbers if heading_of(c.title) not in of_others and self._may_be_value(c)]
        if len(values) < 2 and not errors:
            return []
        for name in ("se", "weight"):
            if name in self._found and len(values) > 1:
                self._doubt(f"The {name} may be that of {_either(values)}.", "value", values[0])
        if len(values) * len(self._rows) > MAX_MOMENTS:
            raise InputError(f"{self._table.source} has more than {MAX_MOMENTS:,} values, the limit for targets.")
        shared = {name: column.index for name, column in self._found.items()}
        series = []
        for column in values:
            own = errors.get(heading_of(column.title)) if self._is_open("se") else None
            series.append(Series(shared | {"value": column.index} | ({"se": own.index} if own else {}), column.title))
        return series

    def _may_be_value(self, column: _Column) -> bool:
        """A column such as var_income may hold moments, once the spec says where the errors are."""
        is_cleared = (
            "se" in self._file.columns and headings.is_phrase(column.title) and not headings.is_error(column.title)
        )
        return not _may_weigh(column.title) or (is_cleared and not headings.errors_of(column.title))

    def _value(self) -> None:
        if not self._is_open("value"):
            return
        numbers = self._spare(lambda column: column.has_numbers and self._may_be_value(column))
        sure = [column for column in numbers if headings.is_value(column.title)]
        others = [c for c in numbers if not _is_beside_the_point(c.title) and not headings.is_key(c.title)]
        if not self._has_header and len(numbers) > 1:
            self._doubt(f"There is no header to say what the {len(numbers)} {self._word}s of numbers are.")
            after_names = [column for column in numbers if self._keys and column.index > self._keys[0].index]
            self._guesses |= dict(zip(("value", "se"), after_names or numbers, strict=False))
        elif len(sure) > 1 or (not sure and len(others) > 1):
            likeliest = max(sure or others, key=lambda column: (headings.is_average(column.title), not column.is_whole))
            self._doubt(f"The values may be {_either(sure or others)}.", "value", likeliest)
        elif sure:
            self._found["value"] = sure[0]
        elif lookalike := self._lookalike("value", self._spare()):
            self._doubt(f"There is a {self._word} {lookalike.named} but none called 'value'.", "value", lookalike)
        elif others:
            self._found["value"] = others[0]
            if (
                self._has_header
                and self._keys
                and not self._is_stem(others[0])
                and not headings.is_average(others[0].title)
            ):
                self._note(f"the values are taken from {others[0].named}, its one {self._word} that can hold them.")
        else:
            present = ", ".join(column.named for column in self._columns[:8] if column.title)
            self._doubt(
                f"No {self._word} is called 'value', and no other holds numbers that can be the values"
                + (f": the header has {present}." if present else ".")
            )

    def _errors(self, series: Sequence[Series]) -> None:
        """A column of errors is used, refused, or named in a note."""
        if "se" in self._file.columns:
            return
        used = {position for each in series for position in each.positions.values()}
        spare = self._spare(lambda column: column.index not in used and bool(column.title) and column.has_numbers)
        value = heading_of(self._title_of("value"))
        sure = [c for c in spare if headings.is_error(c.title) or headings.errors_of(c.title) == value]
        unsure = [c for c in spare if c not in sure and c.could_be_errors and headings.may_be_error(c.title)]
        has_errors = "se" in self._found or any("se" in each.positions for each in series)
        if (has_errors and not series) or (self._file.has_covariance and value == "value"):
            unused = sure + unsure
            source = "'se'" if has_errors else "the covariance"
        elif len(sure) == 1 and not series:
            self._found["se"], unused, source = sure[0], unsure, sure[0].named
        elif sure or unsure:
            return self._doubt_errors(sure, unsure)
        else:
            is_quiet = has_errors or self._file.has_covariance or any(column.has_pairs for column in self._columns)
            return None if is_quiet else self._note_spare(spare)
        if unused:
            self._note(f"the standard errors are those of {source}, and {_either(unused, 'and')} is not used.")
        return None

    def _doubt_errors(self, sure: list[_Column], unsure: list[_Column]) -> None:
        first = (sure or unsure)[0]
        if len(sure) > 1:
            self._doubt(f"The standard errors may be {_either(sure)}.", "se", first)
        elif headings.is_variance(first.title):
            self._doubt(
                f"{first.named} may hold the targets' variances. If so, save their square roots as 'se'. "
                "If not, write `se: null` among the columns."
            )
        else:
            self._doubt(
                f"{first.named} may hold the standard errors, or something else, such as the spread in the sample. "
                "If it is something else, write `se: null`.",
                "se",
                first,
            )

    def _note_spare(self, spare: list[_Column]) -> None:
        tests = [column for column in spare if headings.is_test(column.title)]
        known = (_is_beside_the_point, _may_weigh, headings.is_key, headings.is_name, headings.is_model)
        others = [c for c in spare if c.could_be_errors and not any(test(c.title) for test in known)]
        if others:
            self._note(
                f"the {self._word} {others[0].named} is not used. If it holds the standard errors, add "
                f"`columns: {{se: {_pasted(others[0])}}}` to the targets' file. If not, `se: null` says so."
            )
        elif tests:
            self._note(
                f"there are no standard errors, and none are worked out from {_either(tests)}. Save them as 'se'."
            )

    def _misspelt(self) -> None:
        """To ignore one of these would change the estimate without a word."""
        for name in filter(self._is_open, ("weight", "label", "exact")):
            spare = self._spare(lambda column: bool(column.title))
            if _is_kind(name, "flag"):
                spare = [c for c in spare if c.sample and all(cell.casefold() in FLAG_WORDS for cell in c.sample)]
            short = (column for column in spare if name == "weight" and headings.may_be_weight(column.title))
            if column := next(short, None) or self._lookalike(name, spare):
                self._doubt(
                    f"There is a {self._word} {column.named} but none called '{name}'. "
                    f"If it is something else, write `{name}: null`.",
                    name,
                    column,
                )
        texts = self._spare(lambda column: column.has_text and not column.has_fractions)
        if not self._keys and "moment" not in self._file.columns and (texts or "label" in self._found):
            column = texts[0] if texts else self._found.pop("label")
            self._doubt(f"No {self._word} is called 'moment'. The names may be {column.named}.", "moment", column)
        elif not self._has_header and "moment" not in self._file.columns and "value" in self._found:
            for column in texts[:1] if texts and texts[0].index < self._found["value"].index else ():
                self._doubt(f"The names run over several {self._word}s. Put quotes around a name with a space in it.")
                self._keys.append(column)

    def _lookalike(self, name: str, columns: Sequence[_Column]) -> _Column | None:
        by_heading = {heading_of(column.title): column for column in columns if column.title}
        return by_heading.get(lookalike_of(name, by_heading) or "")

    def _is_stem(self, value: _Column) -> bool:
        """Whether the values' heading is part of each name, as in wealth[30,renter]."""
        first = self._keys[0]
        if not self._has_header or not value.title or headings.is_value(value.title) or not first.title:
            return False
        if isinstance(self._file.columns.get("moment"), str | int) or headings.is_name(first.title):
            return False
        if headings.is_name(value.title):  # a title of two words, such as Data moments
            return False
        return not (headings.is_average(value.title) and first.has_text)

    def _stem(self) -> str:
        """Also settles which keys go into a name."""
        value, told = self._found["value"], self._file.columns.get("moment")
        if not self._keys:
            return ""
        if self._keys[0] is value:
            return self._keys.pop(0).title
        if self._is_stem(value):
            return value.title
        first = self._keys[0]
        if first.title and not first.has_text and not headings.is_name(first.title) and not isinstance(told, str | int):
            return self._file.path.stem
        if not isinstance(told, list):
            self._keys = [first] if self._are_unique([first]) else [first, *self._further_keys(first, value)]
        return ""

    def _further_keys(self, names: _Column, value: _Column) -> list[_Column]:
        """The columns that tell repeated names apart. `group` is then a key, whatever else it might be."""
        kept = {c.index for name, c in self._found.items() if name == "label" or not _is_kind(name, "text")}
        keys = [
            column
            for column in self._columns[: value.index]
            if column.title and column is not names and column.index not in kept
            if not _is_beside_the_point(column.title) and not _may_weigh(column.title)
        ]
        self._found = {name: column for name, column in self._found.items() if column not in keys}
        return keys

    def _note(self, text: str) -> None:
        self._notes.append(f"In {self._table.source}, {text}")

    def _refusal(self) -> InputError:
        place = self._table.place(self._table.header_line)
        if len(self._problems) == 1:
            text = self._problems[0]
            text = f"{place}: {text[0].lower()}{text[1:]}"
        else:
            text = "\n  - ".join([f"{place}: the {self._word}s are not clear.", *self._problems])
        if not self._guesses and (self._has_header or len(self._keys) < 2):
            return InputError(text)
        columns: dict[str, str] = {}
        is_ours = [heading_of(column.title) for column in self._keys] == ["moment"]
        if self._keys and not is_ours and all(column.title or not self._has_header for column in self._keys):
            keys = ", ".join(map(_pasted, self._keys))
            is_single = len(self._keys) == 1 and (not self._has_header or headings.is_name(self._keys[0].title))
            if is_single or "moment" in self._file.columns or not self._has_header:
                columns["moment"] = keys if len(self._keys) == 1 else f"[{keys}]"
        settled = {name: _pasted(c) for name, c in self._found.items() if heading_of(c.title) != name}
        nulls = {name: "null" for name, given in self._file.columns.items() if given is None}
        columns |= settled | nulls | {name: _pasted(column) for name, column in self._guesses.items()}
        pairs = ", ".join(f"{name}: {columns[name]}" for name in COLUMNS if name in columns)
        if not self._file.path.name:
            return InputError(f"{text}\nRename the DataFrame's columns. Ours, with the likeliest for each: {pairs}.")
        return InputError(f"{text}\nIf this is what they are, write in the spec:\n  {spec_line(self._file, pairs)}")


def spec_line(file: File, pairs: str) -> str:
    """The line to paste, for these `columns`."""
    block = {"file": file.written or file.path.name, "sheet": file.sheet, "variable": file.variable}
    keys = ", ".join(f"{key}: {_yaml(value)}" for key, value in block.items() if value is not None)
    return f"{file.key}: {{{keys}, columns: {{{pairs}}}}}"


def _pasted(column: _Column) -> str:
    return _yaml(column.title) if column.title else str(column.index + 1)


def _yaml(text: str) -> str:
    is_plain = re.fullmatch(r"(?!(?i:true|false|null)$)[^\W\d][\w./ -]*(?<! )", text)
    return text if is_plain else json.dumps(text, ensure_ascii=False)


def _either(columns: Sequence[_Column], word: str = "or") -> str:
    names = [column.named for column in columns[:6]] + ["others"] * (len(columns) > 6)
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _is_kind(name: str, kind: str) -> bool:
    return name in OPTIONAL_COLUMNS and OPTIONAL_COLUMNS[name].kind == kind


def _has_other_numbers(column: _Column) -> bool:
    return not column.has_text and any(cell.removesuffix(".0") not in FLAG_WORDS for cell in column.sample)


def _may_weigh(title: str) -> bool:
    return headings.is_error(title) or headings.may_be_error(title) or headings.may_be_weight(title)


def _is_beside_the_point(title: str) -> bool:
    return headings.is_test(title) or headings.is_count(title) or headings.is_remark(title)
