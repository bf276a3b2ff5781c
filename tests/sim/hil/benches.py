"""A plant of two boards, and bench files for it."""

PLANT = """
format = 1
name = "pair"
pv_prefix = "PAIR"
signals = "pair.csv"
modes = ["run", "service"]

[[network]]
name = "main"
nodes = [1]
cable = "2m"

[[rule]]
name = "vacuum"
when = '"VAC"'
inhibit = ["VALVE", "BEAM"]

[[rule]]
name = "arc"
when = '"ARC"'
inhibit = ["BEAM"]

[[rule]]
name = "door"
when = '"DOOR"'
inhibit = ["LAMP"]
"""
SIGNALS = """name,network,node,direction,channel,healthy,bypass_in,remote
VAC,main,1,in,0,,service,
ARC,main,1,in,1,0,,
DOOR,main,240,in,0,,,
VALVE,main,1,out,0,,,
LOOP,main,1,out,1,,,yes
BEAM,main,240,out,0,,,
LAMP,main,240,out,1,,,
"""
TOP = 'format = 1\nplant = "pair.toml"\nrig = "twin"\n'


def probes(*subjects):
    keys = ("cable = [240, 1]" if each == "cable" else f'signal = "{each}"' for each in subjects)
    return "".join(f"[[probe]]\nchannel = {n}\n{key}\n" for n, key in enumerate(keys, 1))


PROBES = probes("VAC", "BEAM", "VALVE", "cable")
REMOTE = '[[test]]\nname = "remote"\nkind = "response"\ninput = "VAC"\noutput = "BEAM"\n'
LOCAL = '[[test]]\nname = "local"\nkind = "response"\ninput = "VAC"\noutput = "VALVE"\n'
PULL = '[[test]]\nkind = "cable-pull"\ncable = [1, 240]\noutput = ["BEAM", "VALVE"]\n'
CYCLE = '[[test]]\nkind = "cycle"\ncycles = 20\n'
PHY = '[[test]]\nkind = "phy"\ncycles = 20\n'


def write_bench(folder, text, plant=PLANT):
    (folder / "pair.toml").write_text(plant)
    (folder / "pair.csv").write_text(SIGNALS)
    (folder / "bench.toml").write_text(text)
    return folder / "bench.toml"
