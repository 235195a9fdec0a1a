"""From survey.csv to targets.csv and covariance.csv: three profiles, by age in groups of five years."""

import numpy as np
import pandas as pd

import estimation

LABELS = {"wealth": "Mean wealth", "earnings": "Mean log earnings", "dispersion": "Var. of log earnings"}


def profiles(survey):
    """One value for each household and moment, with NaN outside the moment's age group."""
    group, logs = survey.age // 5 * 5, np.log(survey.earnings.where(survey.earnings > 0))
    squares = (logs - logs.groupby(group).transform("mean")) ** 2
    values = {"wealth": survey.wealth, "earnings": logs, "dispersion": squares}
    last = {"wealth": 80, "earnings": 60, "dispersion": 60}
    return {(name, age): values[name].where(group == age) for name in values for age in range(25, last[name] + 1, 5)}


targets, covariance = estimation.moments_from_data(pd.read_csv("survey.csv"), profiles)
table = targets.to_frame("value")
for name in table.index:
    family, age = name.removesuffix("]").split("[")
    table.loc[name, "label"] = f"{LABELS[family]} at age {age}"
    table.loc[name, "group"] = "Saving" if family == "wealth" else "Earnings"
table.to_csv("targets.csv")
covariance.to_csv("covariance.csv")
