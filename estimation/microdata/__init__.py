"""Targets and their covariance from a data set."""
