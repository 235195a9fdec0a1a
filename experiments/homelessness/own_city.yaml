# Homelessness in your own city: vouchers against landlord subsidies of equal cost, from the table in own_city.csv
name: homelessness_own_city
model: ../../models/homelessness
labels:
  - "The elasticities are those used for California in 1990 (that of land is inferred), asset values are a stand-in, and two calibration rules were chosen to match the paper's tables."
  - "If the city's table has no households by income and quality, San Francisco's pattern stands in for them."
data: own_city.csv
options:
  city: own_city.csv    # holds San Francisco's figures until you replace them
  baseline: exact       # the city without a policy has the table's own rents and homeless count
parameters:
  demand_elasticity: -0.67
  supply_elasticity: 0.5
  land_supply_elasticity: 0.05
  interest_rate: 0.08
