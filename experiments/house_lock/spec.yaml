# Home equity and migration (Karahan and Rhee): eight of the ten targets of Table III, on the coarse grid
name: house_lock
model: ../../models/house_lock
labels:
  - >-
    A re-implementation, not a replication. The printed equations at the printed parameters miss most printed
    moments, and the bust lowers unemployment where the paper has it rise.
  - These estimates are fitted here, and are not the authors'. They change with the grid.
options: {grid: coarse}
parameters:                  # the others keep their published values
  home_production: [0.35, 0.52]
  vacancy_cost: [0.2, 1.2]
  labor_match_curvature: [1.5, 4]
  realtor_cost: [0.1, 0.8]
  pref_persistence: [0.990, 0.998]
  pref_sd: [0.015, 0.07]
  construction_cost: [46, 50]
  max_ltv: [0.62, 0.75]
  beta: 0.993                # chosen: at the paper's 0.984 nobody saves up the deposit
targets: eight_targets.csv   # without ownership and the leverage gap
weighting: relative
search: {starts: 3, width: 2, max_evaluations: 900}   # sized for two cores: an evaluation takes a fifth of a second
evaluation: {warm_start: true}   # the solvers begin at a nearby point's values and distribution
sweep:
  targets:
    gross_migration: {scale: [0.9, 1.1]}
    net_migration: {scale: [0.9, 1.1]}
