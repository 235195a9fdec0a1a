"""Fills the template of report.html: one file, with no script and nothing to fetch."""

from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template

from estimation.report import svg
from estimation.report.chart import HeatMap, legend
from estimation.report.sections import Page


@cache
def _template() -> Template:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=StrictUndefined,
    )
    environment.globals |= {"svg": svg, "legend": legend, "kind": lambda block: type(block).__name__, "tints": _tints}
    return environment.get_template("report.html")


def _tints(heat_map: HeatMap) -> list[list[str]]:
    rows = (255 * heat_map.colours).round().astype(int).tolist()
    return [[f"#{bytes(colour).hex()}" for colour in row] for row in rows]


def html(page: Page) -> str:
    return _template().render(page=page)
