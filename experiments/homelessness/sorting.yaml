# Homelessness in the other three cities: fit each stand-in table to the city's first entry of Table 3
name: homelessness_sorting
model: ../../models/homelessness
labels:
  - "Los Angeles, San Diego and Sacramento: replications conditional on a stand-in for their unpublished income-by-quality tables, with one fitted number each."
options: {city: los_angeles}
parameters:
  sorting_exponent: [0.05, 2]
targets:
  poor_income_drop_pct: 17.9
sweep:
  cases:
    san_diego: {options: {city: san_diego}, targets: {poor_income_drop_pct: 24.9}}
    sacramento: {options: {city: sacramento}, targets: {poor_income_drop_pct: 29.1}}
