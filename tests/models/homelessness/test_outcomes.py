"""The model against values from an independent implementation of it."""

import pytest

from homelessness import moments

POLICIES = ("voucher", "general", "targeted")
EXPONENTS = {"los_angeles": 0.2745, "san_diego": 0.5611, "sacramento": 0.8324}


def as_printed(text):
    """Within 1e-4 relative, or one unit of the last digit shown."""
    return [pytest.approx(float(x), rel=1e-4, abs=10.0 ** -len(x.partition(".")[2])) for x in text.split()]


def by_policy(m, name):
    return [m[f"{policy}_{name}"] for policy in POLICIES]


@pytest.mark.slow
def test_san_francisco_baseline_and_income_shocks():
    m = moments({})
    assert [m["base_homeless"], m["base_vacant_land"]] == as_printed("17688.53 485838.5")
    assert [m["base_demolition_rate_pct"]] == as_printed("5.38")
    assert [m[f"base_rent_{k}"] for k in range(1, 5)] == as_printed("3490.35 6291.52 8552.04 10970.09")
    shocks = [m["poor_income_drop_pct"], m["rich_income_rise_pct"], m["middle_shrink_pct"]]
    assert shocks == as_printed("22.009 -0.0748 8.589")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rent_change_1", "29.104 -322.43 -1155.51"),
        ("rent_change_2", "45.495 -318.73 -46.925"),
        ("rent_change_3", "58.233 -315.85 -90.157"),
        ("rent_change_4", "63.828 -314.49 -93.028"),
        ("demolition_change_pct", "-1.6025 -0.3577 -11.085"),
        ("homeless_change", "-4423.55 -995.94 -1983.42"),
        ("homeless_change_pct", "-25.008 -5.630 -11.213"),
        ("subsidy", "1719.75 328.95 1239.85"),
        ("cost", "327.522 327.522 327.522"),
        ("cv_low_income", "316.452 59.692 125.296"),
        ("cv_other", "-41.791 256.594 221.812"),
        ("landlord_low", "6.997 1.552 22.279"),
        ("landlord_other", "42.311 9.525 -56.486"),
        ("gross_benefit", "323.969 327.364 312.901"),
    ],
)
def test_san_francisco_policies(name, expected):
    assert by_policy(moments({}), name) == as_printed(expected)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("poor_income_drop_pct", "17.900 24.900 29.100"),
        ("rich_income_rise_pct", "-0.078 -0.075 -0.082"),
        ("middle_shrink_pct", "9.093 8.969 8.961"),
        ("voucher_homeless_change", "-4781.7 -2310.2 -647.1"),
        ("general_homeless_change", "-1173.4 -547.8 -150.9"),
        ("targeted_homeless_change", "-1662.8 -877.0 -273.8"),
        ("voucher_cost", "1180.7 196.14 63.63"),
        ("voucher_subsidy", "2668.7 2526.4 1443.7"),
        ("general_subsidy", "526.5 486.4 281.4"),
        ("targeted_subsidy", "1797.2 1663.0 1003.0"),
        ("voucher_rent_change_1", "6.47 6.81 1.96"),
        ("general_rent_change_1", "-525.0 -484.8 -281.0"),
        ("targeted_rent_change_1", "-1715.4 -1618.2 -982.0"),
        ("targeted_demolition_change_pct", "-15.86 -15.80 -12.45"),
        ("voucher_gross_benefit", "1174.8 193.42 63.19"),
        ("general_gross_benefit", "1180.4 196.01 63.61"),
        ("targeted_gross_benefit", "1101.9 182.45 60.12"),
    ],
)
def test_other_cities_at_their_fitted_exponents(name, expected):
    assert [moments({"sorting_exponent": x}, city)[name] for city, x in EXPONENTS.items()] == as_printed(expected)


@pytest.mark.parametrize(
    ("params", "options", "expected"),
    [
        ({}, {"baseline": "exact"}, "-4342 -979 -1922"),
        ({}, {"city": "los_angeles"}, "-5292 -1323 -2444"),
        ({}, {"city": "san_diego"}, "-2467 -592 -1104"),
        ({}, {"city": "sacramento"}, "-667 -156 -299"),
        ({"land_supply_elasticity": 0.5}, {}, "-4313 -971 -1804"),
        (
            {"demand_elasticity": -0.4, "supply_elasticity": 1, "land_supply_elasticity": 0.3},
            {},
            "-2745.5 -587.6 -1181.7",
        ),
        (
            {"demand_elasticity": -1, "supply_elasticity": 0.2, "land_supply_elasticity": 0.02},
            {},
            "-6462.7 -1534.1 -3070.9",
        ),
    ],
)
def test_changes_in_homelessness_away_from_the_defaults(params, options, expected):
    assert by_policy(moments(params, **options), "homeless_change") == as_printed(expected)


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"interest_rate": 0.072}, "4437.9 1008.9 2001.3"),
        ({"interest_rate": 0.088}, "4409.5 983.1 1965.9"),
        ({"demand_elasticity": -0.603}, "4062.2 928.0 1826.8"),
        ({"demand_elasticity": -0.737}, "4775.2 1064.3 2138.7"),
        ({"supply_elasticity": 0.45, "land_supply_elasticity": 0.045}, "4397.0 962.6 1954.6"),
        ({"supply_elasticity": 0.55, "land_supply_elasticity": 0.055}, "4446.0 1023.8 2007.6"),
    ],
)
def test_table_c1_is_measured_from_the_unperturbed_baseline(params, expected):
    m = moments(params)
    shift = moments({})["base_homeless"] - m["base_homeless"]
    assert [shift - change for change in by_policy(m, "homeless_change")] == as_printed(expected)


def test_fitted_dispersions_replace_the_rule_and_report_their_elasticities():
    m = moments({f"phi_{k}": x * 1e-4 for k, x in enumerate([0.09127, 1.3833, 0.5438, 0.3562, 0.2752])})
    assert [m[f"supply_elasticity_{k}"] for k in range(5)] == as_printed("0.047 0.445 0.488 0.471 0.483")
    assert by_policy(m, "homeless_change") == as_printed("-4424.1 -995.8 -1966.6")


def test_one_alpha_can_be_replaced_alone():
    m = moments({"alpha_1": 2 * 2.007562e-4})
    assert [m[f"demand_elasticity_{h}"] for h in range(1, 6)] == pytest.approx([-1.34, -0.67, -0.67, -0.67, -0.67])


@pytest.mark.parametrize("city", ["san_francisco", *EXPONENTS])
def test_both_published_rankings_hold(city):
    m = moments({"sorting_exponent": EXPONENTS.get(city, 1)}, city)
    assert m["voucher_homeless_change"] < m["targeted_homeless_change"] < m["general_homeless_change"] < 0
    assert m["general_gross_benefit"] > m["voucher_gross_benefit"] > m["targeted_gross_benefit"] > 0
