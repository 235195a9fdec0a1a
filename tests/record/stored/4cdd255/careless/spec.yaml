name: wide
model: code/lin.py:moments
workdir: code
parameters:
  a:
    bounds: [0.0, 100000.0]
  b:
    bounds: [0.0, 100000.0]
targets: targets.csv
search: {method: auto, width: 16}
seed: 1
