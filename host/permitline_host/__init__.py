"""What runs in the control room: the capture analyser, and the parts that reports share."""
