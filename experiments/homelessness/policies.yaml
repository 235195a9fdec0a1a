# Homelessness at the paper's parameters: income shocks, vouchers and landlord subsidies (Tables 3 to 5)
name: homelessness_policies
model: ../../models/homelessness
labels:
  - "San Francisco: a replication conditional on one inferred number (the land supply elasticity), on stand-in asset values, and on two calibration rules that the paper does not print and that were chosen because they match."
  - "Los Angeles, San Diego and Sacramento: replications conditional on a stand-in for their unpublished income-by-quality tables, with one fitted number each."
options: {city: san_francisco}
parameters:
  demand_elasticity: -0.67
  supply_elasticity: 0.5
  land_supply_elasticity: 0.05
  interest_rate: 0.08
  sorting_exponent: 1    # unused here. Fitted by sorting.yaml: los_angeles 0.2745, san_diego 0.5611, sacramento 0.8324
