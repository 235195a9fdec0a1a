# The employment model with a single type of worker, for the comparison in the paper's Figure 2
name: employment_one_type
model: ../../models/employment
parameters:
  p_keep_high: [0.05, 0.999]
  p_find_high: [0.01, 0.95]
  share_low: 0
targets: targets.csv
weighting: relative
inference: {enabled: false}
labels:
  - The paper prints no estimates for its one-type process. These come from the loss used for two types.
