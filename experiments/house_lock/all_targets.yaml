# All ten targets, with turnover and a floor on job finding, which are both ours
model: ../../models/house_lock
labels:
  - >-
    A re-implementation, not a replication. The printed equations at the printed parameters miss most printed
    moments, and the bust lowers unemployment where the paper has it rise.
  - >-
    These estimates are fitted here, and are not the authors'. Turnover and the floor on job finding are our
    additions. The leverage gap rests on debts that nobody holds, and changes with the grid.
options: {grid: [32, 25, 1]}   # coarse assets with fine tastes: it is the taste nodes that move the moments
parameters:                    # the starts are from an earlier search, in which the floor was free too
  turnover: {bounds: [0.002, 0.007], start: 0.0037}
  home_production: {bounds: [0.3, 0.58], start: 0.468}
  vacancy_cost: {bounds: [0.1, 4], start: 1.25, scale: log}
  labor_match_curvature: {bounds: [1, 6], start: 3.13}
  realtor_cost: {bounds: [0.05, 2], start: 1.15, scale: log}
  housing_match_curvature: {bounds: [0.3, 2], start: 1.0, scale: log}
  pref_persistence: {bounds: [0.995, 0.9998], start: 0.99934}
  pref_sd: {bounds: [0.005, 0.15], start: 0.0412, scale: log}
  construction_cost: {bounds: [43, 54], start: 47.7}
  max_ltv: {bounds: [0.55, 0.75], start: 0.644}
  min_job_finding: 0.075
  beta: 0.993                  # chosen
targets: ten_targets.csv
weighting: relative
search: {method: least_squares, width: 2, max_evaluations: 300}
inference: false
