"""The commands that build for boards and install on them."""
