"""Cards that are read as columns give what they give one by one."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sizes import examples

import ecsim
from ecsim.netlist.elaboration import cells
from ecsim.netlist.syntax import runs

LINES = [
    "L1 a b r=0.1 x=0.2 ; a label",
    "L2 B c R=0.1 X=0.3",
    "  l3 c é x=0.2 r=0.1 off",
    "L4 a c x=0.4ohm",
    "L5 a d r=0.1 x=oops",
    "L6 a d r=0.1 y=2",
    "L7 a x=1",
    "L8 a d model=cable",
    "T1 d 0 x=0.1+-5% tap=[0.9,1.1]",
    "S1 d e",
    "S2 e f off",
    "S3 e f gnd",
    '.bus a kv=20 zero ; "north" end',
    ".BUS c kv=20",
    ".bus g off",
    ".truth a vm=1 va=0",
    "R1 a vm=1.0",
    "R2 b branch=L1 p=5MW q=20",
    "R3 b branch=L9 p=0.1 q=0.2",
    "R4 c lead pf=0.9 im=1",
    "R5 c off pf=0.9 im=1",
    "R6 c pf=1.9 im=1 lead",
    "R7 c model=meter vm=1",
    "r1 c vm=1.0",
    "G1 f p=1 vm=1 remote=a",
    "Q1 a b",
    "X1 a part",
    "* a comment",
    ".se",
]
DEFINITIONS = ".model cable line r=0.1 x=0.2\n.model meter rtu vm=1%\n.subckt part n\nD1 n p=1\nL1 n m x=1\n.ends\n"


def outcome(text, shortest):
    with mock.patch.object(runs, "SHORTEST", shortest):
        try:
            circuit = ecsim.parse(text)
        except ecsim.InputError as error:
            return sorted(map(str, error.diagnostics))
    places = [(table.order.tolist(), table.line.tolist()) for table in circuit.tables.values()]
    return ecsim.write(circuit), places, sorted(map(str, circuit.warnings))


@examples(150, 1500)
@given(st.lists(st.sampled_from(LINES), min_size=1, max_size=10, unique=True))
def test_the_same_circuit_or_the_same_diagnostics(lines):
    text = f"t\n{DEFINITIONS}.param z={{1}}\n" + "\n".join(lines)
    assert outcome(text, 1) == outcome(text, np.inf)


@pytest.mark.parametrize("measure", ["paper", "scada"])
def test_a_converted_case(measure):
    text = ecsim.write(ecsim.convert("case300", measure))
    assert outcome(text, 200) == outcome(text, np.inf)


AMOUNTS = st.sampled_from(["0", "1", "-2.5", "+.125e1", "0.37", "1e90", "1e101", "?", "big"])
UNITS = st.sampled_from(["", "", "pu", "%", "kV", "kW", "MW", "M", "m", "kWh", "A", "ohm", "uS", "deg", "rad", "oops"])
CELLS = st.builds("{}{}".format, AMOUNTS, UNITS)
CELLS |= st.builds("{0}{2}{3}{1}{2}".format, AMOUNTS, AMOUNTS, UNITS, st.sampled_from(["+-", "±"]))
CELLS |= st.builds("{}+-{}".format, CELLS, CELLS)


@given(
    st.sampled_from(["R{} a p=", "R{} a vm=", "R{} b im=", "R{} a im=", "P{} a vm=1 va=", "L{} a c x=", "Y{} a b="]),
    CELLS,
)
@examples(300, 3000)
def test_cells_of_one_form_are_read_together_as_they_are_alone(card, cell):
    text = "t\n.param big=3\n.base mva=7\n.bus a kv=11.3\n.bus c kv=11.3\nL0 a b x=1\n"
    text += "".join(f"{card.format(k)}{each}\n" for k, each in enumerate([cell, "0.5", cell], 1))

    def outcome(many):
        with mock.patch.object(cells, "_MANY", many):
            try:
                circuit = ecsim.parse(text)
            except ecsim.InputError as error:
                return str(error)
        table = circuit.tables[card[0]]
        numbers = [
            *table.values.values(),
            *(part for spread in table.spreads.values() for part in vars(spread).values()),
        ]
        return ecsim.write(circuit), list(map(str, circuit.warnings)), repr([column.tolist() for column in numbers])

    assert outcome(1) == outcome(100)
