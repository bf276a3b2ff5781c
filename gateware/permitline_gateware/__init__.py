"""The node's gateware, in Amaranth."""
