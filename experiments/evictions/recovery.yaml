# Recover Table 8 from the model's own moments, which also gives the sensitivity matrix at that point (Table 20)
name: evictions_recovery
model: ../../models/evictions
labels:
  - >-
    The targets are synthetic: they are this model's moments at the paper's parameters. The paper's estimation, on its
    data, does not replicate.
parameters:
  eta: [0, 0.3]
  nu: [0.5, 4]
  kappa: [0.02, 1]
  c0: [3, 40]
  f_bar: [0.1, 0.6]
  sigma_f: [0.1, 0.8]
targets:
  spillover: 0.2213764762
  vacancy_rate: 5.9222389680
  eviction_rate: 0.5270318062
  rent_burden_high: 0.3710788785
  cost_mean: 0.3903509283
  cost_variance: 0.3586711475
  rent_quality_slope: 0.3219128418
  supply_elasticity: 0.4235967659
weighting: identity
