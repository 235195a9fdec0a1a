name: spells
model: code/model.py:moments
workdir: code
parameters:
  level:
    bounds: [0.5, 5.0]
  rate:
    bounds: [0.1, 2.0]
targets: targets.csv
search: {method: auto, width: 16}
seed: 0
