# The employment model under efficient two-step weights, which the paper does not use
name: employment_efficient
model: ../../models/employment
options: {sample_size: 10000}
parameters:                # the bounds on the keep rates stop the two types from swapping names
  p_keep_low: [0.05, 0.85]
  p_find_low: [0.01, 0.60]
  p_keep_high: [0.85, 0.999]
  p_find_high: [0.05, 0.95]
  wage_ratio: [1, 5]
  share_low: [0.02, 0.60]
targets: targets.csv       # Table 2 of the paper: low-income renters in the Current Population Survey
covariance: ../../models/employment:covariance
weighting: two_step
inference: {first_step: relative}
labels:
  - This is not the paper's estimator. The data reject the model, so other weights give quite other estimates.
  - >-
    The paper reports no sample size, standard errors or J test. Those shown rest on an assumed sample size
    (options.sample_size) and on the covariance that the model itself implies.
