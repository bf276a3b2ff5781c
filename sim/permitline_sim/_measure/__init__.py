"""Figures taken from the pins of a running twin."""
