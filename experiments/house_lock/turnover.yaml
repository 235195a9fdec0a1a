# With turnover of households, which is ours: nine targets, ownership among them, on the coarse grid
model: ../../models/house_lock
labels:
  - >-
    A re-implementation, not a replication. The printed equations at the printed parameters miss most printed
    moments, and the bust lowers unemployment where the paper has it rise.
  - >-
    These estimates are fitted here, and are not the authors'. Turnover is our addition, and z_sd is a reading of
    Table I that was chosen because it fits. Time to sell and the volatility change with the grid.
options: {grid: coarse}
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
targets: nine_targets.csv    # without the leverage gap, which does not exist here
weighting: relative
search: {starts: 3, width: 2, max_evaluations: 900}
