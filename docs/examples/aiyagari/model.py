"""A small Aiyagari (1994) economy with a tax on interest, which is handed back in equal shares."""

import numba
import numpy as np
from scipy.optimize import brentq

ALPHA, DELTA, RISK_AVERSION = 0.36, 0.08, 2.0
ASSETS = 80 * np.linspace(0, 1, 100) ** 3
STAY = 0.9  # the chance of keeping one's productivity, which is low or high
MOVES = np.array([[STAY, 1 - STAY], [1 - STAY, STAY]])


@numba.njit
def saving_rule(beta, gross_return, income):
    """Next year's assets, by the endogenous grid method."""
    cash = gross_return * ASSETS + income.reshape(2, 1)
    saved = np.zeros_like(cash)
    for _ in range(5000):
        before = saved.copy()
        marginal_utility = (cash - before) ** -RISK_AVERSION
        for z in range(2):
            expected = MOVES[z, 0] * marginal_utility[0] + MOVES[z, 1] * marginal_utility[1]
            consumption = (beta * gross_return * expected) ** (-1 / RISK_AVERSION)
            saved[z] = np.interp(cash[z], consumption + ASSETS, ASSETS)
        if np.abs(saved - before).max() < 1e-12:
            break
    return saved, cash - saved


@numba.njit
def transitions(saved):
    """From each state to each other. Savings between two grid points are split between them."""
    size = len(ASSETS)
    chances = np.zeros((2, size, 2, size))
    for z in range(2):
        for i in range(size):
            below = min(np.searchsorted(ASSETS, saved[z, i], side="right") - 1, size - 2)
            share = (saved[z, i] - ASSETS[below]) / (ASSETS[below + 1] - ASSETS[below])
            chances[z, i, :, below] = (1 - share) * MOVES[z]
            chances[z, i, :, below + 1] = share * MOVES[z]
    return chances.reshape(2 * size, 2 * size)


def moments(params):
    """One solution of the households' problem, at the interest rate `r`."""
    r, tax = params["r"], params["tax"]
    capital = (ALPHA / (r + DELTA)) ** (1 / (1 - ALPHA))
    output = capital**ALPHA
    income = (1 - ALPHA) * output * (1 + params["risk"] * np.array([-1, 1])) + tax * r * capital
    saved, consumption = saving_rule(params["beta"], 1 + (1 - tax) * r, income)

    balance = transitions(saved).T - np.eye(saved.size)
    balance[-1] = 1  # one equation follows from the others, and gives way to: the shares sum to one
    mass = np.linalg.solve(balance, np.eye(saved.size)[-1]).reshape(saved.shape)

    def spread(x):
        return np.sqrt(np.sum(mass * x**2) / np.sum(mass * x) ** 2 - 1)

    return {
        "k_y": capital / output,
        "consumption_cv": spread(consumption),
        "wealth_cv": spread(ASSETS),
        "output": output,
        "excess_assets": np.log(np.sum(mass * ASSETS) / capital),
    }


def with_inner_loop(params):
    """The same economy, with the market cleared inside the model. This is what `equilibrium` saves."""
    solved = {}

    def excess(r):
        solved[r] = moments({**params, "r": r})
        return solved[r]["excess_assets"]

    r = brentq(excess, 0.005, 0.1, xtol=1e-12)
    return {**solved[r], "r": r, "household_solves": len(solved)}
