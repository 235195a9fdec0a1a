"""All that reaches into numba's internals: its caches, and the fingerprints of compiled functions."""
