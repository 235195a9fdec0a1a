"""A spec as it is written: its keys, its YAML and the checks of both."""
