# Homelessness in your own city: vouchers against landlord subsidies of equal cost, from the table in own_city.csv
name: homelessness_own_city
model: ../../models/homelessness:under_policy
labels:
  - "The elasticities are those used for California in 1990 (that of land is inferred), asset values are a stand-in, and two calibration rules were chosen to match the paper's tables."
  - "If the city's table has no households by income and quality, San Francisco's pattern stands in for them."
options:
  city: own_city.csv    # holds San Francisco's figures until you replace them
  baseline: exact       # the city without a policy has the table's own rents and homeless count
parameters:
  demand_elasticity: -0.67
  supply_elasticity: 0.5
  land_supply_elasticity: 0.05
  interest_rate: 0.08
counterfactuals:
  voucher: {options: {policy: voucher}}      # the lowest rent less 30% of income, to the poorest fifth
  general: {options: {policy: general}}      # the same budget, to the landlords of all dwellings
  targeted: {options: {policy: targeted}}    # the same budget, to those of the lowest quality
