"""The mathematics of what is asked: parameters, constraints, targets and weighting, built from a spec."""
