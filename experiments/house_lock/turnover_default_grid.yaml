# The nine-target estimate, refined on the default grid
model: ../../models/house_lock
after: turnover.yaml         # a parameter that is freed again starts at that stage's estimate; its labels carry over
options: {grid: default}
parameters:
  turnover: [0.002, 0.007]
  home_production: [0.3, 0.58]
  vacancy_cost: {bounds: [0.1, 2.5], scale: log}
  labor_match_curvature: [1, 6]
  realtor_cost: {bounds: [0.03, 0.6], scale: log}
  pref_persistence: [0.995, 0.9998]
  pref_sd: {bounds: [0.001, 0.04], scale: log}
  construction_cost: [43, 51]
  max_ltv: [0.6, 0.75]
  beta: 0.993                # chosen
  z_sd: 0.00199              # Table I's 0.01, read as the unconditional standard deviation
targets: nine_targets.csv
weighting: relative
search: {method: least_squares, width: 2, max_evaluations: 120}
inference: false
