"""Whether the voltages stored in a case are a solution of it. If so, its controls have done their work already."""

from __future__ import annotations

import numpy as np

from ecsim.models import demand
from ecsim.models.arrays import Complexes, Ints
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components

_MISMATCH = 2.0  # MVA that a bus may be left with, apart from the effect of rounding
_ROUNDING = 2e-5  # of a voltage written to five decimals


def joined_nodes(circuit: Circuit) -> Ints:
    """Labels the buses by the node that branches with no impedance make of them."""
    ends, neutral = [], {"r": 0, "x": 0, "tap": 1, "shift": 0}
    for table in (circuit.tables[letter] for letter in "LTS"):
        plain = [table.values[key] == value for key, value in neutral.items() if key in table.values]
        ends.append(table.nodes[np.all([circuit.live(table), *plain], axis=0)])
    return components(len(circuit.buses), np.concatenate(ends))


def is_solution(circuit: Circuit, voltage: Complexes) -> bool:
    """Adds up the power that leaves each node, but for what a slack or a regulating plant is free to supply."""
    node = joined_nodes(circuit)
    left, allowed = np.zeros(len(node), complex), np.full(len(node), _MISMATCH / circuit.base_mva)
    free_p, free_q = np.zeros((2, len(node)), bool)
    for letter in "LTYDGV":
        table = circuit.tables[letter]
        live = circuit.live(table)
        bus, values = table.nodes[live].T, {key: table.values[key][live] for key in table.card.by_key}
        v = voltage[bus]
        if letter in "LT":
            z, half = values["r"] + 1j * values["x"], (values["g"] + 1j * values["b"]) / 2
            y = np.where(z == 0, 0, 1 / z)
            inner = np.array([v[0] / values.get("tap", 1) / np.exp(1j * np.radians(values.get("shift", 0))), v[1]])
            shunts = np.array([values[f"g_{end}"] - 1j * values[f"b_{end}"] for end in ("from", "to")])
            leaving = inner * ((inner - inner[::-1]) * y + inner * half).conj() + np.abs(v) ** 2 * shunts
            np.add.at(allowed, node[bus], _ROUNDING * np.abs([y, y]))
        elif letter == "Y":
            leaving = np.abs(v) ** 2 * (values["g"] - 1j * values["b"])
        elif letter == "D":
            p, q = demand.drawn(np.abs(v), **values)
            leaving = p + 1j * q
        else:
            leaving = np.zeros(bus.shape) - values.get("p", 0) - 1j * np.nan_to_num(values.get("q", 0))
            free_q[node[bus[0, ~np.isnan(values["vm"])]]] = True
            free_p[node[bus]] |= letter == "V"
        np.add.at(left, node[bus], leaving)
    return bool((np.hypot(left.real * ~free_p, left.imag * ~free_q) < allowed).all())
