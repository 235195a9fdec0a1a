"""Sends a run elsewhere: to Slurm, a running Ray cluster, a cloud or Kubernetes."""
