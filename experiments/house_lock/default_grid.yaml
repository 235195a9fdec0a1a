# The eight targets on the default grid, from the box alone. The box is searched on the coarse grid.
model: ../../models/house_lock
labels:
  - >-
    A re-implementation, not a replication. The printed equations at the printed parameters miss most printed
    moments, and the bust lowers unemployment where the paper has it rise.
  - These estimates are fitted here, and are not the authors'. They change with the grid.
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
search: {coarse: {grid: coarse}, starts: 3, width: 2, max_evaluations: 250}   # the cap is for each grid
evaluation: {warm_start: true}
inference: false
