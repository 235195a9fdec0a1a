# Homelessness in San Francisco: landlords' five cost dispersions from the rent changes alone, with the rest held out
name: homelessness_dispersion
model: ../../models/homelessness
labels:
  - "San Francisco: a replication conditional on one inferred number (the land supply elasticity), on stand-in asset values, and on two calibration rules that the paper does not print and that were chosen because they match."
  - "The paper estimates nothing. This estimation is ours, its targets are the paper's own output, and its weights are a choice, not standard errors."
parameters:    # within a factor of e^4 of 5e-5
  phi_0: {bounds: [9.158e-7, 2.730e-3], scale: log}
  phi_1: {bounds: [9.158e-7, 2.730e-3], scale: log}
  phi_2: {bounds: [9.158e-7, 2.730e-3], scale: log}
  phi_3: {bounds: [9.158e-7, 2.730e-3], scale: log}
  phi_4: {bounds: [9.158e-7, 2.730e-3], scale: log}
targets: rent_changes.csv
weighting: identity
