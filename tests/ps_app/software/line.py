"""Software nodes with their applications on one hub, in simulated time."""

import heapq
import random
from itertools import count

from greenlet import getcurrent, greenlet

from permitline.commands import Bypass, Reset, SetMode, Unbypass
from permitline_ps._software.fabric import Fabric
from permitline_ps._software.plan import fit_plan
from permitline_ps.application import NodeApplication

MN = 240
US, MS = 1000, 1_000_000


class SimulatedBus:
    """What `SoftwareBus` is to a PC. The application runs in a greenlet."""

    fit_plan = staticmethod(fit_plan)

    def __init__(self, line, node):
        self.line, self.id = line, node
        self.fabric = Fabric(line.now_ns, lambda frame: line.carry(node, frame), self._note)
        self.frozen = False
        self.program = None
        self.resume_ns = 0
        self._waiting = self._woken = False

    def _note(self, permits):
        self.line.changes.append((self.line.now_ns, self.id, permits))

    def start(self, make):
        self.application = make(self)
        self.program, self.resume_ns = greenlet(self.application.run), 0

    @property
    def due_ns(self):
        if self.frozen:
            return float("inf")
        if self.program is None:
            return self.fabric.due_ns
        is_called = self._waiting and (self._woken or self.fabric.file.irq)
        return min(self.fabric.due_ns, 0 if is_called else self.resume_ns)

    def serve(self):
        now_ns, fabric = self.line.now_ns, self.fabric
        fabric.set_time(now_ns)
        fabric.advance()
        if self.program is not None and self.due_ns <= now_ns:
            self.program.parent = getcurrent()
            self.program.switch()
            if self.program.dead:
                self.program = None

    def _sleep(self, time_ns, waiting=False):
        self.resume_ns, self._waiting = self.line.now_ns + time_ns, waiting
        getcurrent().parent.switch()

    def read(self, address):
        return self.read_block(address, 1)[0]

    def write(self, address, value):
        self.write_block(address, (value,))

    def read_block(self, address, count):
        self._sleep(US)
        return self.fabric.file.read_block(address, count)

    def write_block(self, address, words):
        self.fabric.write_block(address, words)

    def now_ns(self):
        return self.line.now_ns

    def wait(self, timeout_ns):
        self._sleep(timeout_ns, waiting=True)
        self._woken = False

    def wake(self):
        self._woken = True


class Line:
    """Each frame takes a random time to reach each node, as on a PC, but none overtakes."""

    def __init__(self, plant, latency_ns=(20 * US, 300 * US)):
        self.plant, self.network = plant, plant.networks[0]
        self.now_ns = 0
        self.changes, self.frames = [], []
        self.tamper = lambda sender, receiver, frame: frame
        self.cuts, self.faulted, self.buses = set(), set(), {}
        self._latency_ns, self._rng = latency_ns, random.Random(0)
        self._flying, self._numbers, self._last_ns = [], count(), {}
        for node in self.network.chain:
            self.power_on(node)

    def __getitem__(self, node):
        return self.buses[node].application

    def power_on(self, node, plant=None):
        plant = plant or self.plant
        if node not in self.buses:
            self.buses[node] = SimulatedBus(self, node)
            self._drive()
        self.buses[node].start(lambda bus: NodeApplication(bus, plant, "main", node))

    def carry(self, sender, frame):
        self.frames.append((self.now_ns, frame))
        chain = self.network.chain
        for node in chain:
            low, high = sorted((chain.index(sender), chain.index(node)))
            is_whole = all(between in self.buses for between in chain[low:high])
            if node != sender and is_whole and not self.cuts & set(range(low, high)):
                time_ns = self.now_ns + self._rng.randint(*self._latency_ns)
                time_ns = self._last_ns[node] = max(time_ns, self._last_ns.get(node, 0))
                if data := self.tamper(sender, node, frame):
                    heapq.heappush(self._flying, (time_ns, next(self._numbers), node, data))

    def run(self, duration_ns):
        end_ns = self.now_ns + duration_ns
        while True:
            bus = min(self.buses.values(), key=lambda each: each.due_ns)
            arrival_ns = self._flying[0][0] if self._flying else float("inf")
            self.now_ns = max(self.now_ns, min(bus.due_ns, arrival_ns, end_ns))
            if arrival_ns <= self.now_ns:
                _, _, node, frame = heapq.heappop(self._flying)
                if (bus := self.buses.get(node)) and not bus.frozen:
                    bus.fabric.set_time(self.now_ns)
                    bus.fabric.receive(frame)
                    bus.fabric.advance()
            elif bus.due_ns <= self.now_ns:
                bus.serve()
            else:
                return

    def cycles(self, number):
        self.run(round(number * self.network.cycle_ns))

    def within(self, cycles, condition):
        for _ in range(cycles):
            if condition():
                break
            self.cycles(1)
        return condition()

    def boot(self):
        assert self.within(400, lambda: self[MN].ready), self[MN].diagnostics
        assert self.command(Reset()) is None
        return self

    def command(self, command):
        ticket = self[MN].submit(command)
        assert self.within(100, lambda: ticket.done)
        self.cycles(6)
        return ticket.error

    def outputs(self):
        permits = {node: bus.fabric.engine.permits for node, bus in self.buses.items()}
        return {o.name: bool(permits.get(o.node, 0) >> o.channel & 1) for o in self.plant.outputs}

    def inhibited(self):
        return {name for name, permits in self.outputs().items() if not permits}

    def drive(self, signal, healthy):
        (self.faulted.discard if healthy else self.faulted.add)(signal)
        self._drive()

    def _drive(self):
        for node, bus in self.buses.items():
            own = [s for s in self.plant.inputs if s.node == node]
            high = [s for s in own if bool(s.healthy) == (s.name not in self.faulted)]
            bus.fabric.set_time(self.now_ns)
            bus.fabric.engine.set_pins(sum(1 << s.channel for s in high))

    def apply(self, step):
        action = step.action
        if action in ("fault", "clear"):
            self.drive(step.signal, action == "clear")
        elif action in ("cut", "mend"):
            cable = min(map(self.network.chain.index, step.nodes))
            (self.cuts.add if action == "cut" else self.cuts.discard)(cable)
        elif action == "power-off":
            del self.buses[step.nodes[0]]
        elif action == "power-on":
            self.power_on(step.nodes[0])
        elif MN in self.buses:
            commands = {
                "reset": lambda: Reset(step.signal),
                "mode": lambda: SetMode(step.mode),
                "bypass": lambda: Bypass(step.signal, step.duration_ns),
                "unbypass": lambda: Unbypass(step.signal),
            }
            self.command(commands[action]())
