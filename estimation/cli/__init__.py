"""The smm command."""
