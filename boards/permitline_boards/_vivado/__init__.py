"""The Vivado project of a board, and running Vivado on it."""
