"""Operating costs of the tenancies that survive. Landlords evict on high draws, so these are a selected sample."""

import numpy as np
from scipy.special import spence

from .numerics import Array
from .parameters import Parameters

LOGISTIC_VARIANCE = np.pi**2 / 3


def surviving_costs(p: Parameters, h: Array, x: Array, lam: float) -> tuple[float, float]:
    """Mean and variance of the cost f = f_bar + s z, when h tenants face landlords who wish to evict if s z > x."""
    t = np.abs(x / p.sigma_f)
    tail = np.exp(-t)
    beyond, log_term = tail / (1 + tail), np.log1p(tail)
    # The integrals of 1, z and z^2 over the standard logistic density above |t|, then reflected where x < 0.
    first = t * beyond + log_term
    second = t * t * beyond + 2 * t * log_term - 2 * spence(1 + tail)
    evicts, second = np.where(x < 0, 1 - beyond, beyond), np.where(x < 0, LOGISTIC_VARIANCE - second, second)

    stay = np.vdot(h, 1 - lam * evicts)
    m_1 = -lam * np.vdot(h, first) / stay
    m_2 = np.vdot(h, LOGISTIC_VARIANCE - lam * second) / stay
    return float(p.f_bar + p.sigma_f * m_1), float(p.sigma_f**2 * (m_2 - m_1**2))
