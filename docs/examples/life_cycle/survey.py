"""Writes survey.csv: 6,000 synthetic households, drawn from the model at known parameters. It stands in for data."""

import numpy as np
import pandas as pd
from model import AGES, ASSETS, solve

TRUTH = {"beta": 0.96, "bequest": 8.0, "rho": 0.95, "sigma": 0.13, "growth": 0.45}

mass, _, earnings, _ = solve(TRUTH | {"gamma": 2.0, "frisch": 0.4, "r": 0.03, "tax": 0.25})
drawn = np.random.default_rng(0).choice(mass.size, 6000, p=mass.ravel() / mass.sum())
age, state, wealth = np.unravel_index(drawn, mass.shape)
survey = pd.DataFrame({"age": AGES[age], "earnings": earnings[age, state], "wealth": ASSETS[wealth]})
survey.round(4).to_csv("survey.csv", index=False)
