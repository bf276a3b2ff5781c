"""The EPICS IOC. docs/ioc.md describes it.

Importing `server` or `records` loads EPICS, which reads its environment once: prepare that
first. A process can start only one IOC.
"""
