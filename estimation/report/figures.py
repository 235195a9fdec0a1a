"""Draws charts with matplotlib, at the width of a paper's text. Importing this module takes about a second."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure as PlainFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.mathtext import MathTextParser

from estimation.record.files import replacing
from estimation.report.chart import Chart, HeatMap, Marks, Panel, legend
from estimation.report.names import Label
from estimation.report.text import printable

WIDTH, DPI = 6.5, 200  # inches; dots an inch
ROOM = {1: 60, 2: 30, 3: 24}  # characters in a line of a panel's title, by the number of panels abreast
STYLE = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with matplotlib; the first goes with Times
    "font.size": 9,
    "text.parse_math": False,  # a $ in a name is a dollar
    "text.usetex": False,
    "mathtext.fontset": "stix",
    "text.hinting": "none",  # so that text has the same width in the layout, the PNG and the PDF
    "figure.constrained_layout.w_pad": 0.08,
    "figure.constrained_layout.h_pad": 0.06,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,  # many journals refuse the default, Type 3
}
LOOKS: dict[str, dict[str, Any]] = {
    "dot": {"marker": "o", "markersize": 4.5},
    "speck": {"marker": "o", "markersize": 2, "markeredgewidth": 0},
    "ring": {"marker": "o", "markersize": 5, "markerfacecolor": "none"},
    "diamond": {"marker": "D", "markersize": 4.5},
    "square": {"marker": "s", "markersize": 4.5},
    "cross": {"marker": "x", "markersize": 4.5},
    "line": {"linestyle": "-", "linewidth": 1.4},
    "dashes": {"linestyle": "--", "linewidth": 0.8},
}


class Figure(PlainFigure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=120)
        return picture.getvalue()


def draw(chart: Chart | HeatMap) -> Figure:
    with rc_context(STYLE):
        return _heat_map(chart) if isinstance(chart, HeatMap) else _panels(chart)


def save(chart: Chart | HeatMap, folder: Path) -> list[str]:
    """Write NAME.png and NAME.pdf. Returns what the reader should know about them."""
    with rc_context(STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = draw(chart)
        ConstrainedLayoutEngine().execute(figure)  # once serves both formats
        figure.set_layout_engine(None)
        for suffix in ("png", "pdf"):
            with replacing(folder / f"{chart.name}.{suffix}", durable=False) as temporary:
                figure.savefig(temporary, dpi=DPI)
    if any("missing from font" in str(warning.message) for warning in caught):
        return ["The figures' font lacks some characters of the names, which show as boxes. report.html has them all."]
    return []


def _wrapped(text: str, width: int, lines: int = 4) -> str:
    return textwrap.fill(printable(text), width, max_lines=lines, placeholder="…")


def _typeset(texts: Sequence[str], width: int, lines: int = 4) -> tuple[list[str], bool]:
    """Texts that are set together, wrapped; and whether that is as mathtext, which they are if any has a symbol."""
    symbols = [_mathtext(text.symbol.latex) if isinstance(text, Label) else "" for text in texts]
    if not any(symbols):
        return [_wrapped(text, width, lines) for text in texts], False
    found = []
    for text, symbol in zip(texts, symbols, strict=True):
        words = text.lead if symbol and isinstance(text, Label) else text
        shown = _wrapped(words, width, lines).replace("$", r"\$")
        gap = "\n" if len(shown.rpartition("\n")[2]) + len(text) - len(words) > width else " "
        found.append(gap.join(filter(None, [shown, symbol])))
    return found, True


@cache
def _mathtext(latex: str) -> str:
    """Nothing, for the few symbols that matplotlib cannot set. Their plain text is shown."""
    try:
        MathTextParser("path").parse(f"${latex}$")
    except ValueError:
        return ""
    return f"${latex}$"


def _write(setter: Callable[..., Any], text: str, width: int, **style: Any) -> None:
    (shown,), is_math = _typeset([text], width)
    setter(shown, parse_math=is_math, **style)


def _panels(chart: Chart) -> Figure:
    panels = chart.panels
    columns = min(len(panels), 2 if panels[0].rows or len(panels) == 4 else 3)
    labels, are_math = zip(*(_typeset(panel.rows, 48 if columns == 1 else 24) for panel in panels), strict=True)
    lines = max((label.count("\n") + 1 for rows in labels for label in rows), default=0)
    height = 0.55 + (0.05 + 0.14 * lines) * max(map(len, labels)) if lines else (3.1, 2.2, 1.7)[columns - 1]
    height += 0.15 * max(len(_wrapped(p.title or p.x_label, ROOM[columns]).splitlines()) for p in panels)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(WIDTH, height * rows + 0.45), layout="constrained")
    if chart.omitted:
        figure.suptitle(chart.omitted, fontsize=9)
    handles: dict[str, Any] = {}
    for i, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, i + 1)
        handles |= {each.label: _plot(axes, each) for each in panel.marks if len(each.x)}
        _frame(axes, panel, labels[i], are_math[i], columns)
    if names := [each.label for each in legend(panels)]:
        texts = [_wrapped(name, 34) for name in names]
        across = min(len(texts), 110 // (8 + max(len(line) for text in texts for line in text.splitlines())))
        figure.legend([handles[name] for name in names], texts, loc="outside lower center", ncols=across, frameon=False)
    return figure


def _plot(axes: Axes, each: Marks) -> Any:
    if each.shape == "band":
        return axes.axvspan(each.x[0], each.x_end[0], color=each.colour, linewidth=0)
    if each.shape == "area":
        return axes.fill(each.x, each.y, color=each.colour, linewidth=0)[0]
    if each.shape == "rule":
        return [axes.axvline(x, color=each.colour, linewidth=0.8) for x in each.x][-1]
    if each.shape == "bar":
        return axes.hlines(each.y, each.x, each.x_end, color=each.colour, linewidth=1.6)
    look: dict[str, Any] = {"linestyle": "none", "color": each.colour, **LOOKS[each.shape]}
    return axes.plot(each.x, each.y, **look)[0]


def _frame(axes: Axes, panel: Panel, rows: list[str], is_math: bool, columns: int) -> None:
    axes.set_xscale("log" if panel.log_x else "linear")
    axes.set_yscale("log" if panel.log_y else "linear")
    axes.minorticks_off()
    ticks = list(panel.x_scale.ticks.items())
    if columns > 1 and len(ticks) > 3 and sum(len(label) + 1 for _, label in ticks) > 22:
        ticks = ticks[::2]
    axes.set_xticks([value for value, _ in ticks], [label for _, label in ticks])
    axes.set_xlim(panel.x_scale.low, panel.x_scale.high)
    if rows:
        axes.set_yticks(range(len(rows)), rows, parse_math=is_math)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.yaxis.set_label_coords(0, 0)  # there is no label, and placing one would measure every row at each drawing
    else:
        axes.set_yticks(list(panel.y_scale.ticks), list(panel.y_scale.ticks.values()))
        axes.set_ylim(panel.y_scale.low, panel.y_scale.high)
    _write(axes.set_xlabel, panel.x_label, ROOM[columns])
    _write(axes.set_ylabel, panel.y_label, 24)
    # A given height spares matplotlib from measuring everything to place the title.
    _write(axes.set_title, panel.title, ROOM[columns], y=1, fontsize=9, fontweight="bold")


def _heat_map(chart: HeatMap) -> Figure:
    rows, has_math_rows = _typeset(chart.rows, 48)
    lines = max(row.count("\n") + 1 for row in rows)
    abreast = 54 // len(chart.columns)  # characters that fit over a column
    is_turned = any(len(c) > 2 * abreast or max(map(len, c.split()), default=0) > abreast for c in chart.columns)
    width, most = (abreast, 4) if not is_turned else (30, 2) if chart.has_numbers else (60, 1)
    columns, has_math_columns = _typeset(chart.columns, width, most)
    room = 0.06 * max(len(line) for column in columns for line in column.splitlines() or [""]) if is_turned else 0.4
    size = max(WIDTH, 3 + 0.135 * len(columns)), 0.8 + room + (0.05 + 0.14 * lines) * len(rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot()
    axes.pcolormesh(chart.colours, edgecolors="white", linewidth=0.5)
    _annotate(axes, chart)
    axes.set_xticks(
        [j + 0.5 for j in range(len(columns))], columns, rotation=90 * is_turned, parse_math=has_math_columns
    )
    axes.set_yticks([i + 0.5 for i in range(len(rows))], rows, parse_math=has_math_rows)
    axes.invert_yaxis()
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_label_coords(0, 0)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.set_title("", y=1)
    figure.supxlabel(textwrap.fill(chart.caption, 115), fontsize=8)
    return figure


def _annotate(axes: Axes, chart: HeatMap) -> None:
    """Bare signs are drawn as marks: hundreds of texts would take most of the figure's time."""
    signs: dict[str, list[tuple[float, float]]] = {"+": [], "−": []}
    for i, j in product(range(len(chart.rows)), range(len(chart.columns))):
        if (text := chart.text(i, j)) in signs:
            signs[text].append((j + 0.5, i + 0.5))
        elif text:
            axes.text(j + 0.5, i + 0.5, text, ha="center", va="center", fontsize=8, in_layout=False)
    for marker, places in zip("+_", signs.values(), strict=True):
        if places:
            axes.plot(*zip(*places, strict=True), f"k{marker}", markersize=4.5, markeredgewidth=0.6)
