"""The files that a run writes, all of them as it goes."""
