name: decay
labels: [The targets are made up.]
model: code/model.py:moments
workdir: code
parameters:
  level:
    bounds: [0.5, 5.0]
  rate:
    bounds: [0.05, 1.0]
    start: 0.88
    scale: log
targets: targets.csv
search: {method: least_squares, width: 4}
seed: 0
counterfactuals:
  slow:
    parameters: {rate: 0.1}
