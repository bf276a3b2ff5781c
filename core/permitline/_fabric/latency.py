"""The gateware's latencies, in clocks. Tests hold the RTL to them; the timing plan builds on them.

A frame that enters a node waits 0 to 1 clock more than stated here, for the phase between the
port's receive clock and the node's own.
"""

RX_DDR = 2
"""From the RGMII clock edge of a byte's first nibble to the edge at which the node samples it."""
TX_DDR = 1
"""From the edge at which the node presents a byte to its first nibble at the RGMII pins."""

HUB = 7
"""RGMII pin to pin."""
CN_TURNAROUND = 17
"""From the end of a request at the RGMII pins to the start of the reply."""
MN_TURNAROUND = 17
"""From the end of a PRes at the RGMII pins to the start of the MN's next frame."""

SYNC_DELAY_EXCESS = 0
"""What SyncDelay, as the fabric sends it, has over the time at the node's pins."""
INBOX_DELAY_EXCESS = 10
"""What INBOX_HEADER's `delay` has over the time at the node's pins."""
SOC_SENT = 4
"""From the clock that SOC_TICKS names on the MN to the start of the SoC at its pins."""
SOC_RECEIVED = 82
"""From the start of a SoC at a CN's pins to the clock that SOC_TICKS names."""

INPUT = 6
"""From an unfiltered input pin to the fault that rules and the next PRes see."""
LANE = 12
"""From a lane's snapshot to the output pin, less one clock for each row up to the rule's last."""
RECORD = 12
"""From the end of a PRes at the RGMII pins to its faults being there for the next snapshot."""
SEND = 4
"""From the faults being taken into a PRes to its start at the RGMII pins."""
MIN_PASS = 4
"""A pass over a table takes a clock a row, and at least this many."""
RELEASE_PASSES = 3
"""An output returns to permit after both lanes have allowed it for this many passes."""
