# Homelessness in San Francisco (Mansur, Quigley, Raphael and Smolensky): three elasticities from 16 published results
name: homelessness
model: ../../models/homelessness
labels:
  - "San Francisco: a replication conditional on one inferred number (the land supply elasticity), on stand-in asset values, and on two calibration rules that the paper does not print and that were chosen because they match."
  - "The paper estimates nothing. This estimation is ours, its targets are the paper's own output, and its weights are a choice, not standard errors."
parameters:
  demand_elasticity: [-1.2, -0.3]
  supply_elasticity: [0.1, 1.5]
  land_supply_elasticity: {bounds: [0.01, 0.6], scale: log}
targets: targets.csv
weighting: identity    # times the table's weights: a miss of $5 in a rent, 20 households or 0.1 points costs 1
