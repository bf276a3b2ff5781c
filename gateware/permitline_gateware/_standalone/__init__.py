"""The node and its parts as Verilog files for other designs."""
