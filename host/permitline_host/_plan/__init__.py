"""Predicts a plant's timing, by closed formulas and by a discrete-event model."""
