"""A run as a replication package: its files, what they must not give away, its environment and its README."""
