# The employment estimation again, with moments from a simulated panel of 100,000 people
name: employment_simulated
model: ../../models/employment
options: {n_people: 100000, sample_size: 10000}
simulation_ratio: 10       # n_people / sample_size: change it with them
parameters:                # the bounds on the keep rates stop the two types from swapping names
  p_keep_low: [0.05, 0.85]
  p_find_low: [0.01, 0.60]
  p_keep_high: [0.85, 0.999]
  p_find_high: [0.05, 0.95]
  wage_ratio: [1, 5]
  share_low: [0.02, 0.60]
targets: targets.csv       # Table 2 of the paper: low-income renters in the Current Population Survey
covariance: ../../models/employment:covariance
weighting: relative
labels:
  - >-
    The paper reports no sample size, standard errors or J test. Those shown rest on an assumed sample size
    (options.sample_size) and on the covariance that the model itself implies.
