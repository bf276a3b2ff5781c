"""The commands that run on a node."""
