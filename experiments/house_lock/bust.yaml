# The housing bust of Section 4, with and without the fall in prices, at the fit to all ten targets
model: ../../models/house_lock:bust
labels:
  - >-
    A re-implementation, not a replication. The printed equations at the printed parameters miss most printed
    moments, and the bust lowers unemployment where the paper has it rise.
  - Every preset but `published` is fitted here, and is not the authors'. None is a finding about the recession.
options:
  preset: all_targets        # or published, refit, with_turnover
  grid: default
  z_nodes: [2, 2, 1]         # productivity before, then in A and in B
parameters:
  price_fall_a: 0.196
  price_fall_b: 0.468
counterfactuals:             # each takes away the pull of B's cheap housing, and so leaves the lock
  rents_held: {options: {hold_rents: true}}
  equal_falls: {parameters: {price_fall_a: 0.33, price_fall_b: 0.33}}
