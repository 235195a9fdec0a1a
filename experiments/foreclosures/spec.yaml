# Foreclosures in a housing bust (Guren and McQuade): both calibrations, then every policy (Tables 4, 8, 9 and 25)
name: foreclosures
model: ../../models/foreclosures
labels:
  - >-
    The downturn is a replication conditional on a stand-in for the proprietary 2006 loan-to-value distribution, and
    that stand-in was partly fitted to the paper's own output.
  - Unless `unemployment` is given, the unemployment series is a stand-in interpolated from 13 BLS figures.
after: steady_state.yaml
options:
  ltv_shares: fitted_stand_in    # or your own seven shares: up to 50, 50-60, ..., 90-100 and over 100 percent
  # unemployment: my_series.csv  # a column `excess_rate`, in fractions, with a row for each month
parameters:
  valuation_fraction: [0.65, 0.85]
  equity_freeze_weeks: [130, 260]
  private_equity_share: [0.30, 0.55]
  liquidity_scale: [0.15, 0.45]
  renter_space: 0.65             # as in steady_state.yaml
  bailout_share: 0.25
  payment_relief: 0
  principal_reduction: 0         # thousands of dollars
  facility_release_rate: 0       # no facility
  completion_cap: 1              # as a share of the peak without a cap
  cure_rate: 0
targets: targets.csv
weighting: relative
inference: {fixed_parameters: false}   # those above are policies, not estimates
counterfactuals:
  bailout_30: {parameters: {bailout_share: 0.3}}
  bailout_40: {parameters: {bailout_share: 0.4}}
  bailout_50: {parameters: {bailout_share: 0.5}}
  principal_5: {parameters: {principal_reduction: 5}}
  principal_10: {parameters: {principal_reduction: 10}}
  facility: {parameters: {facility_release_rate: 0.019230769}}    # a year off the market, on average
  relief_10: {parameters: {payment_relief: 0.1}}
  relief_20: {parameters: {payment_relief: 0.2}}
  relief_40: {parameters: {payment_relief: 0.4}}
  cap: {parameters: {completion_cap: 0.5}}
  cap_cure_3_years: {parameters: {completion_cap: 0.5, cure_rate: 0.006410256}}
  cap_cure_2_years: {parameters: {completion_cap: 0.5, cure_rate: 0.009615385}}
  cap_cure_1_year: {parameters: {completion_cap: 0.5, cure_rate: 0.019230769}}
