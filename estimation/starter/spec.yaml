# What to estimate. Paths are relative to this file.
name: job_search
model: model.py:moments
options: {people: 5000}                # keywords for the model

parameters:
  offer_rate: [0.05, 1]                # estimated, between these bounds
  separation_rate: {bounds: [0.001, 0.1], scale: log}
  sigma: {bounds: [0.05, 1], start: 0.3, label: σ}    # a label is for tables and figures
  benefit: 0.4                         # fixed
  interest_rate: 0.004

targets: targets.csv                   # moment, value, and optionally se, weight, label
simulation_ratio: 10                   # the simulated sample's size over the data's; it is measured if you leave it out
labels: ["The targets are made up."]   # printed with every result; delete this line when yours are real

counterfactuals:
  higher_benefit: {parameters: {benefit: 0.6}}

sweep:                                 # for `smm sweep`
  targets: {unemployment_rate: {scale: [0.9, 1.1]}, finding_rate: {se: [-1, 1]}}
  parameters: {benefit: [0.35, 0.45]}
