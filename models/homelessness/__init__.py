"""Filtering of rental housing, with an option to go unhoused.

Mansur, Quigley, Raphael and Smolensky (2002), "Examining policies to reduce homelessness using a general equilibrium
model of the housing market", Journal of Urban Economics 52. Stationary, annual, in dollars.

San Francisco replicates the paper given one inferred number (the land supply elasticity) and two calibration rules
that the paper does not print. The other three cities also rest on a stand-in for their income-by-quality tables.

    cities.py        the data: Tables 1 and 2, and the stand-in
    city_table.py    a user's own city, from a file
    calibration.py   parameters, and the closed form from elasticities to α and φ
    equilibrium.py   households, landlords and market clearing: (A.2) to (A.8)
    outcomes.py      income shocks, policies and welfare: Tables 3 to 5
"""

from .outcomes import moments, under_policy

__all__ = ["moments", "under_policy"]
