"""The network twin, and what is measured on it."""
