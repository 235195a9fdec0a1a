name: aiyagari
labels: [The targets are made up.]
model: model.py:moments
parameters:
  beta: [0.93, 0.97]
  risk: [0.2, 0.7]
  r: [0.005, 0.1]
  tax: 0.2
equilibrium: {r: excess_assets}
targets:
  k_y: {value: 3.0, se: 0.05}
  consumption_cv: {value: 0.25, se: 0.01}
  wealth_cv: {value: 0.75, se: 0.05}
counterfactuals:
  higher_tax: {parameters: {tax: 0.4}}
