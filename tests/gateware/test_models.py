"""The public MN and CN models against each other, with a checker on each, over bare wires."""

import tempfile
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import pytest
from cocotb.clock import Clock
from cocotb.triggers import Timer
from cocotbext import eth

from permitline_sim.cocotb_models import (
    Checker,
    Command,
    ControlledNodeModel,
    Data,
    ErrorEntry,
    IdentResponse,
    Link,
    ManagingNodeModel,
    NodeTimeout,
    ObjectDictionary,
    PReq,
    PRes,
    Request,
    SdoError,
    SoA,
    SoC,
    State,
    on_wire,
)

DESIGN = "cable"
TIMEOUT_MS = 20
CYCLE_NS = 10_000
LEVEL, VALVE, NOTES, OTHER = (0x6000, 1), (0x6200, 1), (0x2000, 0), (0x6200, 2)
MEDIA = [("gmii", 1000), ("gmii", 100), ("rgmii", 1000), ("rgmii", 100), ("mii", 100)]


def tank():
    objects = ObjectDictionary(name="Tank", product=0x17)
    objects.add(*LEVEL, "Level", "Unsigned16", access="ro", pdo="transmit")
    objects.add(*VALVE, "Valve", "Unsigned8", pdo="receive")
    objects.add(*OTHER, "Other", "Unsigned16", pdo="receive")
    objects.add(*NOTES, "Notes", "Domain", size=600)
    objects.map_transmit([LEVEL])
    objects.map_receive([VALVE])
    return objects


async def links(dut, kind="gmii", speed=1000, clock_ns=None):
    def end(side):
        rxd, txd = ("rxd", "txd") if kind == "gmii" else ("rx_nibble", "tx_nibble")
        ways = [(rxd, "rx_er", "rx_dv"), (txd, "tx_er", "tx_en")]
        for pins, role in zip(ways, ("Source", "Sink"), strict=True):
            used = [dut[f"{side}_{pin}"] for pin in pins if kind != "rgmii" or "_er" not in pin]
            yield getattr(eth, kind.capitalize() + role)(*used, dut.clk)

    Clock(dut.clk, clock_ns or {1000: 8, 100: 40}[speed], "ns").start()
    both = Link(*end("a"), speed), Link(*end("b"), speed)
    await Timer(200, "ns")
    return both


async def network(dut, dictionary=None, fail=True, boot=True):
    near, far = await links(dut)
    net = SimpleNamespace(near=near, far=far)
    net.of_cn, net.of_mn = Checker(near, 3, fail=fail), Checker(far, 240, fail=fail)
    net.mn = ManagingNodeModel(near, cycle_ns=CYCLE_NS, patience=20)
    net.cn = ControlledNodeModel(far, 3, dictionary or tank())
    if boot:
        await net.mn.boot(3)
    return net


def fired(checker):
    rules = [violation.rule for violation in checker.violations]
    checker.violations.clear()
    return rules


@pytest.mark.parametrize(("kind", "speed"), MEDIA)
async def test_both_ends_agree_on_bytes_and_times(dut, kind, speed):
    near, far = await links(dut, kind, speed)
    Checker(near, 3, state=State.OPERATIONAL), Checker(far, 240)
    mn = ManagingNodeModel(near)
    cn = ControlledNodeModel(far, 3, tank(), latency_ns=1000, state=State.PRE_OPERATIONAL_1)
    await mn.identify(3)
    mn.state = State.PRE_OPERATIONAL_2
    await mn.cycles(3)
    await mn.stop()
    await Timer(1, "us")
    assert cn.state is State.PRE_OPERATIONAL_2
    assert [(p.symbols, not p.from_design) for p in near.log] == [
        (p.symbols, p.from_design) for p in far.log
    ]
    for here, there in zip(near.log, far.log, strict=True):
        assert (here.start_ns, here.end_ns) == pytest.approx((there.start_ns, there.end_ns))
        assert here.end_ns - here.start_ns == pytest.approx(len(here.symbols) * 8000 / speed)
    gaps = {(b.from_design, round(b.start_ns - a.end_ns)) for a, b in pairwise(near.log)}
    assert {gap for is_reply, gap in gaps if is_reply} == {1000}
    assert min(gap for _, gap in gaps) == 96_000 // speed
    socs = [packet.start_ns for packet in near.log if isinstance(packet.frame, SoC)]
    assert {round(b - a) for a, b in pairwise(socs)} == {20_000_000 // speed}

    checker = Checker(far, 240, fail=False, ignore=["mac", "nmt"])
    far.listeners[:] = far.listeners[-1:]
    symbols = on_wire(SoA())
    for rules, sent in (
        ([], near.drive(symbols)),
        (["preamble"], near.drive(symbols[1:])),
        (["preamble"], near.drive(b"\x55" + symbols)),
        (["fcs"], near.drive(symbols, error_at=30)),
    ):
        await sent
        await Timer(200, "ns")
        assert fired(checker) == rules


async def test_a_boot_from_an_xdd_with_a_new_mapping(dut):
    with tempfile.TemporaryDirectory() as folder:
        tank().save(path := Path(folder) / "tank.xdd")
        net = await network(dut, path, boot=False)
    mn, cn = net.mn, net.cn
    word = (0x6200 | 2 << 16 | 8 << 32 | 16 << 48).to_bytes(8, "little")
    await mn.boot(3, configuration={3: [(0x1600, 0, b"\0"), (0x1600, 2, word), (0x1600, 0, b"\2")]})
    assert [state.name for state in cn.states[-6:]] == [
        "RESET_CONFIGURATION",
        "NOT_ACTIVE",
        "PRE_OPERATIONAL_1",
        "PRE_OPERATIONAL_2",
        "READY_TO_OPERATE",
        "OPERATIONAL",
    ]
    assert (mn.state, mn[3].ident.product, cn[0x1006, 0]) == (State.OPERATIONAL, 0x17, 10)
    cn[LEVEL], mn[3].output = 0x1234, b"\5\6\7"
    await mn.cycles()
    assert (mn[3].input, cn.input, cn[VALVE], cn[OTHER]) == (b"\x34\x12", b"\5\6\7", 5, 0x0706)
    mn[3].valid, cn.valid, mn[3].output = False, False, b"\0\0\0"
    await mn.cycles()
    assert (mn[3].input, cn.input, cn[VALVE]) == (None, None, 5)
    await mn.command(Command.STOP_NODE, 3, extended=True)
    await mn.wait_state(3, State.STOPPED)
    assert cn[VALVE] == 0 and net.of_cn.checked > 15 and net.of_mn.checked > 30


async def test_sdo(dut):
    net = await network(dut, boot=False)
    mn, text = net.mn, bytes(range(256)) + bytes(50)
    await mn.sdo_write(3, *NOTES, text)
    assert net.cn[NOTES] == text
    net.cn.faults.lose(Data)
    assert await mn.sdo_read(3, *NOTES) == text
    assert not net.cn.faults.pending
    with pytest.raises(SdoError, match="read only"):
        await mn.sdo_write(3, *LEVEL, b"\0\0")
    await mn.sdo_write(3, 0x1F9E, 0, bytes([Command.RESET_NODE]))
    assert net.cn[NOTES] == b""


async def test_a_node_that_is_absent_or_stubborn(dut):
    near, far = await links(dut)
    mn = ManagingNodeModel(near, cycle_ns=5000, patience=4)
    with pytest.raises(NodeTimeout, match=r"node 3: no IdentResponse .* not been heard"):
        await mn.boot(3)
    with pytest.raises(SdoError, match="timeout"):
        await mn.sdo_read(3, 0x1000, 0)
    ControlledNodeModel(far, 3).ignored.add(Command.START_NODE)
    with pytest.raises(NodeTimeout, match=r"did not reach OPERATIONAL .* READY_TO_OPERATE"):
        await mn.boot(3)
    await mn.stop()
    with pytest.raises(RuntimeError, match="stopped"):
        await mn.identify(3)


async def test_the_mns_faults(dut):
    net = await network(dut, fail=False)
    mn, peer = net.mn, net.mn[3]
    for spoil, rules, lost in (
        (lambda: mn.faults.lose(PReq, node=4), [], 0),
        (lambda: mn.faults.lose(PReq, node=3), [], 1),
        (lambda: mn.faults.damage(PReq), ["fcs"], 1),
        (lambda: mn.faults.cut(PReq, 40), ["fcs", "length"], 1),
        (lambda: mn.faults.change(PReq, payload=bytes(37)), ["preq-size"], 0),
        (lambda: mn.faults.delay(SoC, 400), ["soc-period"] * 2, 0),
        (lambda: mn.faults.lose(SoA), ["cycle-order"], 0),
    ):
        peer.lost = 0
        spoil()
        await mn.cycles(2)
        assert (fired(net.of_mn), peer.lost) == (rules, lost)
    mn.faults.delay(SoA, CYCLE_NS)
    await mn.cycles(2)
    assert (mn.overruns, fired(net.of_cn)) == (1, [])


async def test_the_cns_faults(dut):
    net = await network(dut, fail=False)
    mn, cn = net.mn, net.cn
    for spoil, rules, lost in (
        (lambda: cn.faults.lose(PRes), [], 1),
        (lambda: cn.faults.damage(PRes), ["fcs"], 1),
        (lambda: cn.faults.delay(PRes, 8), [], 0),
        (lambda: cn.faults.delay(PRes, 16), ["latency"], 0),
        (lambda: cn.faults.change(PRes, payload=bytes(37)), ["pres-size"], 0),
        (lambda: setattr(cn, "latency_ns", 88), ["gap"], 0),
        (lambda: setattr(cn, "silent", True), [], 1),
    ):
        mn[3].lost = 0
        spoil()
        await mn.cycles()
        assert (fired(net.of_cn), mn[3].lost, mn[3].input is None) == (rules, lost, bool(lost))
    assert fired(net.of_mn) == []


async def test_what_a_cn_has_to_say(dut):
    net = await network(dut)
    mn, cn, ethernet = net.mn, net.cn, bytes(range(2, 82))
    cn.signal(ErrorEntry(0xFF01))
    cn.request(Command.STOP_NODE, 9)
    cn.send(ethernet)
    await mn.cycles(4)
    cn.signal(ErrorEntry(0xFF02))
    await mn.cycles(3)
    assert [entry.code for entry in mn[3].errors] == [0xFF01, 0xFF02]
    assert [(each.command, each.target) for each in mn[3].requests] == [(Command.STOP_NODE, 9)]
    assert [packet.data for packet in net.near.log if not packet.frame] == [ethernet]
    assert await mn.invite(3) is None
    assert isinstance((await mn.invite(3, Request.IDENT)).frame, IdentResponse)


async def test_a_cn_leaves_the_cycle_at_the_second_lost_soc(dut):
    net = await network(dut, fail=False, boot=False)
    mn = net.mn
    await mn.boot(3, configuration={3: [(0x1C14, 0, (1000).to_bytes(4, "little"))]})
    mn.faults.lose(SoC)
    await mn.cycles(9)
    assert (net.cn.state, net.cn[0x1C0B, 1]) == (State.OPERATIONAL, 1)
    mn.faults.lose(SoC, count=2)
    await mn.cycles(2)
    assert (net.cn.state, fired(net.of_cn)) == (State.PRE_OPERATIONAL_1, [])


async def test_models_on_one_link_hear_each_other(dut):
    link, _ = await links(dut)
    listening = tank()
    listening.map_receive([OTHER], node=1)
    first, second = ControlledNodeModel(link, 1, tank()), ControlledNodeModel(link, 2, listening)
    mn = ManagingNodeModel(link, cycle_ns=CYCLE_NS)
    await mn.boot(1)
    await mn.boot(2)
    first[LEVEL] = 77
    await mn.cycles()
    assert (second[OTHER], mn[1].lost, first.state) == (77, 0, State.OPERATIONAL)


async def test_mistakes_are_named(dut):
    link, _ = await links(dut, clock_ns=10)
    with pytest.raises(ValueError, match="needs a period of 8 ns"):
        await link.send(SoA())
    source, sink = link._source, link._sink
    cn = ControlledNodeModel(link, 1)
    for mistake, message in (
        (lambda: Link(sink, source), "the source must be"),
        (lambda: Link(source, sink, 10), "1000 or 100 Mbit/s, not 10"),
        (lambda: ManagingNodeModel(link, cycle_ns=1500), "whole number of microseconds"),
        (lambda: ControlledNodeModel(link, 240), "1 to 239, not 240"),
        (lambda: ControlledNodeModel(link, 1, latency_ns=0), "24 ns or more"),
        (lambda: cn.faults.lose("PRes"), "not a class of frames"),
        (lambda: cn.faults.change(PRes, ready=2), "does not fit"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()
