"""Textbook formulas on dense matrices, written apart from the package, to give the tests their expected values."""

import cmath
import math
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import ecsim

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
needs_posix = pytest.mark.skipif(os.name != "posix", reason="it needs the signals, links or shell of POSIX")
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the reference data is not beside the repository")

THREE_BUS = """Three buses
L12 1 2 r=0.01 x=0.03 b=0.02
L13 1 3 r=0.02 x=0.05
T23 2 3 r=0 x=0.08 tap=0.98
V1 1 vm=1.02
D2 2 p=0.5 q=0.3
D3 3 p=1.5 q=0.8
"""
# What the small MATPOWER and RAW cases of the format tests must convert to.
CASE_AS_NETLIST = """t
.bus 1
.bus 2
.bus 3
L1 1 2 r=0.01 x=0.03 b=0.02
L2 1 3 r=0.02 x=0.05
T3 2 3 x=0.08 tap=0.98
Y2 2 b=0.05
V1 1 vm=1.02
G2 2 p=0.4 vm=1.01
D2 2 p=0.5 q=0.3
D3 3 p=1.5 q=0.8
"""
FORMULAS = {
    "vr": lambda v, i: v.real,
    "vi": lambda v, i: v.imag,
    "vm": lambda v, i: abs(v),
    "va": lambda v, i: math.degrees(cmath.phase(v)),
    "ir": lambda v, i: i.real,
    "ii": lambda v, i: i.imag,
    "im": lambda v, i: abs(i),
    "ia": lambda v, i: math.degrees(cmath.phase(i)),
    "p": lambda v, i: (v * i.conjugate()).real,
    "q": lambda v, i: (v * i.conjugate()).imag,
    "g": lambda v, i: (i / v).real,
    "b": lambda v, i: -(i / v).imag,
    "phi": lambda v, i: math.degrees(cmath.phase(v * i.conjugate())),
    "pf": lambda v, i: math.cos(cmath.phase(v * i.conjugate())),
}


class Grid:
    """A solved grid that writes meter cards. A terminal is a bus's index and a branch's name, or None."""

    def __init__(self, circuit):
        self.circuit, self.names = circuit, circuit.buses.names
        self.text = ecsim.write(circuit).replace(".pf\n", "").replace(".end\n", "")
        self.voltage = ecsim.power_flow(circuit).voltage
        n = len(self.names)
        self.rows = {(bus, None): np.zeros(n, complex) for bus in range(n)}
        for letter in "LT":
            table = circuit.tables[letter]
            for row in np.flatnonzero(~table.flags["off"]):
                value = {"tap": 1, "shift": 0} | {key: column[row] for key, column in table.values.items()}
                series, half = 1 / complex(value["r"], value["x"]), complex(value["g"], value["b"]) / 2
                ratio = cmath.rect(value["tap"], math.radians(value["shift"]))
                block = (
                    [(series + half) / abs(ratio) ** 2, -series / ratio.conjugate()],
                    [-series / ratio, series + half],
                )
                for bus, entries in zip(table.nodes[row].tolist(), block):
                    self.rows[bus, table.names[row]] = np.zeros(n, complex)
                    self.rows[bus, table.names[row]][table.nodes[row]] = entries
                    self.rows[bus, None] -= self.rows[bus, table.names[row]]
        shunts = circuit.tables["Y"]
        for (bus,), g, b in zip(shunts.nodes.tolist(), shunts.values["g"], shunts.values["b"]):
            self.rows[bus, None][bus] -= complex(g, b)
        self.buses = [terminal for terminal in self.rows if terminal[1] is None]
        self.ends = [terminal for terminal in self.rows if terminal[1]]
        self._count = 0

    def read(self, terminal, key, voltage=None):
        voltage = self.voltage if voltage is None else voltage
        return FORMULAS[key](complex(voltage[terminal[0]]), complex(self.rows[terminal] @ voltage))

    def cards(self, letter, terminals, keys, suffix=""):
        lines = []
        for terminal in terminals:
            self._count += 1
            branch = f" branch={terminal[1]}" if terminal[1] else ""
            values = " ".join(f"{key}={self.read(terminal, key)!r}{suffix}" for key in keys.split())
            lead = " lead" if "pf" in keys.split() and self.read(terminal, "q") < 0 else ""
            lines.append(f"{letter}m{self._count} {self.names[terminal[0]]}{branch} {values}{lead}\n")
        return "".join(lines)

    def with_meters(self, *cards):
        return ecsim.parse(self.text + "".join(cards))

    def jacobian(self, readings, voltage=None):
        """Of (terminal, key) pairs, with respect to each bus's real part and then each imaginary part."""
        rows, n = [], len(self.names)
        voltage = self.voltage if voltage is None else voltage
        for terminal, key in readings:
            v, i = voltage[terminal[0]], self.rows[terminal] @ voltage
            dv = np.eye(1, 2 * n, terminal[0])[0] + 1j * np.eye(1, 2 * n, n + terminal[0])[0]
            di = np.concatenate([self.rows[terminal], 1j * self.rows[terminal]])
            power = dv * i.conjugate() + v * di.conj()
            slopes = {"vr": dv.real, "vi": dv.imag, "ir": di.real, "ii": di.imag, "p": power.real, "q": power.imag}
            rows.append((slopes | {"vm": (dv / v).real * abs(v), "va": (dv / v).imag})[key])
        return np.array(rows)


@cache
def grid(case):
    return Grid(ecsim.parse(case) if "\n" in case else ecsim.convert(case))


def worst(result, voltage):
    assert result.status == "solved", result
    return np.abs(result.voltage - voltage).max()


def against_file(result, path):
    """The largest distance from a file of bus, vm, va or of bus, vr, vi."""
    bus, a, b = np.loadtxt(path, delimiter=",", skiprows=1).T
    expected = a * np.exp(1j * np.radians(b)) if path.read_text().startswith("bus,vm") else a + 1j * b
    index = {name: k for k, name in enumerate(result.bus_names)}
    assert result.status == "solved"
    return np.abs(result.voltage[[index[str(int(number))] for number in bus]] - expected).max()


def errors_of(text):
    with pytest.raises(ecsim.InputError) as caught:
        ecsim.run(ecsim.parse(text, "x.ecn"))
    return [entry for entry in caught.value.diagnostics if entry.severity == "error"]
