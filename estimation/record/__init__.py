"""The run directory, its journal, and the MLflow mirror of both."""
