"""The Ethernet MAC (IEEE 802.3 clauses 3 and 4), a byte a clock."""
