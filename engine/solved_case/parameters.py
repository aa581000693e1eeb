"""The branches and shunts as an estimate found them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.solution import Solution
from ecsim.models.arrays import Floats, Mask
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.factors import with_values
from ecsim.netlist.table import Table

_MOST_CHANGE = 0.5  # of an impedance or a charging; a branch that carries next to nothing would seem to need more


def with_estimated_parameters(circuit: Circuit, solution: Solution) -> Circuit:
    """With the values of the parameters that were unknowns."""
    found: dict[str, dict[str, Floats]] = {}
    places = {name: (letter, row) for letter in "LTY" for row, name in enumerate(circuit.tables[letter].names)}
    for parameter, value in zip(solution.network.parameters, solution.parameters.tolist()):
        # In three phases, a shunt has a parameter for each leg, which add up to its card's.
        letter, row = places.get(parameter.element) or places[parameter.element.rpartition(".")[0]]
        stated = circuit.tables[letter].values[parameter.key]
        found.setdefault(letter, {}).setdefault(parameter.key, stated.copy())[row] += value - parameter.value
    for letter, values in found.items():
        circuit = with_values(circuit, letter, values)
    return circuit


def with_tolerances_taken_up(circuit: Circuit, solution: Solution) -> Circuit:
    """With the `r`, `x` and `b` at which each balanced branch carries the estimate's currents between its voltages.

    No resistance turns negative, but in a leg of a star. What these bounds leave over falls to the injections, and
    of a branch's two ends to that which is no star point and draws power anyway.
    """
    network, (voltage, current) = solution.network, solution.phasors
    allowed, errors = np.zeros((2, len(network.live)), bool), network.branch_errors
    allowed[errors.shunt.astype(int), errors.branch] = True
    allowed &= np.append(solution.known, True)[circuit.branches.nodes].all(axis=1)
    legs = {letter: _is_leg(circuit.tables[letter]) for letter in "LT"}
    inner = 1.0 * solution.circuit.zero_injection
    for letter in "LT":
        np.add.at(inner, circuit.tables[letter].nodes[legs[letter]], 1.0)
    for letter in "LT":
        table, rows = circuit.tables[letter], circuit.branches.rows.get(letter)
        if rows is None:
            continue
        values, v = table.values, np.append(voltage, 0)[table.nodes.T]
        i = np.array([current[network.end_terminals(end)[rows]] for end in (0, 1)])
        i -= v * [values[f"g_{end}"] + 1j * values[f"b_{end}"] for end in ("from", "to")]
        ratio = values.get("tap", 1.0) * np.exp(1j * np.radians(values.get("shift", 0.0)))
        v[0], i[0] = v[0] / ratio, i[0] * np.conj(ratio)
        stated = values["r"] + 1j * values["x"]
        with np.errstate(all="ignore"):
            change = (2 * i.sum(axis=0) / v.sum(axis=0)).imag - values["b"]
            change = np.clip(np.nan_to_num(change), *np.multiply.outer([-_MOST_CHANGE, _MOST_CHANGE], abs(values["b"])))
            b = values["b"] + change * (allowed[1, rows] & (letter == "L"))
            series = (i - v * (values["g"] + 1j * b) / 2) * [[1], [-1]]
            side = np.sign(np.diff(np.append(inner, 0.0)[table.nodes])[:, 0])
            z = (v[0] - v[1]) / (series[0] * (1 - side) / 2 + series[1] * (1 + side) / 2)
            z = np.where(allowed[0, rows] & (np.abs(z - stated) < _MOST_CHANGE * np.abs(stated)), z, stated)
        r = np.where(legs[letter] | (values["r"] < 0), z.real, z.real.clip(min=0.0))
        circuit = with_values(circuit, letter, {"r": r, "x": z.imag, "b": b})
    return circuit


def _is_leg(table: Table) -> Mask:
    return table.flags.get("leg", False) | (table.origin["side"] != "")


def as_certain(circuit: Circuit) -> Circuit:
    """For a power flow: with no meters, deviations or true state."""
    none = np.zeros(0, int)
    tables = {
        letter: t.take(none) if letter in "PR" else replace(t, spreads={}) for letter, t in circuit.tables.items()
    }
    blank = np.full(len(circuit.buses), np.nan)
    buses = replace(circuit.buses, true_vm=blank, true_va=blank, zero=np.zeros(len(blank), bool))
    prints = tuple(item for item in circuit.prints if item.kind != "reading" and item.analysis in ("", "pf"))
    return replace(circuit, tables=tables, buses=buses, prints=prints, readings_files=(), sweep=None, warnings=())
