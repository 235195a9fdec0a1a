"""Model against data along the index of each family of moments, such as a life-cycle profile or an impulse response."""

import re
from collections import defaultdict
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from estimation.arrays import Array
from estimation.model.flatten import BARE_STEM, Keys, family_of
from estimation.report.chart import BLUE, GREY, INK, Chart, Panel, marks, shaded
from estimation.report.exhibits import first_of
from estimation.report.names import Label
from estimation.result_types import Record
from estimation.symbols import stem_of

MOST_DOTS, MOST_POINTS, MOST_ROWS = 60, 2000, 40  # in one panel: with a mark each, at all, and with a name each
CAPTION = "Model against data, along the index of each family of moments."

_WHERE = re.compile(r"\s*\[[^\[]*\]$|,? (?:at|in|after) ([^,]*\d[^,]*)$")  # the end of a label that gives the index
_NUMBER = r"(?:(?<![\w.])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


class Series(NamedTuple):
    """The entries of a family that differ in one index only."""

    title: str
    names: list[str]
    keys: list[str]  # that index
    places: list[float] | None  # where each key stands on an axis; None if they are only names
    rank: int  # among its family's series
    reach: tuple[float, ...]  # the range of the whole family, so that its panels can be compared


def charts(result: Record, most: int, in_each: int) -> list[Chart]:
    """At most `most` panels, in charts of `in_each`. Every family gets one panel before any gets a second."""
    found = _series(result)
    kept = sorted(sorted(range(len(found)), key=lambda i: found[i].rank)[:most])
    panels = [_panel(result, found[i]) for i in kept]
    kinds = ([panel for panel in panels if bool(panel.rows) == has_rows] for has_rows in (False, True))
    pages = [alike[i : i + in_each] for alike in kinds for i in range(0, len(alike), in_each)]
    omitted = first_of(len(kept), len(found), "panels")
    return [Chart("families" + f"_{i}" * (i > 1), CAPTION, page, omitted) for i, page in enumerate(pages, 1)]


def _series(result: Record) -> list[Series]:
    families: dict[tuple[str, int], dict[Keys, str]] = defaultdict(dict)
    for name in dict.fromkeys([*result["targets"], *result["moments"]]):
        stem, keys = family_of(name)
        if keys and stem != BARE_STEM and name in result["moments"]:  # a bare array's entries need not be alike
            families[stem, len(keys)][keys] = name
    return [series for (stem, _), members in families.items() for series in _of_family(result, stem, members)]


def _of_family(result: Record, stem: str, members: dict[Keys, str]) -> list[Series]:
    if len(members) < 2 or result["targets"].keys().isdisjoint(members.values()):
        return []
    indexes = [list(dict.fromkeys(keys)) for keys in zip(*members, strict=True)]
    places = [_places(keys) for keys in indexes]
    # Numbers run along the axis, unless there are too few to make a line.
    along = max(range(len(indexes)), key=lambda i: (bool(places[i]) and len(indexes[i]) > 2, len(indexes[i])))
    where = places[along]
    if where is None and len(indexes[along]) > MOST_ROWS:
        return []
    lines: dict[Keys, dict[str, str]] = defaultdict(dict)
    for keys, name in members.items():
        lines[keys[:along] + keys[along + 1 :]][keys[along]] = name
    found: list[Series] = []
    for others, line in lines.items():
        if len(line) <= MOST_POINTS and not result["targets"].keys().isdisjoint(line.values()):
            order = sorted(line, key=where.__getitem__) if where else list(line)
            title, at = _title(result, stem, list(line.values()), others), where and [where[key] for key in order]
            found.append(Series(title, [line[key] for key in order], order, at or None, len(found), ()))
    return _on_one_scale(result, found)


def _places(keys: Sequence[str]) -> dict[str, float] | None:
    """The number in each key, as in 30, q4, p90 or 25-29, if those tell the keys apart and the words do not differ."""
    found = [re.match(rf"([^\d]*?)({_NUMBER})(.*)", key) for key in keys]
    matches = [match for match in found if match]
    words = {re.sub(r"[\W\d_]|to|plus", "", match[1] + match[3]) for match in matches}
    places = {key: float(match[2]) for key, match in zip(keys, matches, strict=False)}
    is_axis = len(matches) == len(keys) == len(set(places.values())) and len(words) == 1
    return places if is_axis and np.isfinite(list(places.values())).all() else None


def _on_one_scale(result: Record, family: list[Series]) -> list[Series]:
    """Unless one of them would then look flat, as when the other index names variables with units of their own."""
    if len(family) < 2:
        return family
    numbers = (_numbers(result, series) for series in family)
    values = [np.concatenate([model, data, data - half, data + half]) for model, data, half in numbers]
    ranges = np.array([(np.nanmin(each), np.nanmax(each)) for each in values])
    if 4 * np.ptp(ranges, axis=1).min() < np.ptp(ranges):
        return family
    return [series._replace(reach=(ranges.min(), ranges.max())) for series in family]


def _title(result: Record, stem: str, names: Sequence[str], others: Keys) -> str:
    """What the entries' labels and symbols have in common once their indexes are off, or else the family's name."""
    labels, symbols = result["target_labels"], result.get("target_latex", {})
    words = {_WHERE.sub("", labels[n]) for n in names if n in labels}
    stems = {stem_of(symbols[n], ",".join(family_of(n)[1])) for n in names if n in symbols}
    text = words.pop() if len(words) == 1 else ""
    if len(stems) == 1 and (symbol := stems.pop()) and not others:
        return Label(text, symbol)
    text = text or stem
    return ", ".join([text, *(key for key in others if key.casefold() not in re.split(r"\W+", text.casefold()))])


def _axis_name(result: Record, series: Series) -> str:
    """From labels such as "Wealth at age 30", or keys such as age30."""
    ends = (_WHERE.search(result["target_labels"].get(name, "")) for name in series.names)
    texts = [end[1] for end in ends if end and end[1]] or series.keys
    return " ".join(re.findall(r"[^\W\d_]{3,}", texts[-1]))


def _level(result: Record) -> float:
    return result["confidence_level"] or 0.95


def _numbers(result: Record, series: Series) -> tuple[Array, Array, Array]:
    """The model, the data, and half the width of the data's interval. What is not known is NaN."""
    blocks = result["moments"], result["targets"], result.get("target_standard_errors") or {}
    model, data, se = (np.array([block.get(name) for name in series.names], float) for block in blocks)
    return model, data, NormalDist().inv_cdf(0.5 + _level(result) / 2) * se


def _panel(result: Record, series: Series) -> Panel:
    (model, data, half), untargeted = _numbers(result, series), set(result["untargeted"])
    band = f"{100 * _level(result):g}% interval of the data"
    is_left = np.array([name in untargeted for name in series.names])
    used, left = np.where(is_left, np.nan, data), np.where(is_left, data, np.nan)
    if series.places is None:
        rows = np.arange(len(data))
        shown = [
            marks("bar", GREY, band, data - half, rows, data + half),
            marks("dot", INK, "data", used, rows),
            marks("ring", INK, "data, not targeted", left, rows),
            marks("cross", BLUE, "model", model, rows),
        ]
        return Panel(shown, title=series.title, rows=series.keys, x_reach=series.reach)
    x, has_data = np.array(series.places), np.isfinite(data)
    shown = [
        *shaded(x[has_data], (data - half)[has_data], (data + half)[has_data], band),
        marks("dashes", GREY, "", x[[0, -1]], 0 if np.nanmin(data) < 0 < np.nanmax(data) else np.nan),
        marks("speck" if has_data.sum() > MOST_DOTS else "dot", INK, "data", x, used),
        marks("ring", INK, "data, not targeted", x, left),
        marks("line" if len(x) > 1 else "cross", BLUE, "model", x, model),
    ]
    return Panel(
        shown,
        _axis_name(result, series),
        title=series.title,
        y_reach=series.reach,
        is_x_whole=bool((x == x.round()).all()),
    )
