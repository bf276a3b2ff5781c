import pytest

from permitline.errors import InputError
from permitline.plant import load_plant
from permitline.scenario import Step, load_scenario, parse_scenario
from tests.support.plants import input_row, output_row, write_plant

BENCH = load_plant("bench")
EVERY_ACTION = """\
0ns fault GUN:VAC
1.5us clear GUN:VAC
2us reset
2us reset GUN:VAC
3us bypass GUN:VAC 1.25s
4us unbypass GUN:VAC
5us mode shutdown
6us cut main 240 1
7us mend main 1 240
8us corrupt main 3 2 4
9us power-off main 5
10us power-on main 5
11us halt main 240
12us drop main 1 2 3
13us drop main 2 1 1 pres:5
14us flip main 240 1 1 0 soc
15us rx-error main 1 2 2 575
16us stale main 1 2 1 7 asnd:mn
17us upset main 240 settings 0 0
18us reset-fabric main 3
1ms expect GUN:TRIG inhibit
1s end
"""


def test_every_action_reads_back():
    scenario = parse_scenario(EVERY_ACTION, BENCH)
    assert str(scenario) == EVERY_ACTION
    assert scenario.steps[4] == Step(3000, "bypass", "GUN:VAC", duration_ns=1_250_000_000)
    assert scenario.steps[9] == Step(8000, "corrupt", network="main", nodes=(3, 2), count=4)


def test_typed_forms_and_stable_order(tmp_path):
    text = "# note\r\n2 µs\tMODE Shutdown # why\r\n\r\n1us Halt MAIN mn\r\n1us bypass GUN:VAC 2 s"
    (tmp_path / "s").write_bytes(text.encode("utf-16"))
    assert [(step.line, str(step)) for step in load_scenario(tmp_path / "s", BENCH).steps] == [
        (4, "1us halt main 240"),
        (5, "1us bypass GUN:VAC 2s"),
        (2, "2us mode shutdown"),
    ]


def test_nothing_follows_the_end():
    assert str(parse_scenario("1us end\n2us reset", BENCH)) == "1us end\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fault GUN:VAC", "starts with its time"),
        ("10 fault GUN:VAC", "without a unit"),
        ("-1us reset", "not a duration"),
        ("31d reset", "30 days"),
        ("1us", "action must follow"),
        ("1us falt GUN:VAC", "did you mean 'fault'"),
        ("1us fault", "TIME fault SIG"),
        ("1us end now", "TIME end"),
        ("1us fault GUN:VAK", "did you mean 'GUN:VAC'"),
        ("1us fault GUN:TRIG", "is an output"),
        ("1us reset GUN:TRIG", "is an output"),
        ("1us expect GUN:VAC permit", "is an input"),
        ("1us expect GUN:TRIG ok", "'permit' or 'inhibit'"),
        ("2s expect GUN:TRIG permit", "never be checked"),
        ("1us bypass HALL:DOOR 1s", "not bypassable"),
        ("1us bypass GUN:VAC 0", "longer than 0"),
        ("1us bypass GUN:VAC 604801s", "7 days"),
        ("1us mode party", "unknown mode"),
        ("1us cut ring 1 2", "unknown network"),
        ("1us cut main 1 3", "not neighbours"),
        ("1us cut main 240 5", "not neighbours"),
        ("1us halt main 6", "no node 6"),
        ("1us corrupt main 1 2 0", "from 1"),
        ("1us drop main 1 2 1 frame", "not a kind of frame"),
        ("1us drop main 1 2 1 pres:2", "no 'pres:2' travels from 1 to 2"),
        ("1us drop main 1 2 1 pres:0", "no 'pres:0' travels"),
        ("1us drop main 2 1 1 soc", "no 'soc' travels"),
        ("1us flip main 1 2 1 12208", "bits 0 to 12207"),
        ("1us stale main 1 2 1 0 soc", "age must be from 1"),
        ("1us stale main 1 2 1 1", "COUNT AGE FRAME"),
        ("1us upset main 1 setings 0 0", "did you mean 'settings'"),
        ("1us upset main 1 local 1024 0", "rows 0 to 1023"),
        ("1us upset main 1 bypass 0 41", "bits 0 to 40"),
    ],
)
def test_refusals(line, cause):
    with pytest.raises(InputError, match=f"^run.txt:2: .*{cause}"):
        parse_scenario(f"1s end\n{line}", BENCH, "run.txt")


def test_a_wired_input_cannot_be_driven(tmp_path):
    signals = [input_row("I", 1, 0), output_row("O", 1, 0)]
    with pytest.raises(InputError, match="wired to 'O'"):
        parse_scenario("0 fault I", write_plant(tmp_path, signals, [], wires=[("O", "I")]))
