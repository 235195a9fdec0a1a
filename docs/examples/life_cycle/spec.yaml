name: life_cycle
labels: [The survey is synthetic.]
model: model.py:moments
outputs: model.py:outputs
data: [survey.csv, targets.py]
parameters:
  beta:    {bounds: [0.9, 1], label: Discount factor, latex: '\beta', group: Preferences}
  bequest: {bounds: [0.5, 40], label: Bequest motive, latex: '\phi', group: Preferences}
  gamma:   {value: 2, label: Risk aversion, latex: '\gamma', group: Preferences}
  frisch:  {value: 0.4, se: 0.02, label: Frisch elasticity, latex: '\varepsilon', group: Preferences}
  rho:     {bounds: [0.7, 0.99], label: Persistence, latex: '\rho_\eta', group: Wages}
  sigma:   {bounds: [0.05, 0.25], label: Size of shocks, latex: '\sigma_\eta', group: Wages}
  growth:  {bounds: [0, 1], label: Growth to age 50, latex: g, group: Wages}
  r:       {value: 0.03, label: Interest rate, latex: r, group: Prices and policy}
  tax:     {value: 0.25, label: Tax rate, latex: '\tau', group: Prices and policy}
targets: targets.csv
covariance: covariance.csv
search: least_squares
counterfactuals:
  taxes: {parameters: {tax: {values: [0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4]}}}
  best:  {maximize: Welfare, over: {tax: [0.1, 0.4]}}
