"""The commands of the host package."""
