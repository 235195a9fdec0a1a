# The downturn's calibration and its decomposition (Tables 4 and 5); as a sweep, their robustness (Table 14)
name: foreclosures_downturn
model: ../../models/foreclosures
labels:
  - >-
    The downturn is a replication conditional on a stand-in for the proprietary 2006 loan-to-value distribution, and
    that stand-in was partly fitted to the paper's own output.
  - Unless `unemployment` is given, the unemployment series is a stand-in interpolated from 13 BLS figures.
after: steady_state.yaml
options:
  ltv_shares: fitted_stand_in
  variant: full
parameters:
  valuation_fraction: [0.65, 0.85]
  equity_freeze_weeks: [130, 260]
  private_equity_share: [0.30, 0.55]
  liquidity_scale: [0.15, 0.45]
  reapply_rate: 0.125
  flag_exit_rate: 0.007692307692   # 1/130
  renter_space: 0.65               # as in steady_state.yaml: a sweep changes both
  retention: 0.1                   # as the paper prints it; its eqs. 19-20 imply 1
targets: targets.csv
weighting: relative
counterfactuals:
  no_default: {options: {variant: no_default}}
  flag_only: {options: {variant: flag_only}}
  no_rationing: {options: {variant: no_rationing}}
sweep:
  cases:                           # each redoes both calibrations, then the decomposition
    discount_10: {targets: {reo_discount: 0.10}}
    reapply_12_weeks: {parameters: {reapply_rate: 0.083333333333}}
    flag_2_years: {parameters: {flag_exit_rate: 0.009615384615}}
    flag_3_years: {parameters: {flag_exit_rate: 0.006410256410}}
    renter_space_70: {parameters: {renter_space: 0.70}}
    unfitted_ltv: {options: {ltv_shares: city_mean_stand_in}}    # not in the paper
