"""Runs, sweeps and replications: they wire the other packages together."""
