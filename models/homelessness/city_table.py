"""A user's own city, from a CSV, TSV or Excel table with the columns `quantity` and `value`.

income_1 .. income_5    mean yearly income of renters, by quintile
rent_1 .. rent_4        mean yearly rent, by quality
demolition_rate         share of the lowest quality demolished in a year
land                    dwellings that the city's land could hold; the paper has about 1.5 per housed household
households_1_0 ..       households by quintile (1 to 5) and quality (1 to 4, or 0 for the homeless)
households, homeless    totals. They are enough without the 25 cells above, which a STAND-IN then replaces
"""

from difflib import get_close_matches
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np

import estimation
from estimation import InputError

from .cities import CITIES, HOMELESS_BY_QUINTILE, Array, City

INCOMES = [f"income_{h}" for h in range(1, 6)]
RENTS = [f"rent_{k}" for k in range(1, 5)]
CELLS = [f"households_{h}_{k}" for h in range(1, 6) for k in range(5)]
TOTALS = ["households", "homeless"]
REQUIRED = [*INCOMES, *RENTS, "demolition_rate", "land"]
QUANTITIES = [*REQUIRED, *TOTALS, *CELLS]


def find_city(city: str | Path) -> City:
    """One of the paper's cities by name, or else the one in the table at that path."""
    if isinstance(city, str) and city in CITIES:
        return CITIES[city]
    if not isinstance(city, str | Path) or not (Path(city).suffix or Path(city).exists()):
        raise InputError(f"There is no city {city!r}. Choose from {', '.join(CITIES)}, or give the path of a table.")
    path = Path(city)
    if path.is_file() and path.stat().st_size < 1e6:
        return _remembered(path, path.read_bytes())
    return read_city(path)


@lru_cache(maxsize=16)
def _remembered(path: Path, contents: bytes) -> City:
    """Parsing costs far more than solving the model. The contents are in the key so that an edit is noticed."""
    return read_city(path)


def read_city(path: Path) -> City:
    value, place = _rows(path)
    has_cells = any(name in value for name in CELLS)
    if missing := [name for name in REQUIRED + (CELLS if has_cells else TOTALS) if name not in value]:
        hint = " Give all 25 cells of households, with 0 where there are none." if missing[-1] in CELLS else ""
        raise InputError(f"{path.name} has no row for {', '.join(missing)}.{hint}")
    for lower, higher in [*pairwise(INCOMES), *pairwise(RENTS)]:
        if value[higher] <= value[lower]:
            raise InputError(f"{place[higher]}: {higher} is not above {lower}. Number them from lowest to highest.")
    if (rate := value["demolition_rate"]) > 0.25:
        raise InputError(
            f"{place['demolition_rate']}: a demolition_rate of {rate:g} would raze over a quarter of the lowest "
            f"quality each year. If you mean {rate:g}%, write {rate / 100:g}."
        )

    table = None
    if has_cells:
        table = _table(value, path)
        for name, total in zip(TOTALS, (float(table.sum()), float(table[:, 0].sum())), strict=True):
            if abs(value.get(name, total) - total) > max(0.001 * total, 3):  # cells are rounded
                raise InputError(
                    f"{place[name]}: {name} is {value[name]:,.0f}, but the cells add up to {total:,.0f}. "
                    "Correct one of the two, or delete this row."
                )
            value[name] = total
    elif value["homeless"] * HOMELESS_BY_QUINTILE[0] >= value["households"] / 5:
        raise InputError(f"{place['homeless']}: more are homeless than the poorest fifth of households can hold.")
    housed = value["households"] - value["homeless"]
    if value["land"] <= housed:
        raise InputError(
            f"{place['land']}: land for {value['land']:,.0f} dwellings leaves none vacant once {housed:,.0f} "
            f"households are housed. Count built and vacant land together; the paper's rule gives {1.5 * housed:,.0f}."
        )
    return City(
        incomes=tuple(value[name] for name in INCOMES),
        rents=tuple(value[name] for name in RENTS),
        households=value["households"],
        homeless=value["homeless"],
        demolition_rate=rate,
        land=value["land"],
        table=table,
        group_sizes=None if table is None else tuple(table.sum(axis=1)),
    )


def _rows(path: Path) -> tuple[dict[str, float], dict[str, str]]:
    """Each quantity's value, and where it was written."""
    value: dict[str, float] = {}
    place: dict[str, str] = {}
    rows = estimation.read_table(path, text=["quantity"], numbers=["value"])
    for line, written, number in rows[["quantity", "value"]].itertuples():
        name, here = written.lower(), f"{path.name}, line {line}"
        if name not in QUANTITIES:
            nearest = get_close_matches(name, QUANTITIES, n=1, cutoff=0)[0]
            raise InputError(f"{here}: a city has no quantity '{written}'. Did you mean '{nearest}'?")
        if name in value:
            raise InputError(f"{here}: {name} is given twice (first at {place[name]}). Keep one.")
        if number < 0 or (number == 0 and name not in CELLS):
            raise InputError(f"{here}: {name} is {number:g}. Give a positive number.")
        value[name], place[name] = float(number), here
    return value, place


def _table(value: dict[str, float], path: Path) -> Array:
    M = np.array([value[name] for name in CELLS]).reshape(5, 5)
    for i in range(5):
        if not M[:, i].any():
            raise InputError(f"{path.name}: households_1_{i} to households_5_{i} are all 0. At least one must not be.")
        if np.count_nonzero(M[i]) < 2:
            raise InputError(
                f"{path.name}: quintile {i + 1} needs households in at least two of its five cells, or its demand "
                "cannot respond to rents."
            )
    return M
