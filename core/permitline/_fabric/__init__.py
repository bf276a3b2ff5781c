"""What the gateware and its driver agree on: registers, memory layouts and rule tables."""
