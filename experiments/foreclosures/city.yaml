# One invented city in the paper's national downturn (Section 3.5): put in your own boom, unemployment and loans
name: foreclosures_city
model: ../../models/foreclosures:city_moments
labels:
  - >-
    The downturn is a replication conditional on a stand-in for the proprietary 2006 loan-to-value distribution, and
    that stand-in was partly fitted to the paper's own output.
  - Unless `unemployment` is given, the unemployment series is a stand-in interpolated from 13 BLS figures.
  - The city is invented. There are no city data to check it against.
options:
  city_ltv_shares: [0.62, 0.09, 0.10, 0.08, 0.058, 0.034, 0.018]
parameters:                  # the nation's take their published values
  boom: 0.5                  # log price gain, 2003 to 2006
  unemployment_ratio: 1.2    # peak long-term unemployment over the nation's
  completion_cap: 1
counterfactuals:
  cap: {parameters: {completion_cap: 0.5}}
sweep:
  parameters:
    boom: {values: [0.1, 0.3, 0.6]}
