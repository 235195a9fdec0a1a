"""The downturn against figures from an independent implementation, at Table 4's values unless stated.

Those used the full monthly unemployment series, which is not part of the project. With it they must be met within
0.2%, and with the built-in series within 0.6%, except in the deepest downturn.
"""

import math
from pathlib import Path

import pytest

import foreclosures

SERIES = Path(__file__).parents[4] / "shared" / "models" / "foreclosures_long_term_unemployment.csv"
CALIBRATED = ["valuation_fraction", "equity_freeze_weeks", "private_equity_share", "liquidity_scale"]
TARGETED = ["log_price_decline", "log_sales_decline", "mean_reo_share", "total_foreclosures"]
PRICE, SALES, REO, FORECLOSURES = TARGETED
NONDISTRESSED = "log_nondistressed_price_decline"
TABLE_9, TABLE_8 = [NONDISTRESSED, FORECLOSURES, "government_cost"], [PRICE, NONDISTRESSED, FORECLOSURES]

FIGURES = [
    ({}, TARGETED, [-0.3920, -1.0805, 0.1920, 0.08185]),
    ({}, [*TABLE_9[::2], "peak_converted_share", "peak_foreclosure_rate"], [-0.2943, 1631, 0.07664, 0.04277]),
    (dict(zip(CALIBRATED, [0.80, 150.5, 0.45, 0.25], strict=True)), TARGETED, [-0.2016, -0.3683, 0.0820, 0.0417]),
    ({"bailout_share": 0.3}, TABLE_9, [-0.2657, 0.0761, 1703]),
    ({"bailout_share": 0.4}, TABLE_9, [-0.2303, 0.06822, 1872]),
    ({"bailout_share": 0.5}, TABLE_9, [-0.2235, 0.06637, 2235]),
    ({"principal_reduction": 5}, TABLE_9, [-0.2789, 0.07508, 1835]),
    ({"principal_reduction": 10}, TABLE_9, [-0.2662, 0.06944, 1977]),
    ({"facility_release_rate": 1 / 52}, TABLE_9, [-0.1705, 0.05296, 2305]),
    ({"payment_relief": 0.1}, TABLE_9[:2], [-0.2803, 0.07433]),
    ({"payment_relief": 0.2}, TABLE_9[:2], [-0.2663, 0.0666]),
    ({"payment_relief": 0.4}, TABLE_9[:2], [-0.2391, 0.05074]),
    ({"completion_cap": 0.5}, TABLE_8, [-0.3652, -0.3043, 0.08892]),
    ({"completion_cap": 0.5, "cure_rate": 1 / 156}, TABLE_8, [-0.3493, -0.2914, 0.07653]),
    ({"completion_cap": 0.5, "cure_rate": 1 / 104}, TABLE_8, [-0.3461, -0.2888, 0.07393]),
    ({"completion_cap": 0.5, "cure_rate": 1 / 52}, TABLE_8, [-0.3413, -0.2850, 0.06992]),
    ({"retention": 1}, TARGETED[:2], [-0.264, -0.433]),
]


@pytest.fixture(params=["built-in series", "full series"])
def series(request):
    """The option `unemployment`, and the tolerance that goes with it."""
    if request.param == "built-in series":
        return None, 0.006
    if not SERIES.exists():
        pytest.skip("the full monthly unemployment series is not beside the repository")
    return SERIES, 0.002


@pytest.mark.parametrize(("params", "names", "expected"), FIGURES, ids=lambda x: str(x) if isinstance(x, dict) else "")
def test_the_downturn_and_its_policies(series, params, names, expected):
    moments = foreclosures.moments(params, unemployment=series[0])
    assert [moments[name] for name in names] == pytest.approx(expected, rel=series[1])


def test_a_deep_downturn(series):
    """Feedback is strong here, and the built-in series moves the fall in sales by 0.9%."""
    params = dict(zip(CALIBRATED, [0.70, 230.25, 0.35, 0.20], strict=True))
    moments = foreclosures.moments(params, unemployment=series[0])
    expected = [-0.5476, -1.8525, 0.2703, 0.0875]
    assert [moments[name] for name in TARGETED] == pytest.approx(expected, rel=0.002 if series[0] else 0.01)


@pytest.mark.parametrize(
    ("variant", "expected"),
    [
        ("no_default", [40.53, 51.56, 25.73, 0, 0]),
        ("flag_only", [70.05, 72.97, 49.02, 60.45, 77.37]),
        ("no_rationing", [71.42, 76.15, 53.21, 61.70, 78.35]),
    ],
)
def test_the_decomposition(series, variant, expected):
    def levels(variant):
        moments = foreclosures.moments({}, unemployment=series[0], variant=variant)
        falls = [1 - math.exp(moments[name]) for name in (PRICE, NONDISTRESSED, SALES)]
        return [*falls, moments[REO], moments[FORECLOSURES]]

    shares = [100 * part / full for part, full in zip(levels(variant), levels("full"), strict=True)]
    assert shares == pytest.approx(expected, abs=0.2)


def test_the_paths_of_approvals_and_prices(series):
    path = foreclosures.paths({}, unemployment=series[0])
    assert 300 * path["nondistressed_price"][[0, 52, 194]] == pytest.approx([223.52, 228.86, 260.71], rel=series[1])
    approvals = path["approval_rate"]
    assert approvals[[0, 26, 52, 104, 193]] == pytest.approx([0.991, 0.607, 0.276, 0.154, 0.095], abs=series[1])
    assert (approvals[:194] < 1).all() and (approvals[194:] == 1).all()


def test_the_stand_in_that_was_not_fitted(series):
    moments = foreclosures.moments({}, ltv_shares="city_mean_stand_in", unemployment=series[0])
    expected = [-0.613, -3.36, 0.393, 0.139]
    assert [moments[name] for name in TARGETED] == pytest.approx(expected, rel=series[1], abs=5e-4)


@pytest.mark.parametrize(("fraction", "decline"), [(0.7525, 0.1191), (0.728, 0.1322)])
def test_the_permanent_fall_in_prices(fraction, decline):
    moments = foreclosures.moments({"valuation_fraction": fraction})
    assert moments["permanent_price_decline"] == pytest.approx(decline, abs=5e-5)
