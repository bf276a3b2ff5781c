"""Save and restore. docs/snapshots.md describes it.

`files` reads and writes snapshots, `compare` tells two apart, `taking` makes one from the machine
and `restore` puts one back. Only `machine` speaks EPICS.
"""
