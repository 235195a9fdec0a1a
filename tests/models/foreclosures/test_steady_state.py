import math

import numpy as np
import pytest
from scipy.stats import qmc

import foreclosures
from estimation import Infeasible
from foreclosures.parameters import Parameters, read
from foreclosures.steady_state import solve_steady_state

NAMES = ["valuation_floor", "valuation_rate", "reo_flow", "rental_stock"]


def inverse(price, discount, t_s, t_b, p):
    """The parameters that give these four moments, in closed form."""
    beta, gamma, w = p.beta, p.move_rate, p.seller_weight
    theta, k = t_b / t_s, (price * (1 - beta) - beta * p.seller_flow) / (1 - beta + beta / t_s)
    lam, V_n, V_d = w / k, (price - k) / beta, (price * (1 - discount) - k) / beta
    B = (1 - w) / (lam * t_b * (1 - beta)) - V_n
    h_n = beta * (B + V_n - gamma * (V_n + B) / (1 - beta * (1 - gamma)))
    a = h_n - math.log(p.match_scale * theta**p.match_elasticity * t_s) / lam
    m_d = (1 - beta) * V_d - k / t_s * math.exp(lam * beta * (V_n - V_d))
    b = gamma * t_b / (1 + gamma * t_b)
    return dict(zip(NAMES, [a, lam, m_d, b / theta - (1 - p.renter_space) * b], strict=True))


def test_the_defaults_hit_table_2_and_the_independent_check_values():
    assert list(foreclosures.steady_state_moments({}).values()) == pytest.approx([300, 0.125, 26, 29.05], rel=1e-9)
    state = solve_steady_state(Parameters(), Parameters().valuation_floor)
    computed = [state.V_n, state.V_d, state.B, state.h_n, state.b, state.r]
    assert computed == pytest.approx([289.3016, 251.7655, 1773.759, 791.971, 0.042780, 0.278175], rel=1e-5)


def test_the_solver_undoes_the_closed_form_inverse():
    rng = np.random.default_rng(0)
    for _ in range(50):
        t_s = rng.uniform(15, 40)
        targets = [rng.uniform(150, 600), rng.uniform(0, 0.15), t_s, t_s * rng.uniform(1.02, 1.6)]
        fixed = {"renter_space": rng.uniform(0.5, 0.9), "seller_weight": rng.uniform(0.1, 0.2)}
        moments = foreclosures.steady_state_moments(inverse(*targets, read(fixed)) | fixed)
        assert list(moments.values()) == pytest.approx(targets, rel=1e-8)


def test_with_a_high_floor_every_meeting_is_a_sale_and_the_equations_still_hold():
    p = read({"valuation_floor": 15000, "rental_stock": 0.001})
    state = solve_steady_state(p, p.valuation_floor)
    q_s = p.match_scale * state.theta**p.match_elasticity
    assert state.h_n < p.valuation_floor and state.seller_weeks == pytest.approx(1 / q_s)
    assert state.h_n == pytest.approx(p.beta * (state.B + state.V_n - state.G))
    assert state.b * q_s / state.theta == pytest.approx(p.move_rate * (1 - state.b))


def test_the_rounded_values_of_table_3_miss_the_price():
    rounded = dict(zip(NAMES, [609.67, 0.015, -0.483, 0.023], strict=True))
    assert foreclosures.steady_state_moments(rounded)["mean_price"] == pytest.approx(294.5, abs=0.05)


def test_the_box_solves_except_where_conversions_would_be_negative():
    failed = 0
    for point in qmc.scale(qmc.Sobol(4, seed=0).random(256), [400, 0.008, -1, 0.016], [900, 0.025, -0.15, 0.027]):
        try:
            assert np.isfinite(
                list(foreclosures.steady_state_moments(dict(zip(NAMES, point, strict=True))).values())
            ).all()
        except Infeasible as failure:
            assert "dedicated rental stock" in str(failure)
            failed += 1
    assert failed / 256 == pytest.approx(0.32, abs=0.02)
