"""The top level: all that lies between the node and the pins of a 7-series board."""
