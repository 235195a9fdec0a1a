"""Part B: taxes, moving costs and restarts in the invented city."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import estimation

from .labels import INVENTED_CITY

MODEL = Path(__file__).parent / "../../models/amenities"
TAXES = [i / 20 for i in range(17)]
MOVE_SCALES = [i / 20 for i in range(41)]
RESTARTS = {  # parameters, options
    "spread_0.5": ({}, {"spread": 0.5}),
    "spread_0.9": ({}, {"spread": 0.9}),
    "wide": ({}, {"spread": 0.9, "log_sd": 1}),
    "wide_strong_tastes": ({"leisure_taste": 0.25, "family_taste": 0.25}, {"spread": 0.9, "log_sd": 1}),
}


def tabulate(function: str, cases: list[dict[str, Any]], out: Path, **flags: Any) -> pd.DataFrame:
    name = f"amenities_{out.name}"
    table = estimation.tabulate(f"{MODEL}:{function}", cases, out=out, name=name, labels=[INVENTED_CITY], **flags)
    if failed := (table["status"] != "ok").sum():
        raise estimation.RunError(f"{failed} of the {len(cases)} cases of {name} were not solved. See {out}.")
    return table


def with_and_without_amenities(name: str, grid: list[float], start: str, out: Path, **flags: Any) -> pd.DataFrame:
    """The moments along a grid of one parameter, indexed by whether amenities respond and then by its value."""
    index = pd.MultiIndex.from_product([[True, False], grid], names=["endogenous", name])
    cases = [{"parameters": {name: x}, "options": {"endogenous": bool(free), "start": start}} for free, x in index]
    return tabulate("moments", cases, out, **flags).set_axis(index)


def type_shares(types: tuple[str, ...], out: Path, **flags: Any) -> np.ndarray:
    """S.6.3: each type's share of each location's residents, as [type, tax, location]."""
    table = tabulate("locations", [{"parameters": {"str_tax": tax}} for tax in TAXES], out, **flags)
    return np.array([table.filter(regex=rf"^{name}\[") for name in types])


def restarts_ending_elsewhere(out: Path, **flags: Any) -> dict[str, int]:
    """S.6.2: of 80 restarts, how many end more than 1e-4 from the first equilibrium in some log amenity."""
    cases = [{"parameters": p, "options": o, "seed": seed} for p, o in RESTARTS.values() for seed in range(80)]
    distance = tabulate("restart", cases, out, **flags)["log_amenity_distance"].to_numpy()
    return dict(zip(RESTARTS, (distance > 1e-4).reshape(len(RESTARTS), 80).sum(axis=1).tolist(), strict=True))
