# The downturn recalibrated without lender rationing, which cannot match the fall in sales (Table 16)
name: foreclosures_no_rationing
model: ../../models/foreclosures
labels:
  - >-
    The downturn is a replication conditional on a stand-in for the proprietary 2006 loan-to-value distribution, and
    that stand-in was partly fitted to the paper's own output.
  - Unless `unemployment` is given, the unemployment series is a stand-in interpolated from 13 BLS figures.
after: steady_state.yaml
options: {variant: no_rationing}
parameters:
  valuation_fraction: [0.60, 0.90]
  liquidity_scale: [0.10, 0.60]
  renter_space: 0.65    # as in steady_state.yaml
targets:
  log_price_decline: -0.388
  total_foreclosures: 0.0834
weighting: relative
