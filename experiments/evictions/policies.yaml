# Eviction rules and rent support at the paper's own parameters (Tables 10, 11 and 14)
name: evictions_policies
model: ../../models/evictions:allocation
labels:
  - >-
    These are the paper's parameters, at which its equilibrium and both policies replicate. Its estimation of them
    does not.
parameters:              # the rest take their published values
  eviction_allowed: 0.5
  rent_support: 0
counterfactuals:
  best_rule: {parameters: {eviction_allowed: 0.7}}
  partial_support: {parameters: {rent_support: 0.36}}
  full_support: {parameters: {rent_support: 1}}
