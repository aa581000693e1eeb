"""Reading and writing the three-phase cards."""

import numpy as np
import pytest

import ecsim

START = """t
.phases 3
.base hz=60
.bus src kv=115
.bus 650 kv=4.16
.bus 632 kv=4.16
.bus 645 kv=4.16
.bus house kv=0.208
V1 src
S1 650 632
.model c1 line per=mi r="0.35|0.16 0.34" x="1.02|0.50 1.05"
L1 632 645 ph=bc model=c1 len=500ft
T1 src 650 group=Dyn1 s=5MVA uk=8% ur=1%
Tsvc 645 house ph=b group=split s=25kVA uk=2%
D2 645 across=bc p=230kW q=132kVAr zip="1 0 0"
R1 632 branch=L1 ph=b p=330kW q=120kVAr
"""


def test_a_circuit_reads_back_as_it_was_written():
    circuit = ecsim.parse(START + "R2 house across=ab vm=240V+-1V im=10A\nY1 645 ph=c b=1mS v=2.4kV")
    text = ecsim.write(circuit)
    assert not circuit.warnings
    assert '.model c1 line per=mi r="0.35|0.16 0.34" x="1.02|0.50 1.05"\n' in text
    assert "L1 632 645 ph=bc len=500ft model=c1\n" in text
    assert "R2 house across=ab vm=240V+-1V im=10A" in text
    assert ecsim.write(again := ecsim.parse(text)) == text
    assert np.array_equal(ecsim.power_flow(again).solution.voltage, ecsim.power_flow(circuit).solution.voltage)


def test_a_meter_class_gives_its_deviation_on_the_phase():
    circuit = ecsim.parse(START + ".model smart rtu vm=1.2V\nR2 house ph=a vm=120V model=smart")
    assert circuit.readings.sd[-1] == pytest.approx(0.01 * circuit.readings.values[-1])


@pytest.mark.parametrize(
    ("card", "at", "message"),
    [
        ("D9 645 ph=a p=1kW q=0", "a p", "D9 is on phase a, which bus 645 does not have"),
        ("G9 645 across=ab p=1kW q=0", "ab p", "G9 is on phase a"),
        ("R9 house ph=c vm=1", "c vm", "R9 is on phase c"),
        ("D9 632 across=an p=1kW q=0", "an p", "D9 is on the neutral"),
        ("Y9 645 b=1kVAr", "Y9", "Y9 is on phase a"),
        ("L9 645 far ph=ab r=0.1\nD9 far p=1kW q=0", "ab r", "L9 is on phase a, which bus 645 does not have"),
        ("L9 645 far r=0.1\nD9 far p=1kW q=0", "L9", "L9 is on phase a"),
        ("T9 645 far across=ca ph2=a s=1MVA uk=2%\n.bus far", "ca ph2", "T9 is on phase a"),
        ("R9 632 branch=L1 ph=a p=1kW", "a p", "R9 reads a phase that its branch does not have"),
        ("R9 632 branch=L1 across=bc im=1A", "bc", "R9 reads a flow across two wires"),
        ("R9 632 im=1A", "1A", "R9 needs ph= or across= for im"),
        ("D9 632 ph=ax p=1kW", "ax", "cannot read ph=ax"),
        ('D9 632 p=1kW zip="1 1 1"', '"1', "cannot read zip"),
        ("L9 650 632 model=c1 len=1m", "c1", "L9 needs a wire in ph= for each row of"),
        ('L9 650 632 ph=ab r="1 2|3 4"', '"1', "cannot read rmatrix"),
        ("L9 650 632 ph=bc model=c1", "c1", "L9 has per= but no length"),
        ("T9 src 650 group=Dyn0 s=1MVA uk=4%", "Dyn0", "T9 cannot be Dyn0"),
        ("T9 src 650 group=Yzn5 s=1MVA uk=4%", "Yzn5", "T9 has a zigzag winding"),
        (".truth 632 vm=1 va=0", ".truth", ".truth cannot be given in three phases"),
    ],
)
def test_a_fault_is_reported_at_its_place(card, at, message):
    with pytest.raises(ecsim.InputError) as raised:
        ecsim.parse(START + card)
    first = raised.value.diagnostics[0]
    assert first.message.startswith(message)
    assert first.position.line == START.count("\n") + 1
    assert first.position.text[first.position.column - 1 :].startswith(at)


def test_a_balanced_netlist_is_told_how_to_have_phases():
    with pytest.raises(ecsim.InputError, match=r"add \.phases 3"):
        ecsim.parse("t\nV1 1\nL1 1 2 x=0.1\nD2 2 ph=a p=1")
