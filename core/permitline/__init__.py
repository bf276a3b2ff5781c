"""Protocol, plant files, interlock model and timing: no HDL and no EPICS."""
