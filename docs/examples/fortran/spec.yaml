name: solow
model: {command: [./solow]}
parameters:
  alpha: [0.1, 0.6]
  saving: [0.05, 0.5]
  delta: 0.06
targets: {capital_output: 3.0, return: 0.05}
evaluation: {timeout: 60}
