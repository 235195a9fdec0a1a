name: aiyagari_inner_loop
labels: [The targets are made up.]
model: model.py:with_inner_loop
parameters:
  beta: [0.93, 0.97]
  risk: [0.2, 0.7]
  tax: 0.2
targets:
  k_y: {value: 3.0, se: 0.05}
  consumption_cv: {value: 0.25, se: 0.01}
  wealth_cv: {value: 0.75, se: 0.05}
counterfactuals:
  higher_tax: {parameters: {tax: 0.4}}
