"""The bundled models' estimation problems, with the targets of their experiments."""

import csv
import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.search.scoring import Case
from estimation.arrays import Array
from estimation.errors import Infeasible

ROOT = Path(__file__).parents[2]
BOXES = {
    "employment": {
        "p_keep_low": (0.05, 0.85),
        "p_find_low": (0.01, 0.6),
        "p_keep_high": (0.85, 0.999),
        "p_find_high": (0.05, 0.95),
        "wage_ratio": (1, 5),
        "share_low": (0.02, 0.6),
    },
    "evictions": {
        "eta": (0, 0.3),
        "nu": (0.5, 4),
        "kappa": (0.02, 1),
        "c0": (3, 40),
        "f_bar": (0.1, 0.6),
        "sigma_f": (0.1, 0.8),
    },
    "foreclosures": {  # the downturn, on a wider box than its experiment's
        "valuation_fraction": (0.6, 0.9),
        "equity_freeze_weeks": (104, 312),
        "private_equity_share": (0.25, 0.6),
        "liquidity_scale": (0.1, 0.6),
    },
    "amenities": {
        "rent_coef": (-2, -0.3),
        "leisure_taste": (0, 0.08),
        "family_taste": (0, 0.08),
        "move_fixed": (-7, -3),
        "move_distance": (-0.2, 0),
        "move_outside": (-6, -2),
        "tenure_bonus": (0, 0.4),
        "landlord_slope": (0.5, 2.5),
    },
    "homelessness": {
        "demand_elasticity": (-1.2, -0.3),
        "supply_elasticity": (0.1, 1.5),
        "land_supply_elasticity": (0.01, 0.6),
    },
    "house_lock": {
        "home_production": (0.35, 0.52),
        "vacancy_cost": (0.2, 1.2),
        "labor_match_curvature": (1.5, 4),
        "realtor_cost": (0.1, 0.8),
        "pref_persistence": (0.990, 0.998),
        "pref_sd": (0.015, 0.07),
        "construction_cost": (46, 50),
        "max_ltv": (0.62, 0.75),
    },
}
SOLVED = {  # 1% above the best known loss, or a small loss where an exact fit exists
    "employment": 1.01 * 0.39340,
    "evictions": 1.01 * 0.058016,
    "foreclosures": 1e-8,
    "amenities": 1e-8,
    "homelessness": 1.01 * 1.71792,
    "house_lock": 1e-4,
}


@dataclass(frozen=True)
class Paper:
    name: str
    box: Array  # (2, n)
    moments: Callable[[Array], Array]  # at a point of the cube; NaN where the model has no solution
    targets: Array
    scales: Array | None  # residuals are errors over these, or over the targets if there are none

    def x(self, u: Array) -> Array:
        lower, upper = self.box
        return lower + u * (upper - lower)

    def score(self, moments: Array) -> Array:
        return (moments - self.targets) / (self.targets if self.scales is None else self.scales)

    def residuals(self, u: Array) -> Array:
        return self.score(self.moments(u))

    def moved(self, target: int, factor: float) -> "Paper":
        return replace(self, targets=self.targets * np.where(np.arange(len(self.targets)) == target, factor, 1))

    def case(self, seed: int) -> Case:
        """From a random feasible start."""
        rng = np.random.default_rng([1, seed])
        while np.isnan(self.moments(start := rng.random(self.box.shape[1]))).any():
            continue
        return Case(self.name, start, self.residuals, lambda _, loss: loss <= SOLVED[self.name])


def paper(name: str, **options: Any) -> Paper:
    sys.path.insert(0, str(ROOT / "models"))
    model = importlib.import_module(name).moments
    fixed, file = {}, "targets.csv"
    if name == "house_lock":  # as in its spec.yaml
        fixed, file, options = {"beta": 0.993}, "eight_targets.csv", {"grid": "coarse"} | options
    lines = (ROOT / "experiments" / name / file).read_text().splitlines()
    table = list(csv.DictReader(line for line in lines if not line.startswith("#")))
    lower, upper = np.array(list(BOXES[name].values())).T

    def moments(u: Array) -> Array:
        try:
            found = model(
                fixed | dict(zip(BOXES[name], (lower + u * (upper - lower)).tolist(), strict=True)), **options
            )
        except Infeasible:
            return np.full(len(table), np.nan)
        return np.array([found[row["moment"]] for row in table])

    targets = np.array([float(row["value"]) for row in table])
    if name == "amenities":  # the model's own moments, unrounded
        targets = np.array([model({})[row["moment"]] for row in table])
    weights = np.array([float(row.get("weight", 1)) for row in table])
    return Paper(
        name,
        np.array([lower, upper]),
        moments,
        targets,
        weights**-0.5 if name in ("evictions", "homelessness") else None,
    )


def savers() -> Paper:
    """A small synthetic simulation whose moments are smooth: 1,000 households with AR(1) log incomes, who save."""
    shocks = np.random.default_rng(0).normal(size=(20, 1000))
    box = np.array([[0.1, 0.05, 0.02, 0.5], [0.98, 0.6, 0.6, 0.99]])

    def moments(u: Array) -> Array:
        persistence, volatility, saving, keeping = box[0] + u * (box[1] - box[0])
        z, wealth = np.zeros(1000), np.zeros(1000)
        for shock in shocks:
            before, z = z, persistence * z + volatility * shock
            wealth = keeping * wealth + saving * np.exp(z)
        links = np.corrcoef([z, before, wealth])[0, 1:]
        return np.array([z.std(), *links, wealth.mean(), wealth.std(), np.mean(wealth * np.exp(-z))])

    return Paper("savers", box, moments, moments(np.full(4, 0.6)) * [1.02, 0.99, 1.01, 0.98, 1.03, 1], None)
