"""Draws charts as inline SVG. It holds numbers only: the page's template puts the user's text around it."""

import numpy as np
from markupsafe import Markup

from estimation.arrays import Array
from estimation.report.chart import PALE, Marks, Panel, Shape

SMALL, WIDE = (290, 170), (600, 230)
TOP, RIGHT, BOTTOM = 6, 18, 20

# Outlines about the origin, and whether they are filled.
SYMBOLS = {
    "dot": ("m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0", True),
    "ring": ("m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0", False),
    "diamond": ("m0-5l5 5-5 5-5-5z", True),
    "square": ("m-3.5-3.5h7v7h-7z", True),
    "cross": ("m-3.5-3.5l7 7m0-7l-7 7", False),
}
STROKES = {
    "speck": 'stroke-width="3" stroke-linecap="round"',
    "line": 'stroke-width="2" stroke-linejoin="round"',
    "dashes": 'stroke-width="1" stroke-dasharray="4 3"',
    "bar": 'stroke-width="2.5"',
    "rule": 'stroke-width="1"',
}


def _path(shape: Shape, colour: str, outline: str) -> str:
    if shape in ("band", "area") or (shape in SYMBOLS and SYMBOLS[shape][1]):
        return f'<path d="{outline}" fill="{colour}"/>'
    width = STROKES.get(shape, 'stroke-width="1.5"')
    return f'<path d="{outline}" fill="none" stroke="{colour}" {width}/>'


def key(each: Marks) -> Markup:
    """The marks' sample in a legend."""
    samples = {"speck": "M9 7h0", "band": "M2 1h14v12H2z", "area": "M2 1h14v12H2z", "rule": "M9 0v14"}
    outline = f"M9 7{SYMBOLS[each.shape][0]}" if each.shape in SYMBOLS else samples.get(each.shape, "M0 7h18")
    return Markup(f'<svg width="18" height="14">{_path(each.shape, each.colour, outline)}</svg>')


def plot(panel: Panel, is_wide: bool) -> Markup:
    """A panel with two axes."""
    width, height = WIDE if is_wide else SMALL
    left = 12 + 6 * max(map(len, panel.y_scale.ticks.values()), default=0)
    right, bottom = width - RIGHT, height - BOTTOM

    def across(values: Array | float) -> Array:
        return left + (right - left) * panel.x_scale.share(values)

    def up(values: Array | float) -> Array:
        return bottom - (bottom - TOP) * panel.y_scale.share(values)

    parts = []
    for value, label in panel.y_scale.ticks.items():
        parts.append(_path("rule", PALE, f"M{left} {up(value):.1f}H{right}"))
        parts.append(f'<text x="{left - 5}" y="{up(value) + 3.5:.1f}" text-anchor="end">{label}</text>')
    for value, label in panel.x_scale.ticks.items():
        parts.append(_path("rule", "#777", f"M{across(value):.1f} {bottom}v4"))
        parts.append(f'<text x="{across(value):.1f}" y="{bottom + 15}" text-anchor="middle">{label}</text>')
    parts.append(_path("rule", "#777", f"M{left} {TOP}V{bottom}H{right}"))
    for each in panel.marks:
        if each.shape == "rule":
            outline = "".join(f"M{x:.1f} {TOP}V{bottom}" for x in across(each.x))
        else:
            outline = _outline(each.shape, across(each.x), up(each.y))
        parts.append(_path(each.shape, each.colour, outline))
    return Markup(f'<svg viewBox="0 0 {width} {height}" role="img">{"".join(parts)}</svg>')


def _outline(shape: Shape, x: Array, y: Array) -> str:
    points = zip(x.tolist(), y.tolist(), strict=True)
    if shape == "speck":
        return "".join(f"M{a:.0f} {b:.0f}h0" for a, b in points)
    if shape in SYMBOLS:
        return "".join(f"M{a:.1f} {b:.1f}{SYMBOLS[shape][0]}" for a, b in points)
    after_gap = np.append(True, np.isnan(x[:-1]))
    return "".join(f"{'M' if after_gap[i] else 'L'}{a:.1f} {b:.1f}" for i, (a, b) in enumerate(points) if a == a)


def strips(panel: Panel) -> list[Markup]:
    """A panel with rows, as one strip for each. They stretch to the cells of a table, whose text can then wrap."""
    grid = [_upright(x, PALE) for x in 100 * panel.x_scale.share(list(panel.x_scale.ticks))]
    rows = [list(grid) for _ in panel.rows]
    for each in panel.marks:
        starts, ends = (100 * panel.x_scale.share(values) for values in (each.x, each.x_end))
        for x, end, y in zip(starts, ends, each.y, strict=True):
            for row in rows if each.shape in ("rule", "band") else [rows[round(y)]]:
                row.append(_in_strip(each, x, end, 50 + 100 * (y - round(y))))
    return [Markup(f"<svg>{''.join(row)}</svg>") for row in rows]


def _upright(x: float, colour: str) -> str:
    return f'<line x1="{x:.1f}%" x2="{x:.1f}%" y2="100%" stroke="{colour}"/>'


def _in_strip(each: Marks, x: float, end: float, y: float) -> str:
    if each.shape == "rule":
        return _upright(x, each.colour)
    if each.shape == "band":
        return f'<rect x="{x:.1f}%" width="{end - x:.1f}%" height="100%" fill="{each.colour}"/>'
    if each.shape == "bar":
        ends = f'x1="{x:.1f}%" x2="{end:.1f}%" y1="{y:.0f}%" y2="{y:.0f}%"'
        return f'<line {ends} stroke="{each.colour}" {STROKES["bar"]}/>'
    return f'<svg x="{x:.1f}%" y="{y:.0f}%">{_path(each.shape, each.colour, "M0 0" + SYMBOLS[each.shape][0])}</svg>'


def axis(panel: Panel) -> Markup:
    """The tick labels under a panel's strips."""
    labels = (
        f'<text x="{100 * panel.x_scale.share(value):.1f}%" y="14" text-anchor="middle">{label}</text>'
        for value, label in panel.x_scale.ticks.items()
    )
    return Markup(f"<svg>{''.join(labels)}</svg>")
