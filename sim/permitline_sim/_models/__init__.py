"""What is behind `cocotb_models`. Nothing here knows a port name, a clock or a simulator."""
