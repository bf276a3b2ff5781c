"""cocotb tests of my_cn.v. The checker watches each of them, and fails it at a broken rule."""

import logging

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, Timer
from cocotbext.eth import GmiiSink, GmiiSource

from permitline_sim.cocotb_models import Checker, Command, Link, ManagingNodeModel, PReq, State

NODE = 7


async def start(dut):
    logging.getLogger(f"cocotb.{dut._path}").setLevel(logging.WARNING)
    Clock(dut.clk, 8, "ns").start()
    source = GmiiSource(dut.rxd, dut.rx_er, dut.rx_dv, dut.clk)
    dut.sensors.value = 0
    dut.rst.value = 1
    await ClockCycles(dut.clk, 4)
    dut.rst.value = 0
    link = Link(source, GmiiSink(dut.txd, None, dut.tx_en, dut.clk))
    Checker(link, NODE)
    return ManagingNodeModel(link, cycle_ns=8000)


@cocotb.test(timeout_time=2, timeout_unit="ms")
async def it_boots_and_exchanges_data(dut):
    mn = await start(dut)
    await mn.boot(NODE)
    assert mn[NODE].ident.product == 0x42

    dut.sensors.value = 0x11223344
    mn[NODE].output = bytes([1, 2, 3, 4])
    await mn.cycles(1)
    assert mn[NODE].input == bytes([0x44, 0x33, 0x22, 0x11])
    assert dut.actuators.value == 0x04030201
    assert mn[NODE].lost == 0

    await mn.command(Command.STOP_NODE, NODE)
    await mn.wait_state(NODE, State.STOPPED)
    assert dut.actuators.value == 0


@cocotb.test(timeout_time=2, timeout_unit="ms")
async def it_ignores_a_damaged_request(dut):
    mn = await start(dut)
    await mn.boot(NODE)
    mn[NODE].output = bytes([0xFF] * 4)
    mn.faults.damage(PReq)
    await mn.cycles(1)
    assert (mn[NODE].lost, dut.actuators.value) == (1, 0)
    await mn.cycles(1)
    assert (mn[NODE].lost, dut.actuators.value) == (1, 0xFFFFFFFF)


@cocotb.test(timeout_time=2, timeout_unit="ms")
async def it_switches_off_without_an_mn(dut):
    mn = await start(dut)
    mn[NODE].output = bytes([1, 0, 0, 0])
    await mn.boot(NODE)
    assert dut.actuators.value == 1
    await mn.stop()
    await Timer(50, "us")
    assert dut.actuators.value == 0

    mn.state = State.PRE_OPERATIONAL_1
    mn.start()
    assert (await mn.status(NODE)).state == State.PRE_OPERATIONAL_1
