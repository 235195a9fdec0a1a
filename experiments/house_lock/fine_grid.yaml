# All ten targets on the fine grid: for a cluster, with slurm.yaml
model: ../../models/house_lock
after: all_targets.yaml      # a parameter that is freed again starts at that stage's estimate; its labels carry over
options: {grid: fine}
evaluation: {cpus: 4, timeout: 600}   # four threads share each solve
parameters:
  turnover: [0.002, 0.007]
  home_production: [0.3, 0.58]
  vacancy_cost: {bounds: [0.1, 4], scale: log}
  labor_match_curvature: [1, 6]
  realtor_cost: {bounds: [0.05, 2], scale: log}
  housing_match_curvature: {bounds: [0.3, 2], scale: log}
  pref_persistence: [0.995, 0.9998]
  pref_sd: {bounds: [0.005, 0.15], scale: log}
  construction_cost: [43, 54]
  max_ltv: [0.55, 0.75]
  min_job_finding: 0.075
  beta: 0.993
targets: ten_targets.csv
weighting: relative
search: {max_evaluations: 5000}
