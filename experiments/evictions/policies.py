"""Section 7: each policy over its whole range, and where the low type's markets open or its welfare peaks."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import estimation

MODEL = f"{Path(__file__).parents[2] / 'models' / 'evictions'}:allocation"
LABEL = "At the paper's parameters, where both policies replicate. Its estimation of those parameters does not."


def scan(name: str, values: np.ndarray, out: Path, flags: dict[str, Any], **fixed: float) -> pd.DataFrame:
    """The equilibrium at each value of one parameter, which becomes the index."""
    cases = [{"parameters": {name: float(value), **fixed}} for value in values.round(6)]
    table = estimation.tabulate(MODEL, cases, out=out, name=f"evictions_{out.name}", labels=[LABEL], **flags)
    if (table["status"] != "ok").any():
        raise estimation.RunError(f"Some equilibria failed; see {out}.")
    return table.set_index(name)


def around(value: float) -> np.ndarray:
    """A grid fifty times finer than the first, from one of its steps below `value` to one above."""
    return np.linspace(max(value - 0.01, 0), min(value + 0.01, 1), 101)


def percent_change(value: Any, base: float) -> Any:
    return 100 * (value / base - 1)


def eviction_rule(alpha: float, out: Path, flags: dict[str, Any]) -> pd.DataFrame:
    """Figures 4 to 6. `gain` is the employed low type's, as a searcher, over the rule of 0.5 (eq. 46)."""
    coarse = scan("eviction_allowed", np.linspace(0, 1, 101), out / f"rule_{alpha:g}", flags, alpha=alpha)
    marks = [coarse["search_value_low"].idxmax(), opening(coarse["housed_share_low"])]
    fine = scan("eviction_allowed", np.union1d(*map(around, marks)), out / f"rule_{alpha:g}_fine", flags, alpha=alpha)
    table = coarse.combine_first(fine[~fine.index.duplicated()])
    return table.assign(gain=percent_change(table["search_value_low"], table["search_value_low"].loc[0.5]))


def rent_support(out: Path, flags: dict[str, Any]) -> pd.DataFrame:
    """Figure 7. `gain` is that in surplus plus earnings over no support, as in Table 14."""
    coarse = scan("rent_support", np.linspace(0, 1, 101), out / "support", flags)
    fine = scan("rent_support", around(opening(coarse["finding_rate[low,0]"])), out / "support_fine", flags)
    table = coarse.combine_first(fine)
    return table.assign(gain=percent_change(table["welfare"], table["welfare"].loc[0.0]))


def opening(outcome: pd.Series) -> float:
    """The lowest value of the policy at which an outcome is positive."""
    return float(outcome.index[outcome > 0].min())
