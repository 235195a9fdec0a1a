# Amenities and short-term rentals in an invented city (after Almagro and Domínguez-Iino): recover eight parameters
name: amenities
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
targets: targets.csv    # exact moments at the model's default parameters
weighting: identity     # times the table's weights, which are a choice and not standard errors
counterfactuals:
  tax_10: {parameters: {str_tax: 0.1}}
  tax_30: {parameters: {str_tax: 0.3}}
  tax_30_fixed_amenities: {parameters: {str_tax: 0.3}, options: {endogenous: false}}
  ban: {options: {str_allowed: false}}
