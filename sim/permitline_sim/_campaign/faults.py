"""The faults. Each is a generator that takes its steps, and yields the ns to wait between them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from random import Random
from typing import Any, TypeVar

from permitline._fabric.compiler import compile_node
from permitline._fabric.tables import Setting
from permitline._powerlink import wire
from permitline._steps import MEMORIES
from permitline.plant import MN_NODE, Input, Network

from ..twin import Frame
from .modes import hard_change
from .rig import Rig

Waits = Iterator[float]
_T = TypeVar("_T", bound=Hashable)

_SHORT_FRAME_BITS = 8 * wire.wire_bytes(0)
LONG_WATCHDOG_NS = 2_000_000
"""A longer one takes too long to wait for."""


class Busy(Exception):
    """Other faults of the episode have taken all that this one could act on."""


class Faults:
    """For one episode, in which no two faults drive the same input, cable or ARM."""

    def __init__(self, rig: Rig, rng: Random) -> None:
        self.touched: set[tuple[str, int]] = set()
        """Nodes whose application has something to find at its next routine check."""
        self.modes_due: list[str] = []
        """Modes whose row has been upset, and which must be entered for that to be found."""
        self.outage = False
        self._rig = rig
        self._rng = rng
        self._plant = rig.plant
        self._taken: set[Hashable] = set()

    # Inputs and commands

    def trip(self) -> Waits:
        yield from self._hold(self._input(), self._cycles(1, 7), "fault of an input")

    def pulse(self) -> Waits:
        yield from self._hold(self._input(), self._short_ns(), "pulse shorter than a cycle")

    def lost_pulse(self) -> Waits:
        signal = self._input()
        outputs = [o for r in self._plant.rules if signal.name in r.inputs for o in r.inhibit]
        sinks = sorted({self._plant.output(name).node for name in outputs} - {signal.node})
        chain = self._plant.network(signal.network).chain
        sink = self._rng.choice(sinks or [node for node in chain if node != signal.node])
        here, there = chain.index(signal.node), chain.index(sink)
        ends = (signal.node, chain[here + (1 if there > here else -1)])
        self._count("pulse whose first frame is lost")
        self._rig.do("fault", signal.name)
        yield signal.filter_ns + 24 + self._short_ns() / 20
        self._rig.do("clear", signal.name)
        self._rig.do("drop", network=signal.network, nodes=ends, count=1, frame=f"pres:{ends[0]}")

    def chatter(self) -> Waits:
        signal = self._input()
        self._count("chatter, about as long as the filter")
        for _ in range(self._rng.randint(1, 5)):
            self._rig.do("fault", signal.name)
            yield (signal.filter_ns or 12) * self._rng.uniform(0.3, 1.1)
            self._rig.do("clear", signal.name)
            yield self._short_ns()

    def moving_fault(self) -> Waits:
        first = self._input()
        named = [r.inputs for r in self._plant.rules if first.name in r.inputs]
        second = self._input(frozenset().union(*named))
        self._count("fault that moves to another input")
        self._rig.do("fault", first.name)
        yield first.filter_ns + self._cycles(2, 4)
        self._rig.do("fault", second.name)
        yield second.filter_ns
        self._rig.do("clear", first.name)
        yield self._cycles(3, 7)
        self._rig.do("clear", second.name)

    def bypass(self) -> Waits:
        signal = self._input({s.name for s in self._plant.inputs if s.bypassable})
        duration_ns = round(self._cycles(1, 20))
        self._rig.do("bypass", signal.name, duration_ns=duration_ns)
        yield self._cycles(0, 6)
        self._count("fault of an input under a bypass")
        self._rig.do("fault", signal.name)
        yield duration_ns * self._rng.random()
        if (draw := self._rng.random()) < 0.3:
            self._rig.do("unbypass", signal.name)
        elif draw < 0.6:
            self._flip_bit(signal.network, signal.node, "bypass", signal.channel)
        yield self._cycles(2, 14)
        self._rig.do("clear", signal.name)

    def mode(self) -> Waits:
        old = next((step.mode for step in self._rig.history.steps[::-1] if step.mode), None)
        mode, names = hard_change(self._plant, self._rng, old or self._plant.start_mode)
        signals = [self._input({name}) for name in names]
        for signal in signals:
            self._count("fault held across a change of mode")
            self._rig.do("fault", signal.name)
        yield self._cycles(0, 9)
        self._rig.do("mode", mode=mode)
        yield self._cycles(1, 9)
        for signal in signals:
            self._rig.do("clear", signal.name)

    def reset(self) -> Waits:
        yield self._cycles(0, 8)
        self._rig.do("reset")

    # Frames

    def one_frame(self) -> Waits:
        kind = self._harm(1)
        self._count(f"one frame {kind}")
        yield 0

    def burst(self) -> Waits:
        self._harm(self._rng.choice([2, 2, 3, 4, 6, 12]))
        self._count("burst of harmed frames")
        self.outage = True
        yield 0

    def command_frame(self) -> Waits:
        network = self._network()
        hop = self._rng.randrange(len(network.nodes))
        place: dict[str, Any] = {"network": network.name, "nodes": network.chain[hop : hop + 2]}
        self._count("command frame lost or replayed")
        if self._rng.random() < 0.5:
            self._rig.do("drop", count=1, frame="asnd:mn", **place)
        else:
            # The copy of a general reset arrives while a new latch is set.
            self._rig.do("stale", count=1, age=1, frame="asnd:mn", **place)
        self._rig.do("reset")
        yield self._cycles(5, 7)
        signal = self._input()
        yield from self._hold(signal, self._short_ns(), "pulse shorter than a cycle", reset=False)
        self._rig.do("unbypass", signal.name)

    # Cables and nodes

    def cut(self) -> Waits:
        network = self._network()
        hop = self._rng.randrange(len(network.nodes))
        place: dict[str, Any] = {"network": network.name, "nodes": network.chain[hop : hop + 2]}
        self._take([(network.name, "cable", hop)])
        self._begin("cut cable", "cut", place)
        yield self._outage_ns()
        self._rig.do("mend", **place)

    def power(self) -> Waits:
        place = self._node("arm")
        self._begin("loss of power", "power-off", place)
        yield self._outage_ns()
        self._rig.do("power-on", **place)

    def halt(self) -> Waits:
        place, watchdog_ns = self._node("arm"), self._plant.watchdog_ns
        late = watchdog_ns < LONG_WATCHDOG_NS and self._rng.random() < 0.5
        self._begin("halt past the watchdog" if late else "halt and take-over", "halt", place)
        yield watchdog_ns + self._cycles(0, 9) if late else self._rng.uniform(0, 300_000)
        self._rig.do("power-on", **place)

    def upset(self) -> Waits:
        place = self._node("memory")
        network, (node,) = place["network"], place["nodes"]
        tables, rng = compile_node(self._plant, network, node), self._rng
        memory = rng.choice(
            ["settings", "settings", "local", "network", "image", "image", "bypass"]
        )
        rows = {
            "settings": [*range(Setting.READBACK + 1)]
            + [Setting.MODE_BYPASS + n for n in range(len(self._plant.modes))] * 2,
            "local": range(tables.local_rows + 1),
            "network": range(tables.network_rows + 1),
            "image": range(2, 2 * max(tables.sources.values(), default=1) + 2),
            "bypass": range(MEMORIES["bypass"][0]),
        }[memory]
        row = rng.choice(rows)
        if memory == "settings" and row >= Setting.MODE_BYPASS:
            self.modes_due.append(self._plant.modes[row - Setting.MODE_BYPASS])
        if memory != "bypass":
            self.touched.add((network, node))
            self.outage = True
        spare = memory in ("local", "network") and row == rows[-1]
        self._flip_bit(network, node, memory, row, modelled=not spare)
        yield 0

    def fabric_reset(self) -> Waits:
        place, frames = self._node("arm"), list[Frame]()
        node = self._rig.twin.node(place["network"], *place["nodes"])
        cycle_ns = self._rig.twin.cycles_ns[node.network]
        stop = node.tap(int(node.id == MN_NODE), frames.append)
        yield cycle_ns
        stop()
        # The same frame will be passing a cycle later.
        if frames:
            frame = self._rng.choice(frames)
            time_ns = self._rng.uniform(frame.start_ns, frame.end_ns)
            yield (time_ns - self._rig.twin.now_ns) % cycle_ns
        self.touched.add((node.network, node.id))
        self._begin("reset of a fabric in mid-frame", "reset-fabric", place)

    # The parts

    def _count(self, kind: str) -> None:
        self._rig.history.faults[kind] += 1

    def _begin(self, kind: str, action: str, place: dict[str, Any]) -> None:
        self._count(kind)
        self.outage = True
        self._rig.do(action, **place)

    def _cycles(self, least: float, most: float) -> float:
        return self._rng.uniform(least, most) * self._rig.cycle_ns

    def _short_ns(self) -> float:
        """From three clocks to a cycle, as often below 600 ns as above."""
        return float(24 * (self._rig.cycle_ns / 24) ** self._rng.random())

    def _outage_ns(self) -> float:
        return self._short_ns() if self._rng.random() < 0.25 else self._cycles(1, 14)

    def _take(self, choices: Sequence[_T]) -> _T:
        if not (free := [choice for choice in choices if choice not in self._taken]):
            raise Busy
        self._taken.add(chosen := self._rng.choice(free))
        return chosen

    def _network(self) -> Network:
        return self._rng.choice(self._plant.networks)

    def _node(self, part: str) -> dict[str, Any]:
        network = self._network()
        node = self._take([(network.name, part, node) for node in network.chain])[2]
        return {"network": network.name, "nodes": (node,)}

    def _input(self, among: frozenset[str] | set[str] | None = None) -> Input:
        wired = {each.target for each in self._plant.wires}
        names = [s.name for s in self._plant.inputs if among is None or s.name in among]
        return self._plant.input(self._take([name for name in names if name not in wired]))

    def _hold(self, signal: Input, time_ns: float, kind: str, reset: bool = True) -> Waits:
        self._count(kind)
        self._rig.do("fault", signal.name)
        yield signal.filter_ns + time_ns
        self._rig.do("clear", signal.name)
        if reset and signal.manual and self._rng.random() < 0.6:
            yield self._cycles(0, 6)
            self._rig.do("reset", signal.name)

    def _flip_bit(
        self, network: str, node: int, memory: str, row: int, modelled: bool = True
    ) -> None:
        self._count(f"upset of the {memory} memory")
        bit = self._rng.randrange(MEMORIES[memory][1])
        place: dict[str, Any] = {"network": network, "nodes": (node,), "modelled": modelled}
        self._rig.do("upset", memory=memory, row=row, bit=bit, **place)

    def _harm(self, count: int) -> str:
        rng, network = self._rng, self._network()
        chain, hop = network.chain, rng.randrange(len(network.nodes))
        if rng.random() < 0.5:
            ends, kinds = chain[hop : hop + 2], ["soc", "soa"]
            kinds += [f"pres:{node}" for node in chain[: hop + 1]] * 2
            kinds += ["preq"] * (network.schedule == "polled")
        else:
            ends, kinds = (chain[hop + 1], chain[hop]), [f"pres:{n}" for n in chain[hop + 1 :]]
        kinds.append("pres")
        common: dict[str, Any] = {"network": network.name, "nodes": ends, "count": count}
        action = rng.choice(
            ["corrupt", "drop", "flip", "flip", "flip", "rx-error", "stale", "stale"]
        )
        if action == "corrupt":
            self._rig.do(action, **common)
            return "with a flipped bit in its body"
        common["frame"] = rng.choice(kinds if action == "stale" else [*kinds, None])
        if action == "stale":
            age = rng.choice([1, 1, 2, 3, 7])
            self._rig.do(action, age=age, **common)
            return "repeated" if age == 1 else "stale"
        if action == "drop":
            self._rig.do(action, **common)
            return "dropped"
        body, fcs = 8 * wire.PREAMBLE_BYTES, _SHORT_FRAME_BITS - 8 * wire.FCS_BYTES
        parts = {"preamble": (0, body), "body": (body, fcs), "FCS": (fcs, _SHORT_FRAME_BITS)}
        part = rng.choice(["preamble", "body", "FCS"])
        self._rig.do(action, bit=rng.randrange(*parts[part]), **common)
        return "with RX_ER" if action == "rx-error" else f"with a flipped bit in its {part}"
