"""Oscilloscopes: their exports, their remote control, and the edges in what they record."""
