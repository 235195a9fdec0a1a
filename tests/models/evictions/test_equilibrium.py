"""The conditions of equilibrium, checked by brute force at points all over the search box and its policies."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import qmc

import evictions
from estimation import Infeasible, InputError
from evictions.costs import surviving_costs
from evictions.equilibrium import solve_equilibrium, total_quality
from evictions.numerics import NotConverged
from evictions.parameters import read
from evictions.planner import solve_planner
from evictions.renters import renter_types

BOX = {"eta": (0, 0.3), "nu": (0.5, 4), "kappa": (0.02, 1), "c0": (3, 40), "f_bar": (0.1, 0.6), "sigma_f": (0.1, 0.8)}
WORKS = np.array([0.0, 1.0])


def sobol(box, count):
    points = qmc.scale(qmc.Sobol(len(box), seed=0).random(count), *zip(*box.values(), strict=True))
    return [dict(zip(box, point, strict=True)) for point in points]


POINTS = [{}, {"eviction_allowed": 1}, *sobol(BOX | {"eviction_allowed": (0, 1), "rent_support": (0, 0.3)}, 16)]


@pytest.fixture(scope="module", params=range(len(POINTS)))
def solved(request):
    p = read(POINTS[request.param])
    return p, solve_equilibrium(p, renter_types(p))


def by_value_iteration(p, group, rents):
    """The landlord's value at signing and the chance of staying, by rent: eqs. 16-18 iterated as they stand."""
    flow = np.outer(rents, WORKS) + (1 - WORKS) * group.S - p.f_bar
    L, P = np.zeros_like(flow), group.P
    for _ in range(1100):
        x = flow + p.beta * (1 - p.separation_rate) * L @ P.T
        L = group.lam * p.sigma_f * np.logaddexp(0, x / p.sigma_f) + (1 - group.lam) * x
    return L @ P.T, 1 - group.lam * expit(-x / p.sigma_f)


def test_landlords_break_even_and_no_lease_beats_the_chosen_one(solved):
    p, equilibrium = solved
    for market in equilibrium.markets:
        group, leases = market.group, market.leases
        rents = np.concatenate([leases["r"], np.linspace(0, group.r_max, 150)])
        PL, k = by_value_iteration(p, group, rents)
        a = group.P @ np.linalg.inv(np.eye(2) - p.beta * (1 - p.separation_rate) * k[:, :, None] * group.P) * k[:, None]
        for j, lease in enumerate(leases):
            q = np.append(lease["q"], p.f_bar + np.linspace(0, math.sqrt(max(PL[:, j].max(), 0) / p.c0), 400))[:, None]
            psi = p.kappa / np.maximum(p.beta * (PL[:, j] - p.c0 * (q - p.f_bar) ** 2), p.kappa)
            PZ = q * equilibrium.E * a[:, j].sum(axis=1) - a[:, j, 1] * rents - a[:, j] @ leases["g"]
            gains = p.beta * (1 - psi**p.nu) ** (1 / p.nu) * PZ

            assert gains.max() <= lease["g"] + 1e-9
            if lease["phi"] > 0:
                assert 0 <= lease["r"] <= group.r_max
                assert psi[0, j] == pytest.approx(lease["psi"], rel=1e-7)
                assert gains[0, j] == pytest.approx(lease["g"], rel=1e-7, abs=1e-11)
            else:
                assert lease["g"] == 0


def test_the_distribution_keeps_its_mass_and_reproduces_itself(solved):
    p, equilibrium = solved
    for market in equilibrium.markets:
        P, stay, n = market.group.P, market.stay, market.searchers
        assert stay.sum(axis=0) + n == pytest.approx(market.group.mu * market.group.pi, abs=1e-13)
        next_month = (1 - p.separation_rate) * stay @ P + (market.leases["phi"] * n)[:, None] * P
        assert next_month == pytest.approx(market.h, abs=1e-13)
        assert market.h.min() >= 0 and n.min() >= 0
    assert sum(market.total("q") for market in equilibrium.markets) == pytest.approx(equilibrium.Q, abs=1e-10)


@pytest.mark.parametrize("lam", [0.5, 1])
def test_the_costs_of_surviving_tenancies_match_quadrature(lam):
    p, h, x = read({}), np.array([0.2, 0.5, 0.3]), np.array([-0.4, 0.1, 50.0])

    def integral(power):
        def integrand(z):
            return (p.f_bar + p.sigma_f * z) ** power * expit(z) * expit(-z)

        evicted = [quad(integrand, min(t, 60), 60)[0] for t in x / p.sigma_f]
        return h @ (quad(integrand, -60, 60)[0] - lam * np.array(evicted))

    mean = integral(1) / integral(0)
    assert surviving_costs(p, h, x, lam) == pytest.approx((mean, integral(2) / integral(0) - mean**2), rel=1e-7)


def test_without_an_externality_rent_control_does_not_spill_over():
    p = read({"eta": 0})
    assert solve_equilibrium(p, renter_types(p)).E == 1
    assert evictions.moments({"eta": 0})["spillover"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("params", [{"rent_support": 0.3}, {"eviction_allowed": 1, "eta": 0.2, "kappa": 0.1}])
def test_a_crisis_that_changes_nothing_gives_the_stationary_equilibrium(params):
    p = read(params)
    calm = {"crisis_keep_low": p.p_keep_low, "crisis_find_low": p.p_find_low, "crisis_start": 0.1}
    calm |= {"crisis_keep_high": p.p_keep_high, "crisis_find_high": p.p_find_high}
    crisis = evictions.crisis_outcomes(params | calm | {"crisis_eviction_allowed": p.eviction_allowed})
    stationary = evictions.allocation(params)

    assert crisis["total_quality"] == pytest.approx(stationary["total_quality"], rel=1e-9)
    for name in [f"{term}[{kind},1]" for term in ("rent", "quality", "finding_rate") for kind in ("low", "high")]:
        assert crisis[name.replace("[", "[crisis,")] == pytest.approx(stationary[name], rel=1e-8)
    assert [crisis[f"housed_low[{month}]"] for month in range(25)] == pytest.approx(np.ones(25), abs=1e-9)


def test_a_patient_planner_maximises_the_stationary_surplus():
    p = read({"beta": 1 - 1e-9, "eta": 0.05})

    def surplus(choice):
        q, psi, t = choice  # t is the standardised cost above which a tenant is evicted
        phi, k = (1 - psi**p.nu) ** (1 / p.nu), expit(t)
        h = phi / (1 - k * (1 - p.separation_rate) + k * phi)
        cost = h * (k * p.f_bar - p.sigma_f * (t * expit(-t) + np.logaddexp(0, -t)))
        building = (1 - k * h) * phi * (p.kappa / psi + p.c0 * (q - p.f_bar) ** 2)
        return q * k * h * math.exp(p.eta * q * k * h) - cost - building

    best = minimize(lambda x: -surplus(x), [2, 0.5, 20], bounds=[(0.4, 5), (0.01, 0.99), (0, 40)], tol=1e-14)
    plan = solve_planner(p)
    assert (plan.q, plan.surplus * (1 - p.beta)) == pytest.approx((best.x[0], -best.fun), rel=1e-5)


def test_every_point_of_the_box_gives_finite_moments_or_an_economic_reason():
    reasons = []
    for point in sobol(BOX, 512):
        try:
            assert np.isfinite(list(evictions.moments(point).values())).all()
        except Infeasible as failure:
            assert not isinstance(failure, NotConverged)
            reasons.append(str(failure))
    assert 0.40 < sum("low type is never housed" in reason for reason in reasons) / 512 < 0.46


@pytest.mark.parametrize(
    ("name", "inside", "outside"), [("kappa", 0.383, 0.385), ("f_bar", 0.408, 0.41), ("sigma_f", 0.27, 0.268)]
)
def test_a_type_that_is_shut_out_is_infeasible_but_still_a_policy_outcome(name, inside, outside):
    assert evictions.moments({name: inside})["housed_share_low"] > 0
    with pytest.raises(Infeasible, match="low type is never housed"):
        evictions.moments({name: outside})
    outcome = evictions.moments({name: outside}, allow_exclusion=True)
    assert outcome["housed_share_low"] == 0 and math.isnan(outcome["spillover"]) and outcome["welfare"] > 0


def test_an_economy_with_no_housing_at_all_is_still_described():
    table = evictions.allocation({"kappa": 500})
    assert table["total_quality"] == table["surplus"] == 0
    assert evictions.efficiency({"kappa": 500})["planner_housed_share"] == 0


def test_a_runaway_externality_leaves_the_planner_without_a_plan():
    with pytest.raises(Infeasible, match="planner has no stationary allocation"):
        evictions.efficiency({"eta": 0.3})


def test_the_lowest_fixed_point_is_taken_and_a_missing_one_is_not_passed_off_as_solved():
    assert total_quality(lambda Q: Q - 0.1 * (Q - 1) * (Q - 2) * (Q - 4), 0.0) == pytest.approx(1)
    with pytest.raises(NotConverged, match="did not converge"):
        total_quality(lambda Q: 2.0 if Q < 1 else 0.5, 0.0)


def test_the_wage_ratio_of_the_employment_stage_sets_the_high_wage():
    assert evictions.moments({"wage_ratio": 2.5, "y_low": 2.1}) == evictions.moments({"y_high": 5.25, "y_low": 2.1})


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"kapa": 0.3}, "Did you mean kappa"),
        ({"eviction_allowed": 50}, "from 0 to 1"),
        ({"sigma_f": 0}, "positive"),
        ({"eta": math.nan}, "finite"),
        ({"wage_ratio": 2, "y_high": 4}, "only one"),
    ],
)
def test_bad_parameters_are_refused_by_name(params, message):
    with pytest.raises(InputError, match=message):
        evictions.moments(params)
