# Rental search with eviction (Corbae, Glover and Nattinger): the estimation of Table 8, after `employment`
name: evictions
model: ../../models/evictions
labels:
  - >-
    The paper's estimation does not replicate. Three of its model moments (spillover, eviction_rate and
    supply_elasticity) cannot be recovered at its parameters, and re-estimating moves far from its Table 8.
after: ../employment/spec.yaml   # gives the two types' job flows, shares and wages
parameters:
  eta: [0, 0.3]          # neighbourhood externality
  nu: [0.5, 4]           # curvature of matching
  kappa: [0.02, 1]       # cost of a vacancy
  c0: [3, 40]            # cost of quality
  f_bar: [0.1, 0.6]      # mean operating cost
  sigma_f: [0.1, 0.8]    # its logistic scale
  eviction_allowed: 0.5
  rent_support: 0
targets: targets.csv     # Table 8
weighting: identity      # as in Appendix E
inference: {fixed_parameters: false}   # those above are policies, not estimates
counterfactuals:         # a policy may shut the low type out, which is a finding and not a failure
  ban: {parameters: {eviction_allowed: 0}, options: {allow_exclusion: true}}
  free_eviction: {parameters: {eviction_allowed: 1}, options: {allow_exclusion: true}}
  rent_support: {parameters: {rent_support: 0.36}, options: {allow_exclusion: true}}
sweep:
  weighting: [relative]
  targets:
    spillover: {values: [0.25]}
    vacancy_rate: {scale: [0.9, 1.1]}
