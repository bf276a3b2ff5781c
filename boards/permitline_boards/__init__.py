"""Fitting the gateware to FPGAs."""
