"""The planner (Section 4), who gives everyone one lease (Theorem 1) and counts the externality."""

import math
from typing import NamedTuple

import numpy as np

from estimation import Infeasible

from .costs import surviving_costs
from .numerics import NotConverged, logistic, root_between
from .parameters import Parameters


class Plan(NamedTuple):
    Q: float
    q: float
    phi: float
    housed: float  # after evictions
    surplus: float  # eq. 1


def solve_planner(p: Parameters) -> Plan:
    """The lowest stationary solution of the planner's first-order conditions, found by iterating Q up from 0."""
    Q, k = 0.0, 1.0
    for _ in range(10_000):
        E = math.exp(p.eta * Q)
        q, phi, psi, x = _lease(p, w=E * (1 + p.eta * Q), k=k)
        last_Q, last_k = Q, k
        k = logistic(x / p.sigma_f)[0]
        h = phi / (1 - k * (1 - p.separation_rate) + k * phi)
        Q = q * k * h
        if p.eta * Q > 3:
            raise Infeasible("The planner has no stationary allocation: the externality rewards ever more quality.")
        if abs(Q - last_Q) + abs(k - last_k) < 1e-12:
            break
    else:
        raise NotConverged("The solver did not converge: the planner's total quality did not settle.")

    stay = k * h
    running = stay * surviving_costs(p, np.array([h]), np.array([x]), lam=1.0)[0] if stay else 0.0
    building = (1 - stay) * phi * (p.kappa / psi + p.c0 * (q - p.f_bar) ** 2)
    return Plan(Q, q, phi, stay, (Q * E - running - building) / (1 - p.beta))


def _lease(p: Parameters, w: float, k: float) -> tuple[float, float, float, float]:
    """q, phi, psi and the gain x from keeping a tenant, if quality is worth w and tenants stay with chance k."""
    s, d = p.sigma_f, p.beta * (1 - p.separation_rate)
    q = p.f_bar + p.beta * w * k / (2 * p.c0 * (1 - d * k))

    def given_match_value(D: float) -> tuple[float, float, float]:
        b = p.beta * D - p.c0 * (q - p.f_bar) ** 2  # unlike eq. 21, eq. 1 does not discount c(q)
        psi = (p.kappa / b) ** (1 / (1 + p.nu)) if b > p.kappa else 1.0
        phi = (1 - psi**p.nu) ** (1 / p.nu)
        return phi, psi, q * w - p.f_bar + d * D - phi * (b - p.kappa / psi)

    most = (q * w + s) / (1 - d)
    D = root_between(lambda D: s * logistic(given_match_value(D)[2] / s)[1] - D, 0.0, most, 1e-14)
    return q, *given_match_value(D)
