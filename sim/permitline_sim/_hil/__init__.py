"""The twin as a bench: its pins behind a simulated oscilloscope that speaks SCPI."""
