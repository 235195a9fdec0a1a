# The eight-target estimate, refined on the default grid
model: ../../models/house_lock
after: spec.yaml             # a parameter that is freed again starts at that stage's estimate; its labels carry over
options: {grid: default}
parameters:
  home_production: [0.35, 0.52]
  vacancy_cost: [0.1, 1.2]
  labor_match_curvature: [1.5, 6]
  realtor_cost: [0.1, 0.8]
  pref_persistence: [0.990, 0.998]
  pref_sd: [0.015, 0.1]
  construction_cost: [46, 50]
  max_ltv: [0.62, 0.75]
  beta: 0.993
targets: eight_targets.csv
weighting: relative
search: {method: least_squares, width: 2, max_evaluations: 120}
inference: false
