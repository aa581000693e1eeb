"""Slips are caught where they are typed, and each hint mends its slip when it is followed to the letter."""

import re

import pytest
from support import THREE_BUS

import ecsim

STATION = """t
.bus hv kv=110
.bus mv kv=20
.bus town kv=20
.param k=2
V1 hv
T1 hv mv s=25MVA uk=12%
L1 mv town r=1ohm x=1ohm
D1 town p=5MW q=1MVAr
D2 mv p=5MW q=1MVAr
"""


def diagnostics(text):
    try:
        return ecsim.parse(text).warnings
    except ecsim.InputError as error:
        return error.diagnostics


def mended(text, diagnostic, advice):
    """Writes `advice` over the value that the diagnostic points at."""
    lines, at = text.split("\n"), diagnostic.position
    line = lines[at.line - 1]
    value = advice.partition("=")[2] or advice
    lines[at.line - 1] = line[: at.column - 1] + re.sub(r"\S+", lambda _: value, line[at.column - 1 :], count=1)
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("card", "typed", "meant"),
    [
        ("L2 mv town r=1.236", "1.236", "r=1.236ohm"),
        ("L2 mv town x={0.1*k}+-10%", "{0.1", "x={0.1*k}ohm+-10%"),
        ("L2 mv town x=k", "k", "x={k}ohm"),
        ("L2 mv town x=1ohm b=400u", "400u", "b={400u}S"),
        ("L2 mv town r=0.2ohm/km x=0.1 len=2km", "0.1", "x=0.1ohm/km"),
        ("L2 mv town r=0.2ohm/km x=0.1ohm len=2km", "0.1", "x=0.1ohm/km"),
        ("L2 mv town r=0.2ohm/km len=2", "2", "2km"),
        ("L2 mv town x=1ohm imax=362", "362", "imax=362A"),
        ("L2 mv town x=[2,1]ohm", "[2", "[1,2]ohm"),
        ("T2 hv mv s=0.63 uk=6%", "0.63", "s=0.63MVA"),
        ("T2 hv mv s=1MVA uk=6% i0=0.07", "0.07", "i0=0.07%"),
        ("T2 hv mv s=1MVA uk=6% p0=0.001", "0.001", "p0=0.001kW"),
        ("T2 hv mv s=1MVA uk=6% v1=115", "115", "v1=115kV"),
        ("T2 hv mv s=1MVA uk=6% v2=21V", "21V", "v2=21kV"),
        ("R1 town vm=20.5V", "20.5V", "vm=20.5kV"),
        ("R1 town vm=20.5V+-0.1V", "20.5V", "vm=20.5kV+-0.1kV"),
        ("R1 town vm=20500kV+-1%", "20500", "vm=20500V+-1%"),
        ("R1 town vm=11.7kV", "11.7", "vm=11.7kVln"),
        ("R1 town vm=[20.4,20.6]", "[20.4", "vm=[20.4kV,20.6kV]"),
        ("R1 town p=50+-1", "50", "p=50MW+-1MW"),
        ("D3 town p=5", "5", "p=5MW"),
        ("R1 town p=5M", "5M", "p=5MW"),
        ("R1 town p=50kW+-1", "50kW", "50kW+-1kW"),
        (".bus far kv=20000", "20000", "kv=20000V"),
    ],
)
def test_a_value_to_write(card, typed, meant):
    (found,) = diagnostics(STATION + card)
    assert card[found.position.column - 1 :].startswith(typed)
    offers = re.findall(r"(?:write|meant, or) (\S*[0-9k]\S*?)(?:, | if| to confirm|$)", found.hint)
    assert offers[0] == meant
    for advice in offers[: 1 if "among values per length" in found.message or "len=" in card else 2]:
        assert diagnostics(mended(STATION + card, found, advice)) == ()


@pytest.mark.parametrize(
    ("cards", "advice", "followed"),
    [
        ("L2 mv town r=0.12ohm/km", "len=4.2km", "{} len=4.2km"),
        ("L2 mv town r={0.12ohm/km}", "len=4.2km", "{} len=4.2km"),
        ("L2 mv town x=1ohm c=1uF", ".base hz=50", "{}\n.base hz=50"),
        ("T2 mv far s=1MVA uk=4% v2=400V\nD3 far", ".bus far kv=", "{}\n.bus far kv=0.4"),
        ("T2 hv mv uk=4%", "s=25MVA", "{} s=25MVA"),
        ("T2 hv mv x=4% pos=1", "step=1.5%", "{} step=1.5%"),
        ("T2 hv mv s=1MVA uk=4%+-1%", "add x=0+-10%", "T2 hv mv s=1MVA uk=4% x=0+-10%"),
        ("T2 hv mv x=4% step=1% pos=0+-3", "add tap=1+-5%", "T2 hv mv x=4% step=1% pos=0 tap=1+-5%"),
        ("L2 hv mv x=1ohm", "a T card", "T2 hv mv x=1ohm"),
        ("L2 mv town model=nayy_50 len=1km\n.base hz=50", ".include <equipment>", "{}\n.include <equipment>"),
        ("R1 town q.tag=Q vm=1", "add q=?", "{} q=?".format("R1 town q.tag=Q vm=1")),
        ("R1 town vm=1\n.pf", "add .se", "{}\n.se"),
    ],
)
def test_something_to_add(cards, advice, followed):
    (found,) = diagnostics(STATION + cards)
    assert advice in found.hint
    assert diagnostics(STATION + followed.replace("{}", cards)) == ()


@pytest.mark.parametrize(
    "text",
    [
        STATION + "R1 town vm=1.02 p=0 q=1MVAr\nR2 mv vm=0.3kV",
        STATION + "L2 mv town r=0 x=2%",
        THREE_BUS + "".join(f"R{k} 2 p=50MW q=30MVAr\n" for k in range(9)),
        THREE_BUS + ".bus 1 kv=20\n.bus 2 kv=20\nL9 1 2 x=1ohm\nL8 1 2 x=0.1 imax=300A\nD9 2 p=5MW",
    ],
)
def test_what_is_no_slip(text):
    assert diagnostics(text) == ()


@pytest.mark.parametrize(
    "title", ["case9", "Texas2000", "Three buses", "Demo grid", "Süd (2024), as built", "S1 a b", ""]
)
def test_a_whole_netlist_can_be_included(cli, title):
    whole = ecsim.parse(THREE_BUS.replace("Three buses", f".title {title}") + ".base mva=50\n.pf qlim")
    cli.write("case.ecn", ecsim.write(whole))

    def including(cards):
        circuit = ecsim.load(cli.write("main.ecn", f"Mine\n.include case.ecn\n{cards}"))
        assert (circuit.title, circuit.base_mva, circuit.buses.names) == ("Mine", 50, ["1", "2", "3"])
        return [analysis.kind for analysis in circuit.analyses], len(circuit.warnings)

    assert including("D9 2 p=0.1") == (["pf"], 0)
    if title:
        assert including("R1 1 vm=1\n.se") == (["se"], 0)
        assert including("R1 1 vm=1") == ([], 0)


def test_the_first_line_of_an_included_file_may_be_a_card(cli):
    for first in ("D7 1", "Sbreaker 1 2", "L9 1 2\n+ x=1"):
        cli.write("part.inc", first)
        circuit = ecsim.load(cli.write("main.ecn", THREE_BUS + ".include part.inc"))
        assert first.split()[0] in circuit.tables[first[0]].names
    for broken in ("L9 1", "Sbreaker north", "Lfeed 1 2 0.01 0.03"):
        cli.write("part.inc", broken + "\n" + "*" * 80 + "\nD7 1")
        assert "part.inc:1:" in cli("check", "main.ecn").err


def test_braces_go_around_each_side_of_a_deviation():
    (found,) = diagnostics(STATION + "R1 town vm=1+-2*0.01")
    readings = ecsim.parse(mended(STATION + "R1 town vm=1+-2*0.01", found, found.hint.split()[-1])).readings
    assert (readings.values[0], readings.sd[0]) == (1, 0.02)
