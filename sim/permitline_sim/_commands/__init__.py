"""The commands `sim` and `bench`."""
