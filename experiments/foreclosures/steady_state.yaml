# Housing search before the crisis (Guren and McQuade): the calibration of Table 3
name: foreclosures_steady_state
model: ../../models/foreclosures:steady_state_moments
labels:
  - The steady state is a true replication.
parameters:
  valuation_floor: [400, 900]
  valuation_rate: [0.008, 0.025]
  reo_flow: [-1.0, -0.15]
  rental_stock: [0.016, 0.027]
  renter_space: 0.65     # only estimates pass to a later stage, so its spec must repeat what is fixed here
targets:                 # Table 2
  mean_price: 300        # thousands of dollars
  reo_discount: 0.125
  seller_weeks: 26
  buyer_weeks: 29.05
weighting: relative
