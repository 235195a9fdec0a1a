# Location choice (Almagro and Domínguez-Iino): search for the GMM estimate in one simulated panel
name: amenities_gmm
model: ../../models/amenities:gmm_moments
labels:
  - "Simulated data, from the Monte Carlo design of the paper's appendix. None of these numbers describes Amsterdam."
options: {fe: two_way, xi: endogenous, households: 50000, ccp: logit}
parameters:
  rent_coef: [-0.5, 0.5]
  amenity_coef_1: [-0.2, 0.4]
  amenity_coef_2: [-0.2, 0.4]
  move_fixed: [-0.5, 0.5]
  move_distance: [-0.01, 0.005]
  move_outside: [-1.5, 0.5]
  tenure_bonus: [-0.5, 0.7]
targets:    # As many moments as parameters, so the weights, about 1/|A_ii|, only even out the scales.
  gmm_rent_coef: {value: 0, weight: 130}
  gmm_amenity_coef_1: {value: 0, weight: 5}
  gmm_amenity_coef_2: {value: 0, weight: 5}
  gmm_move_fixed: {value: 0, weight: 14}
  gmm_move_distance: {value: 0, weight: 0.00017}
  gmm_move_outside: {value: 0, weight: 6.5}
  gmm_tenure_bonus: {value: 0, weight: 23}
weighting: identity
