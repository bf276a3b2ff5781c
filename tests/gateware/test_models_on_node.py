"""The public models against our own node at its RGMII pins, with its real application."""

import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

import cocotb
from cocotb.clock import Clock
from cocotb.task import bridge, resume
from cocotb.triggers import Event, First, Timer
from cocotbext.eth import RgmiiSink, RgmiiSource

from permitline._fabric import registers as reg
from permitline._fabric.words import Kind
from permitline_ps.powerlink import ControlledNode, ManagingNode
from permitline_sim._cocotb import clocking
from permitline_sim._cocotb.bus import QuickManager
from permitline_sim._cocotb.node import NodeSetup
from permitline_sim.cocotb_models import (
    Checker,
    ControlledNodeModel,
    IdentResponse,
    Link,
    ManagingNodeModel,
    PRes,
    State,
)
from tests.gateware.test_models import LEVEL, VALVE, tank

DESIGN = "node_ddr"
ME, MAC = 5, bytes([2, 0, 0, 0, 0, 5])


class Bus:
    """For an application in a thread of cocotb's, which runs only while the simulator waits."""

    def __init__(self, dut, manager):
        self._irq, self._woken = dut.irq, Event()
        self.read, self.write = resume(manager.read_dword), resume(manager.write_dword)
        self._manager = manager

    @resume
    async def read_block(self, address, count):
        return [await self._manager.read_dword(address + 4 * index) for index in range(count)]

    @resume
    async def write_block(self, address, words):
        for index, word in enumerate(words):
            await self._manager.write_dword(address + 4 * index, word)

    def now_ns(self):
        return clocking.now_fs() // 10**6

    @resume
    async def wait(self, timeout_ns):
        if timeout_ns > 0 and not self._irq.value and not self._woken.is_set():
            await First(self._irq.rising_edge, self._woken.wait(), Timer(timeout_ns, "ns"))
        self._woken.clear()
        await clocking.edge()

    def wake(self):
        self._woken.set()


async def start(dut, speed):
    dut.rst.value = 1
    manager = QuickManager(dut)
    await clocking.start(dut.clk)
    source = RgmiiSource(dut.port0_rxd, dut.port0_rx_ctl, dut.port0_rx_clk)
    await Timer(3, "ns")
    period_ns = 8 if speed == 1000 else 40
    Clock(dut.port0_rx_clk, period_ns, "ns").start()
    await clocking.reset(dut)
    await clocking.clocks(2)
    await NodeSetup(manager).write(reg.LINK, slow=int(speed == 100))
    await clocking.clocks(10)
    # TXC as a PHY delays it.
    await dut.tx_clk.rising_edge
    await Timer(2, "ns")
    Clock(dut.phy_tx_clk, period_ns, "ns").start()
    sink = RgmiiSink(dut.port0_txd, dut.port0_tx_ctl, dut.phy_tx_clk)
    await clocking.clocks(2)
    return manager, Link(source, sink, speed)


@asynccontextmanager
async def running(node):
    task = cocotb.start_soon(bridge(node.run)())
    try:
        yield node
    finally:
        node.stop()
        await task


async def test_the_mn_model_boots_our_cn(dut):
    manager, link = await start(dut, 1000)
    checker = Checker(link, ME)
    async with running(ControlledNode(Bus(dut, manager), ME, tank(), speed_mbit=1000)) as cn:
        while cn.state is not State.NOT_ACTIVE:
            await Timer(5, "us")
        mn = ManagingNodeModel(link, cycle_ns=10_000)
        await mn.boot(ME)
        assert await mn.sdo_read(ME, 0x1006, 0) == bytes([10, 0, 0, 0])
        cn[LEVEL], mn[ME].output = 0x1234, b"\7"
        await mn.cycles(3)
        assert (cn.state, cn[VALVE], mn[ME].input) == (State.OPERATIONAL, 7, b"\x34\x12")
        assert (mn[ME].lost, mn.overruns) == (0, 0) and checker.checked > 20


async def test_our_mn_boots_the_cn_model(dut):
    manager, link = await start(dut, 1000)
    checker, cn = Checker(link, 240, cycle_ns=12_000), ControlledNodeModel(link, 1, tank())
    with tempfile.TemporaryDirectory() as folder:
        tank().save(path := Path(folder) / "tank.xdd")
        mn = ManagingNode(Bus(dut, manager), {1: path}, cycle_ns=12_000, speed_mbit=1000)
    async with running(mn):
        while not mn.ready:
            await Timer(12, "us")
        cn[LEVEL], mn[(1, *VALVE)] = 0x1234, 7
        await Timer(48, "us")
        assert (cn.state, cn[VALVE], mn[(1, *LEVEL)]) == (State.OPERATIONAL, 7, 0x1234)
        assert mn.diagnostics == () and checker.checked > 50


async def test_the_mn_model_polls_our_fabric_at_100_mbit(dut):
    manager, link = await start(dut, 100)
    node = NodeSetup(manager)
    ident = IdentResponse(source=ME, source_mac=MAC, poll_out_bytes=2, response_ns=1200)
    pres = PRes(source=ME, source_mac=MAC, ready=1, payload=b"up")
    await node.write(reg.NODE, id=ME)
    await node.write(reg.IDENT_FRAME, await node.template(ident, Kind.RESPONSE))
    await node.write(reg.PRES_FRAME, await node.template(pres, Kind.PRES))
    await node.channel(0, address=0, words=8)
    await node.write(reg.NMT_STATE, State.OPERATIONAL)
    Checker(link, ME, state=State.OPERATIONAL)
    strict = Checker(link, ME, state=State.OPERATIONAL, latency_ns=1100, fail=False)
    mn = ManagingNodeModel(link, cycle_ns=30_000)
    await mn.identify(ME)
    mn.state, mn[ME].output = State.OPERATIONAL, b"down"
    await mn.cycles(2)
    await clocking.clocks(1)
    assert (mn[ME].input, await node.payload(0)) == (b"up", b"down")
    assert {violation.rule for violation in strict.violations} == {"latency"}
