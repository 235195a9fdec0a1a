"""Almagro and Domínguez-Iino (2022), appendix: the Monte Carlo tables, and the equilibrium of an invented city."""

from pathlib import Path
from typing import Any

import numpy as np

import estimation
from amenities.city import DEFAULTS, TYPES

from . import city, figures, monte_carlo, sampling
from .labels import INVENTED_CITY, MONTE_CARLO

HERE = Path(__file__).parent
LABELS = [MONTE_CARLO, f"Rows named invented_city. {INVENTED_CITY}"]
POLICY_OUTCOMES = ["str_share", "mean_log_rent", "entropy_index", *(f"compensation_pct_{name}" for name in TYPES)]


def replicate(out: Path, **flags: Any) -> dict[str, float]:
    errors = monte_carlo.mean_absolute_errors(out / "monte_carlo", **flags)
    published = estimation.read_table(HERE / "published.csv", text=["quantity"], optional=["published"])
    figures.draw_monte_carlo(errors, published.set_index("quantity")["published"], out / "figures")
    in_city = recovery_and_policies(out, **flags) | sampling_errors(out, **flags) | comparative_statics(out, **flags)
    return {
        **errors,
        **monte_carlo.search_against_closed_form(out / "gmm", **flags),
        **{f"invented_city.{name}": float(value) for name, value in in_city.items()},
    }


def recovery_and_policies(out: Path, **flags: Any) -> dict[str, float]:
    fit = estimation.run(HERE / "spec.yaml", out=out / "recovery", **flags)
    return {f"recovered.{name}": value for name, value in fit.estimates.items()} | {
        f"{policy}.{name}": outcomes[name]["value"]
        for policy, outcomes in fit.counterfactuals.items()
        for name in POLICY_OUTCOMES
    }


def sampling_errors(out: Path, **flags: Any) -> dict[str, float]:
    estimates = sampling.repeated_estimates(out / "samples", **flags)
    se = sampling.standard_errors(out / "surveys", **flags).mean(skipna=False)
    figures.draw_sampling(estimates, se, DEFAULTS, out / "figures")
    spread = estimates.std()
    return {**spread.add_prefix("spread."), **(se / spread).add_prefix("se_over_spread.")}


def comparative_statics(out: Path, **flags: Any) -> dict[str, float]:
    costs = city.with_and_without_amenities("move_scale", city.MOVE_SCALES, "equal", out / "moving_costs", **flags)
    taxes = city.with_and_without_amenities("str_tax", city.TAXES, "baseline", out / "taxes", **flags)
    shares = city.type_shares(TYPES, out / "tipping", **flags)
    restarts = city.restarts_ending_elsewhere(out / "restarts", **flags)
    figures.draw_moving_costs(costs["entropy_index"], out / "figures")
    figures.draw_taxes(taxes, shares, out / "figures")
    return {
        **{
            f"entropy.{kind}_amenities.move_scale_{scale:g}": costs["entropy_index"][endogenous, scale]
            for kind, endogenous in {"endogenous": True, "equal": False}.items()
            for scale in (0, 0.5, 0.75, 1, 1.5, 2)
        },
        "largest_step_in_a_share": np.abs(np.diff(shares, axis=1)).max(),
        **{f"restarts_ending_elsewhere.{name}": count for name, count in restarts.items()},
    }
