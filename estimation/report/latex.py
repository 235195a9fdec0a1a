"""Tables as LaTeX that needs only booktabs. Names and labels stay text, whatever characters they hold."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from string import ascii_lowercase
from textwrap import wrap

from estimation.report.exhibits import Exhibit
from estimation.report.names import Label
from estimation.report.text import printable
from estimation.symbols import STAND_INS

# What fits a page with one-inch margins, at 11 points. A larger table is cut into pieces.
PAGE_LINES, LINE_CHARACTERS = 40, 84
WRAP_AT, GUTTER, NARROWEST_LABEL = 30, 2, 20  # characters

_GREEK = (
    "α alpha β beta γ gamma δ delta ε varepsilon ϵ epsilon ζ zeta η eta θ theta ϑ vartheta ι iota κ kappa λ lambda "
    "μ mu µ mu ν nu ξ xi π pi ρ rho σ sigma ς varsigma τ tau υ upsilon φ varphi ϕ phi χ chi ψ psi ω omega Γ Gamma "
    "Δ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Φ Phi Ψ Psi Ω Omega "
)
_MATH = (_GREEK + "≤ leq ≥ geq ≠ neq ≈ approx ± pm × times · cdot → rightarrow ∞ infty ∂ partial ℓ ell").split()
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
SPELLINGS = {
    **{character: f"\\{character}" for character in "%_&$#{}"},
    **{character: f"{{{character}}}" for character in "[*`"},  # after \\ or ! they would mean something else
    **{character: f"$\\{name}$" for character, name in zip(_MATH[::2], _MATH[1::2], strict=True)},
    **{character: f"$^{digit}$" for digit, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{character: f"$_{digit}$" for digit, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{character: character for character in "ßæÆøØœŒłŁ£€¥§°‘’“”–—…"},  # every engine knows these
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "−": "$-$",
    "\xa0": "~",
}


def escaped(text: str) -> str:
    if isinstance(text, Label):
        return f"{escaped(text.lead)}${text.symbol.latex}$"
    spelt = "".join(map(_spelling, unicodedata.normalize("NFC", printable(text))))
    return re.sub(r"-(?=-)", "-{}", spelt)


def _spelling(character: str) -> str:
    if character in SPELLINGS or character.isascii():
        return SPELLINGS.get(character, character)
    parts = unicodedata.normalize("NFD", character)
    letter, accent = parts[0], parts[1:]
    if letter.isascii() and letter.isalpha() and accent in _ACCENTS:
        return "\\" + _ACCENTS[accent] + ("{\\i}" if letter == "i" else f"{{{letter}}}")
    # pdfLaTeX stops at a character that it has no font for, so there it gets the code point.
    return f"{{\\ifdefined\\Umathchar {character}\\else[U+{ord(character):04X}]\\fi}}"


def _number(cell: str) -> str:
    cell = re.sub(r"e(-?\d+)", r"\\times10^{\1}", cell).replace("%", r"\%")
    return "$" + re.sub(r",(?=\d)", "{,}", cell) + "$" if cell else ""


def latex(exhibit: Exhibit, caveats: Sequence[str] = (), warnings: Sequence[str] = ()) -> str:
    """What goes inside a `table` environment. Caveats are set under it, and warnings are comments."""
    lines = [r"% Needs \usepackage{booktabs}. To restyle or hide the note, define \smmnote before you input this."]
    lines += [f"% Warning: {printable(warning).encode('ascii', 'replace').decode()}" for warning in warnings]
    exhibit, headings = _in_order(exhibit)
    marks, footnotes = _footnotes(exhibit)
    lines += _stand_ins(exhibit)
    body = exhibit.columns([i for i in range(len(exhibit.header)) if i not in (exhibit.groups, exhibit.remarks)])
    pieces = [piece for part in _column_groups(body) for piece in _tabulars(part, headings, marks)]
    lines.append("\n\\par\\medskip\n".join(pieces))
    if note := " ".join(filter(None, [*footnotes, *map(escaped, [exhibit.note, *caveats])])):
        lines.append(r"\providecommand{\smmnote}[1]{\par\smallskip\noindent{\footnotesize #1\par}}%")
        lines.append(f"\\smmnote{{{note}}}%")
    return "\n".join(lines) + "\n"


def _stand_ins(exhibit: Exhibit) -> list[str]:
    cells = (cell for row in (exhibit.header, *exhibit.rows) for cell in row)
    used = {name for cell in cells if isinstance(cell, Label) for name in re.findall(r"\\([a-z]+)", cell.symbol.latex)}
    return [rf"\providecommand{{\{name}}}{{{other}}}%" for name, other in STAND_INS.items() if name in used]


def _in_order(exhibit: Exhibit) -> tuple[Exhibit, list[str]]:
    """With its rows as they are shown; and the panel or the group that each is in, or ""."""
    if exhibit.panels:
        shown = [(heading, exhibit.rows[i]) for heading, rows in exhibit.in_panels().items() for i in rows]
        return replace(exhibit, rows=[row for _, row in shown]), [heading for heading, _ in shown]
    names = ["" if exhibit.groups is None else row[exhibit.groups] for row in exhibit.rows]
    for i in range(1, len(names)):
        names[i] = names[i] or names[i - 1]
    return exhibit, names


def _footnotes(exhibit: Exhibit) -> tuple[list[str], list[str]]:
    """The mark of each row, or "", and what the marks mean."""
    remarks = ["" if exhibit.remarks is None else row[exhibit.remarks] for row in exhibit.rows]
    kinds = zip(dict.fromkeys(filter(None, remarks)), ascii_lowercase, strict=False)
    marks = {remark: rf"\,\textsuperscript{{({letter})}}" for remark, letter in kinds}  # β must not seem raised to it
    notes = [f"{mark}{escaped(remark.capitalize())}." for remark, mark in marks.items()]
    return [marks[remark] if remark else "" for remark in remarks], notes


def _length(text: str) -> int:
    """In characters of average width. Capitals and most signs are half as wide again."""
    return len(text) + len(re.findall(r"[A-Z<>=+&%@#]", text)) // 2


def _widths(exhibit: Exhibit) -> list[int]:
    """Of each column, in characters, once long text is wrapped."""
    widths = []
    for i, heading in enumerate(exhibit.header):
        cells = [row[i] for row in exhibit.rows]
        if i in exhibit.text_columns:
            widths.append(min(max(map(_length, (heading, *cells))), WRAP_AT))
        else:  # a power of ten is written out
            widths.append(max(*(len(cell) + 3 * ("e" in cell) for cell in cells), *map(len, _heading_lines(heading))))
    return widths


def _heading_lines(heading: str) -> list[str]:
    """A long heading over numbers is stacked, broken after spaces, hyphens and underscores."""
    if isinstance(heading, Label):
        return [*(_heading_lines(heading.lead) if heading.words else ()), Label("", heading.symbol)]
    lines = [""]
    for word in re.findall(r"[^ _-]{1,16}[ _-]*|[ _-]+", heading):
        if lines[-1] and len((lines[-1] + word).rstrip()) > 10:
            lines.append("")
        lines[-1] += word
    return [line.rstrip() for line in lines]


def _column_groups(exhibit: Exhibit) -> Iterator[Exhibit]:
    """The table in parts that each fit the line, with its labels repeated in each."""
    widths = [min(w, NARROWEST_LABEL) if i in exhibit.text_columns else w for i, w in enumerate(_widths(exhibit))]
    labels = [i for i in exhibit.text_columns if list(range(i + 1)) == list(exhibit.text_columns[: i + 1])]
    room = LINE_CHARACTERS - sum(widths[i] + GUTTER for i in labels)
    groups: list[list[int]] = [[]]
    for i in range(len(labels), len(widths)):
        if groups[-1] and sum(widths[j] + GUTTER for j in (*groups[-1], i)) > room:
            groups.append([])
        groups[-1].append(i)
    return (exhibit.columns(labels + group) for group in groups)


def _tabulars(exhibit: Exhibit, groups: Sequence[str], marks: Sequence[str]) -> Iterator[str]:
    texts, widths = exhibit.text_columns, _widths(exhibit)
    longest = {i: max(_length(row[i]) for row in (exhibit.header, *exhibit.rows)) for i in texts}
    for i in sorted(texts, key=longest.__getitem__, reverse=True):  # the longest takes what is spare, or gives first
        spare = LINE_CHARACTERS - sum(widths) - GUTTER * (len(widths) - 1)
        widths[i] = max(min(widths[i] + spare, longest[i]), min(widths[i], NARROWEST_LABEL))
    wrapped = {i: widths[i] for i in texts if longest[i] > widths[i]}

    def text(i: int, cell: str, mark: str) -> str:
        if i not in wrapped:
            return escaped(cell) + mark
        # A name has no spaces to break at.
        pieces = [cell] if isinstance(cell, Label) else re.split(r"(?<=[_/>)])(?=\S)", cell)
        return r"\raggedright " + r"\allowbreak{}".join(map(escaped, pieces)) + mark + r"\strut"

    def heading(i: int, cell: str) -> str:
        lines = [cell] if i in texts else _heading_lines(cell)
        stack = r"\begin{tabular}[b]{@{}r@{}}" + r"\\".join(map(escaped, lines)) + r"\end{tabular}"
        return stack if len(lines) > 1 else escaped(cell)

    kinds = (f"p{{{wrapped[i] / 2:g}em}}" if i in wrapped else "l" if i in texts else "r" for i in range(len(widths)))
    top = [f"\\noindent\\begin{{tabular}}{{@{{}}{''.join(kinds)}@{{}}}}", r"\toprule"]
    top += [" & ".join(heading(i, cell) for i, cell in enumerate(exhibit.header)) + r" \\", r"\midrule"]
    ending = r" \tabularnewline" if len(widths) - 1 in wrapped else r" \\"  # \raggedright takes \\ for itself
    pages: list[list[str]] = [[]]
    used, current = 0, ""
    for row, group, mark in zip(exhibit.rows, groups, marks, strict=True):
        height = max((1 + len(row[i]) // width for i, width in wrapped.items()), default=1)
        if pages[-1] and used + height > PAGE_LINES:
            pages.append([])
            used, current = 0, ""
        if group != current:
            for i, line in enumerate(wrap(group, LINE_CHARACTERS)):
                space = r"\addlinespace " if pages[-1] and not i else ""
                pages[-1].append(rf"{space}\multicolumn{{{len(widths)}}}{{@{{}}l}}{{\emph{{{escaped(line)}}}}} \\")
            used, current = used + 2, group
        used += height
        cells = (text(i, cell, mark * (i == 0)) if i in texts else _number(cell) for i, cell in enumerate(row))
        pages[-1].append(" & ".join(cells) + ending)
    return ("\n".join([*top, *page, r"\bottomrule", r"\end{tabular}%"]) for page in pages)
