"""What is measured in a downturn."""

import math

import numpy as np

from .downturn import Downturn
from .inputs import Array
from .parameters import CRISIS_WEEKS


def weekly_paths(downturn: Downturn) -> dict[str, Array]:
    """The series of Figure 4. Prices, sales and tightness are relative to the old steady state."""
    p, start, weeks = downturn.p, downturn.start, downturn.weeks
    sales, old_sales = weeks["sales_n"] + weeks["sales_d"], p.move_rate * (1 - start.b)
    reo_share = weeks["sales_d"] / sales
    return {
        "price": ((1 - reo_share) * weeks["p_n"] + reo_share * weeks["p_d"]) / start.p_n,
        "nondistressed_price": weeks["p_n"] / start.p_n,
        "reo_price": weeks["p_d"] / start.p_n,
        "sales": sales / old_sales,
        "nondistressed_sales": weeks["sales_n"] / old_sales,
        "reo_share": reo_share,
        "tightness": np.exp(weeks["log_theta"]) / start.theta,
        "approval_rate": weeks["P"],
        "foreclosures": weeks["foreclosures"],
        "converted_share": weeks["converted"],
    }


def summary(downturn: Downturn) -> dict[str, float]:
    """The four targeted moments, then the others that the paper reports."""
    path = weekly_paths(downturn)
    return {
        "log_price_decline": math.log(path["price"].min()),
        "log_sales_decline": math.log(path["nondistressed_sales"].min()),
        "mean_reo_share": float(path["reo_share"][:CRISIS_WEEKS].mean()),
        "total_foreclosures": float(path["foreclosures"][:CRISIS_WEEKS].sum()),
        "log_nondistressed_price_decline": math.log(path["nondistressed_price"].min()),
        "peak_converted_share": float(path["converted_share"].max()),
        "peak_foreclosure_rate": 52 * float(path["foreclosures"].max()),
        "permanent_price_decline": 1 - downturn.end.p_n / downturn.start.p_n,
        "government_cost": government_cost(downturn),
    }


def government_cost(downturn: Downturn) -> float:
    """Present value in dollars per household (Appendix E.1, which prints the integrands with the wrong sign)."""
    p, weeks = downturn.p, downturn.weeks
    outlay = p.bailout_share * weeks["loss"]
    if sigma_g := p.facility_release_rate:
        # The facility pays the lender V_d for a house that, held off the market, is worth V_g.
        V_d = np.append(weeks["V_d"], downturn.end.V_d)
        V_g = (p.reo_flow + p.beta * sigma_g * V_d[-1]) / (1 - p.beta * (1 - sigma_g))
        for t in reversed(range(len(weeks))):
            V_g = p.reo_flow + p.beta * ((1 - sigma_g) * V_g + sigma_g * V_d[t + 1])
            outlay[t] += weeks["foreclosures"][t] * (V_d[t] - V_g)
    return 1000 * (float(p.beta ** np.arange(len(weeks)) @ outlay) + downturn.forgiven)
