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
sweep:
  targets:
    path[0]:
      scale: [0.9, 1.1]
    path[1]:
      scale: [0.9, 1.1]
    path[2]:
      scale: [0.9, 1.1]
