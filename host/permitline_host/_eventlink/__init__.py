"""The virtual event link. docs/eventlink.md describes it.

`lists` reads what is to be played, `link` says what comes next, and `player` waits for it.
Importing `records` loads EPICS, which reads its environment once: call `ports.prepare` first.
"""
