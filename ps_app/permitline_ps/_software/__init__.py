"""The fabric in software. Only `port` and `console` do any I/O."""
