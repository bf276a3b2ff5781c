"""The gateware's latencies, in clocks. Tests hold the RTL to them; the timing plan builds on them.

A frame that enters a node waits 0 to 1 clock more than stated here, for the phase between the
port's receive clock and the node's own. A frame starts with its first nibble of preamble, and
ends one byte time after its last byte starts. A clock is named by the edge with which it begins.
"""

RX_DDR = 2
"""From the RGMII clock edge of a byte's first nibble to the edge at which the node samples it."""
TX_DDR = 1
"""From the edge at which the node presents a byte to its first nibble at the RGMII pins."""

HUB = 6
"""RGMII pin to pin."""
CN_TURNAROUND = 18
"""From the end of a request at the RGMII pins to the start of the reply."""
MN_TURNAROUND = 18
"""From the end of a PRes at the RGMII pins to the start of the MN's next frame."""
MN_GAP = 21
"""From the end of one of the MN's frames to the start of its next, when it waits for nothing."""

SYNC_DELAY_EXCESS = 0
"""What SyncDelay, as the fabric sends it, has over the time at the node's pins."""
INBOX_DELAY_EXCESS = 8
"""What INBOX_HEADER's `delay` has over the time at the node's pins."""
SOC_SENT = 6
"""From the clock that SOC_TICKS names on the MN to the start of the SoC at its pins."""
SOC_RECEIVED = 80
"""From the start of a SoC at a CN's pins to the clock that SOC_TICKS names."""

INPUT = 5
"""From an unfiltered input pin to the fault that rules and the next PRes see, at most."""
LANE = 10
"""From the network lane's snapshot to the output pin, less a clock a row up to the rule's last."""
LOCAL_LANE = 9
"""The same for the local lane."""
RECORD = 15
"""From the end of a PRes at the RGMII pins to its faults being there for the next snapshot."""
SEND = 7
"""From the faults being taken into a PRes to its start at the RGMII pins."""
PASS_EXTRA = 2
"""A pass over a table, from one snapshot to the next, takes a clock a row and this many more."""
RELEASE_PASSES = 5
"""An output returns to permit after an epoch in which nothing inhibited it; an epoch is this many
passes of the slower lane. So a release takes up to two epochs."""
EVENT_STAMP = 2
"""From a change of the faults or the output pins to the clock that its event's `ticks` names."""
