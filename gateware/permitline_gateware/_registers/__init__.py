"""The AXI4-Lite registers, built from `permitline._fabric.registers`."""
