"""Runs cocotb on the gateware, with drivers and models of what surrounds a node."""
