import math

import numpy as np
import pytest
from support import THREE_BUS, errors_of, grid, worst

import ecsim
from ecsim.netlist import library
from ecsim.netlist.syntax.source import detect_encoding

BASES = "t\n.base mva=50\n.bus 1 kv=20\n.bus 2 kv=20\n.bus 3 kv=0.4\n.param load=10MW half=0.5\n"


def value_of(card, key):
    return ecsim.parse(BASES + card).tables[card[0]].values[key][0]


@pytest.mark.parametrize(
    ("card", "key", "expected"),
    [
        ("D1 1 p=100MW", "p", 2),
        ("D1 1 p=100mw", "p", 2),
        ("D1 1 p=500kW", "p", 0.01),
        ("D1 1 q=-25MVAr", "q", -0.5),
        ("D1 1 q=250kvar", "q", 0.005),
        ("D1 1 p=5MVA", "p", 0.1),
        ("D1 1 p=3pu", "p", 3),
        ("D1 1 p=20m", "p", 0.02),
        ("D1 1 p=0.000002Meg", "p", 2),
        ("V1 1 vm=21kV", "vm", 1.05),
        ("V1 1 va=0.5rad", "va", math.degrees(0.5)),
        ("V1 1 va=30°", "va", 30),
        ("R1 1 im=1kA", "im", math.sqrt(3) * 20 / 50),
        ("R1 1 im=100A", "im", math.sqrt(3) * 2 / 50),
        ("L1 1 2 x=4ohm", "x", 0.5),
        ("L1 1 2 x=12%", "x", 0.12),
        ("L1 1 2 x=1 b=500uS", "b", 0.004),
        ("T1 1 3 x=0.0016ohm", "x", 0.5),
        ("Y1 1 b=10MVAr", "b", 0.2),
        ("D1 1 p={load*half + 5MW}", "p", 0.2),
        ("D1 1 p={2*3}MW", "p", 0.12),
        ("D1 1 p=-{half}", "p", -0.5),
        ("D1 1 p='half / 2'", "p", 0.25),
        ("D1 1 p={-2**2 + 2^3^0 - 1 - 1}", "p", -4),
        ("D1 1 p={max(1, half, 0) * sin(30deg) / sqrt(4)}", "p", 0.25),
        ("D1 1 p={load > 5MW && half < 1 ? 2 : 3}", "p", 2),
    ],
)
def test_values(card, key, expected):
    assert value_of(card, key) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("reading", "value", "sd", "exact"),
    [
        ("vm=1.02", 1.02, 0.00408, False),
        ("phi=20", 20, 0.35, False),
        ("p=-2", -2, 0.02, False),
        ("vm=1.02+-0.003", 1.02, 0.003, False),
        ("vm=1.02 ± 1%", 1.02, 0.0102, False),
        ("vm=[1.01, 1.04]", 1.025, 0.005, False),
        ("vm=[20,20.6]kV", 1.015, 0.005, False),
        ("p=25MW+-1MW", 0.5, 0.02, False),
        ("vm=1.06+-0", 1.06, 0, True),
        ("vm=[1,1]", 1, 0, False),
        ("model=fine vm=1.02", 1.02, 0.00102, False),
        ("model=FINE p=1", 1, 0.04, False),
        ("model=fine q=1", 1, 0.01, False),
        ("model=fine vm=1+-0.5", 1, 0.5, False),
    ],
)
def test_deviations(reading, value, sd, exact):
    readings = ecsim.parse(f"{BASES}.model fine rtu (vm=0.1% p=2MW)\nR1 1 {reading}").readings
    assert (readings.values[0], readings.deviations(readings.values)[0]) == pytest.approx((value, sd))
    assert readings.exact[0] == exact


def test_spices_habits():
    text = """Three buses ; not a comment here
* a comment
\tl12  1 2 R = 0.01, X=0.03 ; inline
* between a line and its continuation

+ b=
+ 20m $ inline too
L13 1 Three r=.02 x=5e-2
T23 2 THREE r=0 x=0.08 tap=0.98
V1 1 GND vm=1.02
Dgone 2 off p=9 q=9
D2 2 p=0.5 q=0.3
D3 three p=1.5 q=0.8
.END
this is ignored"""
    circuit = ecsim.parse(text)
    assert circuit.title == "Three buses ; not a comment here"
    assert [warning.message for warning in circuit.warnings] == ["everything after .end is ignored"]
    (result,) = ecsim.run(circuit)
    assert (result.analysis, result.bus_names) == ("pf", ["1", "2", "Three"])
    assert worst(result, grid(THREE_BUS).voltage) < 1e-12


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(cli, encoding, newline):
    text = "Zürich\nL1 Zürich\u00a0Genève\tx = 0.1\nR1 Genève vm=1±0.01 p=–0.5\n".replace("\n", newline)
    circuit = ecsim.load(cli.write("x.ecn", text, encoding))
    assert (circuit.title, circuit.buses.names) == ("Zürich", ["Zürich", "Genève"])
    assert circuit.readings.values.tolist() == [1, -0.5]
    assert circuit.readings.sd[0] == 0.01
    assert not any("encoding" in warning.message for warning in circuit.warnings)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Киев", "cp1251"), ("北京", "gbk"), ("東京", "cp932"), ("Łódź", "cp1250")]
)
def test_another_code_page_gets_a_warning(cli, name, encoding):
    (warning,) = ecsim.load(cli.write("x.ecn", f"Grid\nV1 1 vm=1 ; {name}\nD1 1 p=1 q=0\n", encoding)).warnings
    assert (warning.position.line, warning.hint) == (2, "save it as UTF-8")


def test_a_windows_byte_among_utf8(tmp_path):
    (path := tmp_path / "x.ecn").write_bytes("Malmö\n".encode("cp1252") + "R1 Genève vm=1±0.01\n".encode())
    circuit = ecsim.load(path)
    assert (circuit.title, circuit.buses.names, circuit.readings.sd[0]) == ("Malmö", ["Genève"], 0.01)


def test_the_start_of_a_file_may_end_inside_a_character(tmp_path):
    assert detect_encoding("time,März".encode()[:7]) == "utf-8"
    (path := tmp_path / "x.ecn").write_bytes("t\nD1 Café".encode("cp1252"))
    assert ecsim.load(path).buses.names == ["Café"]


def test_a_minus_sign_from_a_pdf_and_a_blank_first_line():
    assert ecsim.parse("\nD1 1 p=\u22121e\u22122").tables["D"].values["p"] == [-0.01]
    assert ecsim.parse("\n\nMy grid\nD1 1").title == "My grid"


def test_the_graph():
    graph = ecsim.parse(THREE_BUS + "L12b 1 2 x=1 off").graph
    assert graph["1"]["2"] == {"L12": {"card": "L", "off": False}, "L12b": {"card": "L", "off": True}}
    assert graph.nodes["3"]["elements"] == ["D3"]


def test_subcircuits_have_their_own_names_parameters_and_models():
    circuit = ecsim.parse("""t
.param k=2 x=9
.subckt outer a b params: x=0.1 line=none
.param y={x*k}
.model m rtu vm={k}%
.subckt inner p q scale=1
L1 p q x={y*scale}
.ends inner
X1 a mid inner
X2 mid b inner scale={k+1}
R1 a branch={line} vm=1 p=1 model=m
R2 mid branch=X2.L1 p=1
.ends
Lfeed 0 1 x={x}
Xa 1 2 outer x=0.2 line=Lfeed
Xb 1 2 OUTER line=Lfeed off
""")
    assert circuit.buses.names == ["1", "Xa.mid", "2", "Xb.mid"]
    assert circuit.branches.names == ["Lfeed", "Xa.X1.L1", "Xa.X2.L1", "Xb.X1.L1", "Xb.X2.L1"]
    assert circuit.tables["L"].values["x"] == pytest.approx([9, 0.4, 1.2, 0.2, 0.6])
    assert circuit.branches.live.tolist() == [True, True, True, False, False]
    assert circuit.readings.names == ["Xa.R1.vm", "Xa.R1.p", "Xa.R2.p"]
    assert (circuit.readings.branch.tolist(), circuit.readings.relative[0]) == ([0, 0, 2], 0.02)


def test_includes_are_relative_to_the_including_file(cli):
    cli.write("parts/my lines.inc", ".lib values.lib hot\nL1 1 2 x={x}\n.include <meters>\n.include <meters>\n.end\n")
    cli.write("parts/values.lib", ".lib cold\n.param x=0.1\n.endl\n.lib hot\n.param x=0.3\n.endl hot\n")
    circuit = ecsim.load(
        cli.write("main.ecn", 't\n.include "parts\\my lines.inc"\nV1 1\nD2 2 p=1\nR1 1 vm=1 model=class1\n')
    )
    assert ecsim.power_flow(circuit).voltage[1] == pytest.approx(0.9 - 0.3j)
    assert circuit.readings.relative[0] == pytest.approx(0.01 / math.sqrt(3))
    assert not circuit.warnings


@pytest.mark.parametrize(
    ("step", "values"),
    [
        ("param p 0.1 0.3 0.1", [0.1, 0.2, 0.3]),
        ("p 1 0 -0.4", [1, 0.6, 0.2]),
        ("param p list 0.5 {1/4} 1", [0.5, 0.25, 1]),
        ("dec param p 0.01 1 1", [0.01, 0.1, 1]),
    ],
)
def test_each_step_is_an_entry(step, values):
    results = ecsim.run(ecsim.parse(f"t\n.param p=9\nV1 1\nL1 1 2 x=0.3\nD2 2 p={{p}}\n.step {step}\n.print vm(2)"))
    entries = results.to_dict()["analyses"]
    assert [entry["step"]["p"] for entry in entries] == pytest.approx(values)
    assert [entry["print"]["vm(2)"] for entry in entries] == pytest.approx(
        np.cos(np.arcsin(0.6 * np.array(values)) / 2)
    )


def test_steps_nest_and_a_bad_point_is_named():
    text = "t\n.param a=1 b=1\nV1 1 vm={a}\nT1 1 2 x=1 tap={b}\n.step a list 1 1.5\n.step b list 1 %s"
    assert [result.vm[1] for result in ecsim.run(ecsim.parse(text % 2))] == pytest.approx([1, 0.5, 1.5, 0.75])
    assert errors_of(text % 0)[0].trail == ("at the step a=1, b=0",)


def test_options_give_way_to_the_analysis_and_then_to_the_caller():
    circuit = ecsim.parse(
        library.find("tutorial").read_text().replace(".se\n", ".options method=linear\n.se\n.se method=wls\n")
    )
    assert [result.method for result in ecsim.run(circuit)] == ["linear", "wls"]
    assert [result.method for result in ecsim.run(circuit, "robust")] == ["robust", "robust"]


def test_the_three_winding_transformer_has_its_short_circuit_impedances():
    text = "t\n.include <three_winding>\nV1 a\nX1 a b c three_winding x12=0.1 x13=0.3 x23=0.25 shift3=30\nD1 c p=1"
    assert ecsim.power_flow(ecsim.parse(text)).voltage[-1] == pytest.approx((0.9 - 0.3j) * np.exp(-1j * math.pi / 6))


@pytest.mark.parametrize("name", library.entries())
def test_the_standard_library(cli, name):
    assert name in cli("examples").out
    assert cli("check", name).status == 0
    if not cli("examples", name).out.startswith("*"):
        done = cli("run", name)
        assert (done.status, done.err) == (0, "")
        assert ("looks wrong" in done.out) == (name in ("demo_baddata", "demo_town"))


def test_the_examples_show_what_they_say():
    assert ecsim.run(ecsim.load("demo_tap")).tables["parameters"]["estimated"] == pytest.approx([0.98], abs=0.002)
    coupler = ecsim.run(ecsim.load("demo_substation")).summary["print"]["p(Xsub.Scoupler)"]
    assert coupler == pytest.approx(0.602 - 0.712, abs=0.002)
    assert [round(result.vm[1], 2) for result in ecsim.run(ecsim.load("demo_qlim"))] == [1.04, 0.99]
