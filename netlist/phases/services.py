"""Which legs a customer's meter reads, where they are not just those that its card names."""

from __future__ import annotations

import numpy as np

from ecsim.models.arrays import Mask
from ecsim.models.phases.wires import PHASES, WIRES
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.phases.nodes import LEGS, TOUCHES, Nodes
from ecsim.netlist.readings import VOLTAGE_KEYS

BETWEEN_PHASES = np.array([set(leg) <= set(PHASES) for leg in LEGS])
TO_NEUTRAL = np.array([leg[0] in PHASES and leg[1] == "n" for leg in LEGS])


def centre_tapped(circuit: Circuit) -> Mask:
    """The buses that lines and switches join to the secondary of a centre-tapped transformer."""
    transformers, branches = circuit.tables["T"], circuit.branches
    split = np.array([group.lower() == "split" for group in transformers.note("group")], bool)
    if not split.any():
        return np.zeros(len(circuit.buses), bool)
    ends = np.delete(branches.nodes, branches.rows["T"], axis=0)
    part = components(len(circuit.buses), ends[(ends >= 0).all(axis=1)])
    return np.isin(part, part[transformers.nodes[split, 1]])


def as_metered(circuit: Circuit, nodes: Nodes, read: Mask, across: Mask, of: dict[str, Mask]) -> tuple[Mask, Mask]:
    """The legs that each reading is taken on, and whether those are legs and not wires. `of` has each card's."""
    readings, read, across = circuit.readings, read.copy(), across.copy()
    drawing = np.zeros((len(circuit.buses), len(LEGS)), bool)
    for letter in "DG":
        np.logical_or.at(drawing, circuit.tables[letter].nodes[:, 0], of[letter])
    drawing, powers = drawing[readings.bus], readings.of("p", "q")
    split = centre_tapped(circuit)[readings.bus] & (nodes.exists[readings.bus, : len(PHASES)].sum(axis=1) == 2)

    # A meter across a centre-tapped service reads all that it draws, and its voltage is that of both halves.
    whole = split & (read & BETWEEN_PHASES).any(axis=1) & powers
    whole &= (readings.branch >= 0) | (drawing.any(axis=1) & ~(drawing & read).any(axis=1))
    read[whole], across[whole] = False, False
    in_volts = split & ~read.any(axis=1) & readings.of("vm") & np.isin(readings.units, ("V", "kV"))

    # One to the neutral reads the loads of its phase, though the netlist may have those to ground.
    grounded = (read & TO_NEUTRAL & ~drawing).any(axis=1) & (readings.branch < 0) & ~readings.of(*VOLTAGE_KEYS)
    phase = np.pad(read[:, TO_NEUTRAL], ((0, 0), (0, len(LEGS) - len(PHASES))))
    grounded &= (phase & drawing).any(axis=1)
    read[grounded] = phase[grounded]

    if readings.has_devices:
        _on_devices(circuit, nodes, read, across, of)
    in_volts &= read.sum(axis=1) != 1
    read[in_volts] = BETWEEN_PHASES & (
        nodes.exists[readings.bus[in_volts], : len(PHASES)] @ TOUCHES.T[: len(PHASES)].astype(int) == 2
    )
    return read, across


def _on_devices(circuit: Circuit, nodes: Nodes, read: Mask, across: Mask, of: dict[str, Mask]) -> None:
    """A device's meter is on its legs: all of them, or that of the phase which it names."""
    readings = circuit.readings
    legs = {name.lower(): own for letter in "DG" for name, own in zip(circuit.tables[letter].names, of[letter])}
    for k, name in enumerate(readings.devices):
        if not name or not (own := legs[name.lower()]).any():
            continue
        if read[k].any():
            named = TOUCHES[np.argmax(read[k])] & (np.array(list(WIRES)) != "n")
            own = own & (TOUCHES[:, : len(PHASES)] == named[: len(PHASES)]).all(axis=1)
        if own.any():
            read[k], across[k] = own, True
        elif readings.quantities[k] not in VOLTAGE_KEYS:
            table = readings.tables[readings.table[k]]
            has = " ".join(leg.removesuffix("g") for leg, on in zip(LEGS, legs[name.lower()]) if on)
            nodes.refuse(
                table, [readings.row[k]], f"reads a leg that {name} does not have", "(ph|across)", f"it has {has}"
            )
