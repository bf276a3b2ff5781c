"""Holds every change of every output against its envelope, and counts what was at stake."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from permitline_host._report.words import format_time

from .._startup import COMMAND_CYCLES
from .envelope import Envelope
from .history import History
from .inputs import InputState
from .nodes import Nodes
from .spans import NEVER, Spans

CHECKS = {
    "rise": "returns to permit, each allowed at its instant",
    "return": "  that were then due, and stayed",
    "trip": "trips, each with a cause that reaches that output",
    "fault": "trips timed from an input's fault",
    "fault, frame lost": "  with a frame harmed on the way",
    "pulse": "  from a pulse shorter than a cycle, with no latch",
    "pulse, frame lost": "  from such a pulse, with a frame harmed on the way",
    "arm": "trips timed through a rule on the ARM",
    "stop": "trips timed from a cut, power loss, halt, upset or reset of their node",
    "loss": "trips timed from the loss of a source",
    "ride": "single harmed frames during which an output had to keep its permit",
    "bystander": "outputs that had to keep their permit while a node was out",
    "mode": "outputs that had to stay at inhibit across a change of mode",
    "command": "commands that had to be done within 50 cycles",
    "model": "settled outputs compared with the model",
}


@dataclass(frozen=True, order=True)
class Violation:
    """At that time `output`, if there is one, had to be at `state`, and was not."""

    time_ns: float
    text: str
    output: str | None = None
    state: str | None = None


@dataclass
class Judgement:
    violations: list[Violation] = field(default_factory=list)
    checks: Counter[str] = field(default_factory=Counter)
    times_ns: dict[str, float] = field(
        default_factory=lambda: dict.fromkeys(("inhibit", "permit", "open"), 0)
    )
    """Summed over the outputs: for how long each state was required, and neither was."""
    closest: float = 0
    """The largest share of its bound that the trip from an input's fault took."""


def judge(history: History) -> Judgement:
    plant, result = history.plant, Judgement()
    networks = {network.name: Nodes(history, network) for network in plant.networks}
    inputs = {s.name: InputState(history, networks[s.network], s) for s in plant.inputs}
    envelopes = {o.name: Envelope(plant, o, networks[o.network], inputs) for o in plant.outputs}
    for name, envelope in envelopes.items():
        _judge_levels(history, name, envelope, result)
        _judge_deadlines(history, name, envelope, result)
    for network in plant.networks:
        nodes = networks[network.name]
        own = [envelopes[o.name] for o in plant.outputs if o.network == network.name]
        _count_quiet(nodes, own, result)
        _judge_orders(history, network.name, nodes, result)
    _judge_model(history, envelopes, result)
    for name, edges in history.edges.items():
        if name not in envelopes and name not in inputs:
            result.violations.append(Violation(edges[1], f"{name} is not in use, but permits"))
    if history.error:
        result.violations.append(Violation(history.end_ns, history.error))
    result.violations.sort(key=lambda violation: (violation.time_ns, violation.text))
    return result


def _judge_levels(history: History, name: str, envelope: Envelope, result: Judgement) -> None:
    run, low = Spans([(0, history.end_ns)]), history.low(name)
    must_inhibit, must_permit = run & envelope.must_inhibit, run - envelope.may_inhibit

    def fail(time_ns: float, text: str, state: str) -> None:
        result.violations.append(Violation(time_ns, f"{name} {text}", name, state))

    for start_ns, end_ns in must_inhibit - low:
        how = "rose" if start_ns in history.edges[name] else "was late, and stayed"
        fail(start_ns, f"{how} at a wrong permit for {format_time(end_ns - start_ns)}", "inhibit")
    for start_ns, _ in must_permit & low:
        if start_ns not in history.edges[name]:
            fail(start_ns, "did not return to permit in time", "permit")
    for start_ns, end_ns in low:
        if start_ns in run:
            result.checks["trip"] += 1
            if start_ns not in envelope.may_trip:
                fail(start_ns, "tripped with no cause", "permit")
        if end_ns in run:
            result.checks["rise"] += 1
            result.checks["return"] += must_permit.meets(*(~low).around(end_ns) or (0, 0))
            if end_ns in envelope.no_rise and end_ns not in must_inhibit:
                fail(end_ns, "rose to a permit that neither mode gives", "inhibit")
    for step in history.steps:
        held = step.mode and envelope.no_rise.covers(step.time_ns, step.time_ns + 100_000)
        result.checks["mode"] += bool(held)
    result.times_ns["inhibit"] += must_inhibit.length
    result.times_ns["permit"] += must_permit.length
    result.times_ns["open"] += (run - must_inhibit - must_permit).length


def _judge_deadlines(history: History, name: str, envelope: Envelope, result: Judgement) -> None:
    high, counted = ~history.low(name), set()
    for deadline in sorted(envelope.deadlines(), key=lambda each: each.end_ns):
        # A loss of power drops the pin at the very time of its cause.
        span = high.around(deadline.start_ns - 0.001)
        if span is None or not 0 <= deadline.start_ns <= deadline.end_ns < history.end_ns:
            continue
        allowed_ns = deadline.end_ns - deadline.start_ns
        if span[1] > deadline.end_ns:
            text = f"{name} did not trip within {format_time(allowed_ns)}, though {deadline.cause}"
            result.violations.append(Violation(deadline.end_ns, text, name, "inhibit"))
        elif span not in counted:
            counted.add(span)
            result.checks.update(deadline.kinds)
            if "fault" in deadline.kinds:
                result.closest = max(result.closest, (span[1] - deadline.start_ns) / allowed_ns)


def _count_quiet(nodes: Nodes, envelopes: list[Envelope], result: Judgement) -> None:
    for hit in nodes.singles:
        span = (hit.start_ns, hit.end_ns + 4 * nodes.cycle_ns)
        result.checks["ride"] += any(not each.may_inhibit.meets(*span) for each in envelopes)
    outages = NEVER
    for spans in nodes.out.values():
        outages |= spans
    for outage in outages:
        result.checks["bystander"] += sum(not each.may_inhibit.meets(*outage) for each in envelopes)


def _judge_orders(history: History, network: str, nodes: Nodes, result: Judgement) -> None:
    absent = NEVER
    for node in history.plant.network(network).chain:
        absent |= nodes.absent(node)
    for order in (order for order in history.orders if order.network == network):
        start_ns = order.step.time_ns
        limit_ns = start_ns + COMMAND_CYCLES * nodes.cycle_ns
        end_ns = min(limit_ns, order.done_ns or limit_ns)
        if end_ns < history.end_ns and not absent.meets(start_ns, end_ns):
            result.checks["command"] += 1
            if order.error or order.done_ns != end_ns:
                text = f"'{order.step}' was not done: {order.error or 'it took too long'}"
                result.violations.append(Violation(end_ns, text))


def _judge_model(history: History, envelopes: dict[str, Envelope], result: Judgement) -> None:
    """The model is a second opinion on the envelope as much as on the twin."""
    sources = {wire.source for wire in history.plant.wires}
    for time_ns, verdict in history.verdicts:
        settled = {
            name
            for name, envelope in envelopes.items()
            if time_ns in envelope.must_inhibit or time_ns not in envelope.may_inhibit
        }
        for name in sorted(settled) if sources <= settled else ():
            result.checks["model"] += 1
            if verdict[name] == (time_ns in history.low(name)):
                state = "permit" if verdict[name] else "inhibit"
                text = f"{name} has settled, but not at {state}, as the model has it"
                result.violations.append(Violation(time_ns, text, name, state))
