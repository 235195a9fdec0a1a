# The invented city from a survey of 50,000 households: estimates and policies, with standard errors
name: amenities_sampled
model: ../../models/amenities
labels:
  - "A demonstration on an invented city: none of these numbers describes Amsterdam, and any targets are the model's own output."
parameters:
  rent_coef: [-2, -0.3]
  leisure_taste: [0, 0.08]
  family_taste: [0, 0.08]
  move_fixed: [-7, -3]
  move_distance: [-0.2, 0]
  move_outside: [-6, -2]
  tenure_bonus: [0, 0.4]
  landlord_slope: [0.5, 2.5]
  str_tax: 0
# Both files are written by write_survey in sampling.py, with seed 0. Three moments have no sampling error, so the
# covariance cannot be inverted for weights.
targets: sample_targets.csv
covariance: sample_covariance.csv
weighting: identity    # times the table's weights
counterfactuals:
  tax_10: {parameters: {str_tax: 0.1}}
  tax_30: {parameters: {str_tax: 0.3}}
  tax_30_fixed_amenities: {parameters: {str_tax: 0.3}, options: {endogenous: false}}
  ban: {options: {str_allowed: false}}
