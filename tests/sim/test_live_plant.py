from permitline._units import MS, US
from permitline.plant import load_plant
from permitline_ps._link_source import ApplicationSource
from permitline_sim._live.plant import LivePlant, _Source
from permitline_sim.twin import Twin


def test_a_trip_keeps_its_spacing_however_far_the_mns_clock_has_drifted():
    # With an even seed the MN is slow, so its stamps fall before the step that precedes a fault.
    with Twin(load_plant("bench"), seed=0) as twin:
        twin.boot()
        twin.run(12 * MS)
        live = LivePlant(twin, bytes(32))
        try:
            source = _Source(live._manager("main"), live, live._lines["main"])
            pins, known = {}, source.status().newest
            twin.watch(lambda change: pins.setdefault(change.signal, change.time_ns))
            for _ in range(20):
                live.step()
            live.obey("drive", "DUMP:VAC", False)
            for _ in range(60):
                live.step()
        finally:
            live.close()
        stamps = {event.signal: event.time_ns for event in source.events(known)}
    response_ns = pins["GUN:TRIG"] - pins["DUMP:VAC"]
    assert 0 < response_ns < 27 * US
    assert abs(stamps["GUN:TRIG"] - stamps["DUMP:VAC"] - response_ns) < 50


def test_a_node_has_not_settled_until_its_state_has_arrived():
    with Twin(load_plant("bench")) as twin:
        twin.boot()
        source = ApplicationSource(twin.node("main", 240).application)

        def settled():
            return source._look(0)["node/5"][1]

        assert twin.run_until(settled, 2 * MS)
        twin.cut("main", 4, 5)
        assert twin.run_until(lambda: not settled(), 1 * MS)
        twin.fault("DUMP:VAC")
        twin.mend("main", 4, 5)
        assert twin.run_until(settled, 20 * MS)
        facts = {(fact.kind, fact.signal): fact.state for fact in source.snapshot()[1]}
        assert facts["input", "DUMP:VAC"] == "fault"
