"""What is asked: the spec, parameters, constraints, targets, weighting, and users' tables."""
