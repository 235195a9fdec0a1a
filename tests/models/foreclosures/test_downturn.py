"""What must hold in any downturn, the user's own inputs, and one city."""

import math
import os

import numpy as np
import pytest
from scipy.stats import qmc

import foreclosures
from estimation import Infeasible, InputError
from foreclosures import downturn
from foreclosures.inputs import owners_by_ltv, weekly_unemployment
from foreclosures.parameters import read

WIDE_BOX = {
    "valuation_fraction": (0.6, 0.9),
    "equity_freeze_weeks": (104, 312),
    "private_equity_share": (0.25, 0.6),
    "liquidity_scale": (0.1, 0.6),
}
POLICIES = [
    {},
    {"principal_reduction": 10},
    {"facility_release_rate": 1 / 52},
    {"completion_cap": 0.5, "cure_rate": 1 / 52},
    {"completion_cap": 0.3, "principal_reduction": 5, "facility_release_rate": 0.1, "payment_relief": 0.1},
]
NATIONAL_SHARES = [0.640, 0.085, 0.095, 0.077, 0.054, 0.032, 0.017]


def solve(params):
    return downturn.solve_downturn(read(params), owners_by_ltv("fitted_stand_in"), weekly_unemployment(None, 1300))


@pytest.mark.parametrize("policy", POLICIES, ids=str)
def test_no_household_is_lost_every_foreclosure_is_resold_and_the_economy_settles(policy):
    solved = solve(policy)
    weeks = solved.weeks
    assert np.abs(weeks["households"] - 1).max() < 1e-12
    assert weeks["sales_d"].sum() == pytest.approx(weeks["foreclosures"].sum(), rel=1e-6)
    assert math.exp(weeks["log_theta"][-1]) == pytest.approx(solved.end.theta, rel=1e-3)


def test_without_a_shock_the_steady_state_is_a_fixed_point_of_the_dynamics():
    calm = {"valuation_fraction": 1, "liquidity_scale": 0}
    path = foreclosures.paths(calm, ltv_shares=[0.5, 0.2, 0.2, 0.1, 0, 0, 0], variant="no_rationing")
    for name in ("price", "nondistressed_sales", "tightness"):
        assert np.abs(path[name] - 1).max() < 1e-9
    assert not path["foreclosures"].any()


def test_the_wide_box_solves_except_where_reo_houses_crowd_out_the_rest():
    failed = []
    for point in qmc.scale(qmc.Sobol(4, seed=0).random(128), *zip(*WIDE_BOX.values(), strict=True)):
        try:
            weeks = solve(dict(zip(WIDE_BOX, point, strict=True))).weeks
            assert np.abs(weeks["households"] - 1).max() < 1e-12 and 0 <= weeks["P"].min() <= weeks["P"].max() <= 1
        except Infeasible as failure:
            assert "crowd out" in str(failure)
            failed.append(point)
    assert 5 < len(failed) < 16
    assert all(fraction < 0.78 and freeze > 205 and scale > 0.3 for fraction, freeze, _, scale in failed)


def test_a_solver_that_runs_out_of_sweeps_says_so(monkeypatch):
    monkeypatch.setattr(downturn, "MAX_SWEEPS", 5)
    with pytest.raises(downturn.NotConverged, match="did not converge"):
        foreclosures.moments({})


def test_the_moments_do_not_jump_at_a_whole_week_of_the_freeze():
    below, above = (foreclosures.moments({"equity_freeze_weeks": 194 + step}) for step in (-1e-6, 1e-6))
    assert below == pytest.approx(above, rel=1e-6)


def test_doubling_the_horizon_changes_nothing_that_matters():
    assert foreclosures.moments({"horizon": 2600}) == pytest.approx(foreclosures.moments({}), rel=1e-3)


def test_a_cap_that_never_binds_changes_nothing_and_one_that_does_is_kept():
    base = foreclosures.moments({})
    assert foreclosures.moments({"completion_cap": 1 - 1e-9}) == pytest.approx(base, rel=1e-6)
    peak = foreclosures.moments({"completion_cap": 0.4})["peak_foreclosure_rate"]
    assert peak == pytest.approx(0.4 * base["peak_foreclosure_rate"])


def test_a_city_like_the_nation_has_the_national_downturn():
    nation = foreclosures.moments({})
    boom = 0.113 - math.log(1 - nation["permanent_price_decline"]) / 0.456
    city = foreclosures.city_moments({"boom": boom, "unemployment_ratio": 1}, NATIONAL_SHARES)
    assert city == pytest.approx(nation | {"city_valuation_fraction": 0.7525}, rel=1e-6)


@pytest.mark.parametrize("boom", [0.0, 0.3, 0.6])
def test_a_citys_permanent_fall_follows_its_boom(boom):
    city = foreclosures.city_moments({"boom": boom, "unemployment_ratio": 0.8}, NATIONAL_SHARES)
    assert math.log(1 - city["permanent_price_decline"]) == pytest.approx(-0.456 * (boom - 0.113))


def test_a_users_series_is_read_from_a_list_or_a_file_and_again_when_the_file_changes(tmp_path):
    rates, path = 0.02 * np.sin(np.linspace(0, 3, 60)), tmp_path / "my series.csv"
    for version, scale in enumerate((1, 0.5)):
        path.write_text("month_index,excess_rate\n" + "".join(f"{i},{scale * r}\n" for i, r in enumerate(rates)))
        os.utime(path, (version, version))
        from_list = foreclosures.moments({"liquidity_scale": 0.328 * scale}, unemployment=list(rates))
        assert foreclosures.moments({}, unemployment=str(path)) == pytest.approx(from_list)


def test_months_become_weeks_by_straight_lines_and_end_in_zero():
    weekly = weekly_unemployment([0, 0.01, 0.02, 0.03], 400)
    assert weekly[:14] == pytest.approx(0.03 * np.arange(14) / 13) and not weekly[14:].any()


def test_a_series_with_a_month_missing_is_refused_with_its_line(tmp_path):
    (tmp_path / "u.csv").write_text("month_index,excess_rate\n0,0\n1,0.01\n3,0.02\n")
    with pytest.raises(InputError, match="line 4: month_index is 3, not 2"):
        foreclosures.moments({}, unemployment=tmp_path / "u.csv")


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"bailout": 0.3}, {}, "Did you mean 'bailout_share'"),
        ({"bailout_share": 30}, {}, "from 0 to 1"),
        ({"horizon": 100}, {}, "whole number from 364"),
        ({"horizon": 400}, {}, "outlast"),
        ({}, {"variant": "no_ration"}, "Did you mean 'no_rationing'"),
        ({}, {"ltv_shares": "fitted"}, "fitted_stand_in"),
        ({}, {"ltv_shares": [0.5, 0.5]}, "Give seven"),
        ({}, {"ltv_shares": [64, 8.5, 9.5, 7.7, 5.4, 3.2, 1.7]}, "sum to 100"),
        ({}, {"ltv_shares": [1.1, -0.1, 0, 0, 0, 0, 0]}, "number 2 is -0.1"),
        ({}, {"ltv_shares": {"low": 1}}, "list of numbers"),
        ({}, {"unemployment": [0, 1.2, 2.8]}, "Give fractions"),
        ({}, {"unemployment": [0, math.nan]}, "finite"),
        ({}, {"unemployment": "absent.csv"}, "not a file"),
    ],
)
def test_bad_input_is_refused_with_its_cure(params, options, message):
    with pytest.raises(InputError, match=message):
        foreclosures.moments(params, **options)
