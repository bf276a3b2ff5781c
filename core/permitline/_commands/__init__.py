"""The commands that need nothing but this package."""
