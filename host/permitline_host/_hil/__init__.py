"""Bench tests: a plant, an oscilloscope and a capture, judged against the plan."""
