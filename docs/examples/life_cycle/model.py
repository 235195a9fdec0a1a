"""Households work from 25 to 64, retire until 84, save against risk in their wages, and leave a bequest.

A flat tax on earnings pays for an equal transfer to all ages. It insures households, and makes them work less.
"""

from itertools import accumulate

import numpy as np
import pandas as pd

AGES, RETIREMENT, STATES = np.arange(25, 85), 65, 5
ASSETS = 60 * np.linspace(0, 1, 80) ** 2.5


def wage_process(rho, sigma):
    """Rouwenhorst's chain for the persistent part of the log wage."""
    p, chain = (1 + rho) / 2, np.ones((1, 1))
    for n in range(2, STATES + 1):
        wider = np.zeros((n, n))
        for i, j, weight in ((0, 0, p), (0, 1, 1 - p), (1, 0, 1 - p), (1, 1, p)):
            wider[i : n - 1 + i, j : n - 1 + j] += weight * chain
        chain = wider / wider.sum(axis=1, keepdims=True)
    return np.linspace(-1, 1, STATES) * sigma * np.sqrt((STATES - 1) / (1 - rho**2)), chain


def solve(p):
    """By age, wage and wealth: how many households there are, and what they earn and consume."""
    gamma, tax, R = p["gamma"], p["tax"], 1 + p["r"]
    shocks, chain = wage_process(p["rho"], p["sigma"])
    years, works = (AGES - 25)[:, None] / 25, (AGES < RETIREMENT)[:, None]
    wage = np.exp(p["growth"] * years * (2 - years) + shocks)  # it peaks at 50
    earnings = works * wage * ((1 - tax) * wage) ** p["frisch"]
    shares = np.array(list(accumulate([chain] * (len(AGES) - 1), np.matmul, initial=chain[STATES // 2])))
    transfer = tax * (shares * earnings).sum() / len(AGES)
    income = (1 - tax) * earnings / (1 + p["frisch"]) + transfer  # net of the disutility of work

    consumption = np.empty((len(AGES), STATES, len(ASSETS)))
    marginal = np.tile(p["bequest"] * (1 + ASSETS) ** -gamma, (STATES, 1))  # of wealth carried forward
    for t in reversed(range(len(AGES))):  # by endogenous grid points
        chosen = marginal ** (-1 / gamma)
        for s in range(STATES):
            cash = R * ASSETS + income[t, s]
            consumption[t, s] = cash - np.interp(cash, chosen[s] + ASSETS, ASSETS)
        marginal = p["beta"] * R * chain @ consumption[t] ** -gamma

    mass = np.zeros((len(AGES) + 1, STATES, len(ASSETS)))
    mass[0, :, 0] = shares[0]
    for t in range(len(AGES)):  # savings between two grid points are shared between them
        place = np.interp(R * ASSETS + income[t, :, None] - consumption[t], ASSETS, np.arange(len(ASSETS)))
        below = np.minimum(place.astype(int), len(ASSETS) - 2)
        cells, up = (below + len(ASSETS) * np.arange(STATES)[:, None]).ravel(), (place - below).ravel()
        here = mass[t].ravel()
        saved = np.bincount(cells, here * (1 - up), here.size) + np.bincount(cells + 1, here * up, here.size)
        mass[t + 1] = chain.T @ saved.reshape(STATES, -1)
    return mass[:-1], mass[-1], earnings, consumption


def moments(params):
    mass, estates, earnings, consumption = solve(params)
    found = {"wealth": {}, "earnings": {}, "dispersion": {}}
    for age in range(25, 85, 5):
        group = slice(age - 25, age - 20)
        found["wealth"][age] = (mass[group] * ASSETS).sum() / 5
        if age < RETIREMENT:
            shares, logs = mass[group].sum(axis=2) / 5, np.log(earnings[group])
            found["earnings"][age] = mean = (shares * logs).sum()
            found["dispersion"][age] = (shares * (logs - mean) ** 2).sum()
    power, discount = 1 - params["gamma"], params["beta"] ** (AGES - 25)
    utility = discount @ (mass * consumption**power).sum(axis=(1, 2))
    utility += discount[-1] * params["bequest"] * (estates * (1 + ASSETS) ** power).sum()
    per_head, logs = mass / len(AGES), np.log(consumption)
    output = (per_head.sum(axis=2) * earnings).sum()
    return found | {  # these have no targets, and are what a counterfactual shows first
        "Welfare": (utility / discount.sum()) ** (1 / power),  # the sure, constant consumption that is as good
        "Output": output,
        "Transfer": params["tax"] * output,
        "Wealth": (per_head * ASSETS).sum(),
        "Estates": (estates * ASSETS).sum(),
        "Var. of log consumption": (per_head * logs**2).sum() - (per_head * logs).sum() ** 2,
    }


def outputs(params):
    mass, _, earnings, consumption = solve(params)
    means = {
        "earnings": (mass.sum(axis=2) * earnings).sum(axis=1),
        "consumption": (mass * consumption).sum(axis=(1, 2)),
        "without wealth": mass[:, :, 0].sum(axis=1),
    }
    return {"life cycle": pd.DataFrame(means, pd.Index(AGES, name="age")).iloc[::5]}
