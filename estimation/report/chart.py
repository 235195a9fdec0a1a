"""What a chart shows, apart from how it is drawn. `svg` draws it for the report, and `figures` for a paper."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from estimation.arrays import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart. Marks differ in shape too, for print.
BLUE, ORANGE, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
INK, GREY, PALE = "#222222", "#98A0A8", "#E3E7EB"

Shape = Literal["dot", "speck", "ring", "diamond", "cross", "square", "line", "dashes", "bar", "rule", "band", "area"]
MARGIN = 0.05  # of an axis, at each end


class Marks(NamedTuple):
    """A bar runs from x to x_end at height y. A rule at x, and a band from x to x_end, span the panel's height."""

    shape: Shape
    colour: str
    label: str  # in the legend, unless it is empty
    x: Array
    y: Array
    x_end: Array


def marks(shape: Shape, colour: str, label: str, x: Any, y: Any = 0.0, x_end: Any = None) -> Marks:
    """Points that are not known are left out, except in a line, where they make a gap."""
    given = (x, y, x if x_end is None else x_end)
    table = np.array(np.broadcast_arrays(*(np.atleast_1d(np.array(values, float)) for values in given)))
    known = np.isfinite(table).all(axis=0)
    return Marks(shape, colour, label, *(np.where(known, table, np.nan) if shape == "line" else table[:, known]))


def area(colour: str, label: str, x: Array, low: Array, high: Array) -> Marks:
    """All that lies between two curves. Its points go round the edge."""
    return marks("area", colour, label, np.append(x, x[::-1]), np.append(low, high[::-1]))


def shaded(x: Array, low: Array, high: Array, label: str) -> list[Marks]:
    """A band around a curve. It breaks where an error is not known, and a lone point gets an upright stroke."""
    known = np.flatnonzero(np.isfinite(low))
    runs = [run for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(run)]
    alone = [marks("line", GREY, "", x[run[0]], [low[run[0]], high[run[0]]]) for run in runs if len(run) == 1]
    return [area(PALE, label, x[run], low[run], high[run]) for run in runs if len(run) > 1] + alone


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    log: bool = False
    is_whole: bool = False  # its ticks are whole numbers

    @classmethod
    def around(cls, values: Array, log: bool = False) -> "Scale":
        values = values[np.isfinite(values) & ((values > 0) | (not log))]
        warped = np.log10(values) if log else values
        low, high = (float(warped.min()), float(warped.max())) if len(values) else (0.0, 1.0)
        # A range that is only rounding error must not be blown up to fill the axis.
        margin = max(MARGIN * high - MARGIN * low, 1e-3 if log else 1e-4 * abs(low)) or 1.0
        low, high = low - margin, high + margin
        return cls(10.0 ** max(low, -307), 10.0 ** min(high, 307), True) if log else cls(low, high)

    def share(self, values: Any) -> Array:
        """How far along the axis each value lies, from 0 to 1."""
        low, high, values = (np.log10(v) if self.log else np.asarray(v) for v in (self.low, self.high, values))
        return np.asarray((values - low) / (high - low))

    @cached_property
    def ticks(self) -> dict[float, str]:
        """Round values and their labels. Long labels get more room."""
        if self.log and self.high > 8 * self.low:
            return self._log_ticks()
        for most in (6, 4):
            ticks = self._even_ticks(most)
            if len(ticks) > 1 and len(ticks) * max(map(len, ticks.values())) <= 26:
                return ticks
        first, *_, last = self._even_ticks(6).items()
        return dict([first, last])

    def _even_ticks(self, most: int) -> dict[float, str]:
        rough = max(self.high / most - self.low / most, self.is_whole)
        power = 10.0 ** math.floor(math.log10(rough))
        factors = (1, 2, 5, 10, 20) if self.is_whole else (1, 2, 2.5, 5, 10, 20)
        step = next(factor * power for factor in factors if factor * power >= rough)
        values = [i * step for i in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]
        return {value: _tick_label(value) for value in values}

    def _log_ticks(self) -> dict[float, str]:
        first, last = math.floor(math.log10(self.low)), math.floor(math.log10(self.high))
        step = math.ceil(max(last - first, 1) / 5)
        factors = (1, 3) if self.high < 200 * self.low else (1,)
        values = [factor * 10.0**power for power in range(first, last + 1) if power % step == 0 for factor in factors]
        return {value: _tick_label(value) for value in values if self.low <= value <= self.high}


def _tick_label(value: float) -> str:
    if value == 0 or 1e-4 <= abs(value) < 1e6:
        return f"{value:,.8g}".replace("-", "−")
    mantissa, exponent = f"{value:.7e}".split("e")
    return f"{float(mantissa):.8g}e{int(exponent)}".replace("-", "−")


@dataclass(frozen=True)
class Panel:
    """With `rows`, y counts the rows from the top."""

    marks: Sequence[Marks]
    x_label: str = ""
    y_label: str = ""
    title: str = ""
    rows: Sequence[str] = ()
    log_x: bool = False
    log_y: bool = False
    x_reach: Sequence[float] = ()  # values that the x axis must include
    y_reach: Sequence[float] = ()
    is_x_whole: bool = False  # x counts something, such as years

    @cached_property
    def x_scale(self) -> Scale:
        ends = [values for each in self.marks for values in (each.x, each.x_end)]
        scale = Scale.around(np.concatenate([self.x_reach, *ends]), self.log_x)
        return replace(scale, is_whole=self.is_x_whole and scale.high - scale.low > 1)

    @cached_property
    def y_scale(self) -> Scale:
        heights = [each.y for each in self.marks if each.shape not in ("rule", "band")]
        return Scale.around(np.concatenate([self.y_reach, *heights]), self.log_y)


class Chart(NamedTuple):
    name: str  # of its files
    caption: str
    panels: Sequence[Panel]
    omitted: str = ""  # says so if the chart shows only a part


class HeatMap(NamedTuple):
    name: str
    caption: str
    rows: Sequence[str]
    columns: Sequence[str]
    values: Array  # NaN where not known
    shades: Array  # from -1 to 1

    @property
    def has_numbers(self) -> bool:
        return len(self.columns) <= 10

    def text(self, i: int, j: int) -> str:
        """The value; or where there is no room for it, the sign of a strong one, which colour alone loses in print."""
        value, shade = self.values[i, j], self.shades[i, j]
        if math.isnan(value):
            return "?"
        if self.has_numbers:
            return (f"{value:z.2f}" if abs(value) < 100 else f"{value:.3g}").replace("-", "−")
        return "" if abs(shade) < 0.3 else "+" if shade > 0 else "−"

    @property
    def colours(self) -> Array:
        """Red, green and blue from 0 to 1, for each cell. All are light enough for dark text."""
        shades = np.nan_to_num(self.shades)[..., None]
        full = np.where(shades > 0, (0.27, 0.62, 0.84), (0.93, 0.55, 0.20))
        return np.asarray(1 - abs(shades) * (1 - full))


def legend(panels: Iterable[Panel]) -> list[Marks]:
    return list({each.label: each for panel in panels for each in panel.marks if each.label and len(each.x)}.values())


def thinned(x: Array, y: Array, cells: int, log_x: bool = False, log_y: bool = False) -> tuple[Array, Array]:
    """One point from each occupied cell of a grid, so that a picture's size does not grow with the run's."""
    if not len(x):
        return x, y
    across, up = (np.floor(cells * Scale.around(v, log).share(v)) for v, log in ((x, log_x), (y, log_y)))
    kept = np.unique(across * (cells + 1) + up, return_index=True)[1]
    return x[kept], y[kept]
