"""The node application as a service: its kept state, status, logs and signals."""
