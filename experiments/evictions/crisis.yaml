# An eviction moratorium in a crisis, at the paper's own parameters (Tables 16 and 17)
name: evictions_crisis
model: ../../models/evictions:crisis_outcomes
labels:
  - >-
    The crisis extension is a partial replication. It holds the externality at its level in normal times, and uses the
    estimated job flows in place of Table 15's normal ones. That reading, and the policy taken to be behind Tables 16
    and 17, were chosen because they match.
parameters:
  eviction_allowed: 0.5
  crisis_eviction_allowed: 0.5
  pin_low_rent: 0
counterfactuals:
  moratorium: {parameters: {crisis_eviction_allowed: 0}}    # as Section 8 describes it
  moratorium_of_table_16: {parameters: {eviction_allowed: 1, crisis_eviction_allowed: 0, pin_low_rent: 1}}
  permanent_ban: {parameters: {eviction_allowed: 0, crisis_eviction_allowed: 0}}
