# Homelessness under each policy when an elasticity or the interest rate moves by 10% (Table C.1; use `smm sweep`)
name: homelessness_sensitivity
model: ../../models/homelessness:under_policy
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
counterfactuals:
  voucher: {options: {policy: voucher}}
  general: {options: {policy: general}}
  targeted: {options: {policy: targeted}}
sweep:
  cases:
    demand_low: {parameters: {demand_elasticity: -0.603}}
    demand_high: {parameters: {demand_elasticity: -0.737}}
    supply_low: {parameters: {supply_elasticity: 0.45, land_supply_elasticity: 0.045}}
    supply_high: {parameters: {supply_elasticity: 0.55, land_supply_elasticity: 0.055}}
    interest_low: {parameters: {interest_rate: 0.072}}
    interest_high: {parameters: {interest_rate: 0.088}}
