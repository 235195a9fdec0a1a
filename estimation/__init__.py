"""Estimation and calibration of structural economic models, from a laptop to a cluster."""

from estimation.errors import Infeasible, InputError, RunError

__all__ = ["Infeasible", "InputError", "RunError"]
