"""The cards of a three-phase solved case: a load for each leg where they differ, and sources with their unbalance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.mna.devices import Devices
from ecsim.engine.powerflow.newton import power_flow
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Texts
from ecsim.models.phases import devices as cards
from ecsim.models.phases.line import from_sequences
from ecsim.models.phases.wires import EARTH, PHASES, ROOT_3
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import unique_names
from ecsim.netlist.table import Table

_EVEN = 1e-9  # the share by which powers or voltages differ through rounding alone


def on_legs(legs: Texts) -> dict[str, Texts]:
    """The words `ph` and `across` of cards with one leg each."""
    plain = np.array([leg.removesuffix(EARTH) for leg in legs], object)
    single = np.array([len(leg) == 1 for leg in plain], bool)
    return {"ph": np.where(single, plain, ""), "across": np.where(single, "", plain)}


def with_leg_powers(circuit: Circuit, devices: Devices, letter: str, powers: Floats, known: Mask) -> Circuit:
    """With these P and Q, in the card's own sign, on the cards that have a `known` leg."""
    phasing, table = devices.circuit.phasing, circuit.tables[letter]
    assert phasing
    legs = np.flatnonzero((devices.letter == letter) & np.isin(devices.card, devices.card[known]))
    places = {name: row for row, name in enumerate(table.names)}
    rows, count = (
        np.array([places[devices.names[k]] for k in devices.card[legs]], int),
        devices.legs[devices.card[legs]],
    )
    power = powers[0, legs] + 1j * powers[1, legs]
    total = np.zeros(len(table), complex)
    np.add.at(total, rows, power)
    uneven = np.isin(rows, rows[np.abs(power * count - total[rows]) > _EVEN * np.abs(total[rows]) + 1e-14])
    total[~np.isin(np.arange(len(table)), rows)] = complex(np.nan, np.nan)
    table = table.updated({"p": total.real, "q": total.imag})
    freed = {key: np.where(np.isnan(total), table.values[key], np.nan) for key in {"pf", "vm"} & table.values.keys()}
    table = replace(table, values={**table.values, **freed})

    part, words = table.take(rows[uneven]), on_legs(phasing.wire[devices.node[legs[uneven]]])
    sides = words["ph"] + words["across"]
    values = {key: part.values[key] / count[uneven] for key in ("s", "energy")}
    values |= {key: np.where(word == "", np.nan, 1.0) for key, word in words.items()}
    values |= {"p": power.real[uneven], "q": power.imag[uneven]}
    origins = part.origin.copy()
    origins["side"] = sides
    names = unique_names([f"{name}_{side}" for name, side in zip(part.names, sides)], circuit.taken_names())
    part = replace(part, names=names, values={**part.values, **values}, notes={**part.notes, **words}, origins=origins)
    joined = Table.joined([table.take(np.setdiff1d(np.arange(len(table)), rows[uneven])), part])
    return _renumbered(replace(circuit, tables={**circuit.tables, letter: joined}))


def _renumbered(circuit: Circuit) -> Circuit:
    """With a place in the order for each card, which the legs of one shared."""
    tables = circuit.tables
    places = np.argsort(np.argsort(np.concatenate([table.order for table in tables.values()]), kind="stable"))
    orders = dict(zip(tables, np.split(places, np.cumsum([len(table) for table in tables.values()]))))
    return replace(
        circuit, tables={k: replace(t, order=orders[k]).take(np.argsort(orders[k])) for k, t in tables.items()}
    )


def with_sources(circuit: Circuit, solution: Solution) -> Circuit:
    """Each source gives its bus the estimate's voltages. Its own are those and the drop across its impedance, for the
    current that it supplies in a power flow without that impedance."""
    table, lowered = circuit.tables["V"], solution.circuit
    rows = np.flatnonzero(circuit.live(table))
    terminals = [solution.voltage[lowered.branches.nodes[feeding, 1]] for feeding in _conductors(lowered)]
    chosen = [k for k, voltage in enumerate(terminals) if not np.isnan(voltage).any()]
    held = _holding(table, {rows[k]: terminals[k] for k in chosen})
    stiff = np.isin(np.arange(len(table)), rows[chosen])
    ideal = {key: np.where(stiff, np.nan, table.values[key]) for key in ("r", "x", "r0", "x0")}
    trial = replace(circuit, tables={**circuit.tables, "V": replace(held, values={**held.values, **ideal})})
    flow = power_flow(trial, circuit.options)
    if flow.state is not None:
        currents = flow.network.stamp_phasors(flow.state)[1][len(flow.network.live) :]
        own = {}
        for k, feeding in ((k, feeding) for k, feeding in enumerate(_conductors(flow.circuit)) if k in chosen):
            card = table.take(rows[[k]]).values
            r, x = (from_sequences(np.nan_to_num(card[key]), card[f"{key}0"], len(feeding))[0] for key in "rx")
            own[rows[k]] = terminals[k] - (r + 1j * x) @ currents[feeding] * ROOT_3
        held = _holding(table, own)
    return replace(circuit, tables={**circuit.tables, "V": held})


def _conductors(lowered: Circuit) -> list[Ints]:
    """Those from each source to its phases."""
    return [np.flatnonzero(lowered.branches.nodes[:, 0] == node) for node in lowered.tables["V"].nodes[:, 0].tolist()]


def _holding(table: Table, voltages: dict[int, Complexes]) -> Table:
    values = {key: table.values[key].copy() for key in ("vm", "va", "u2", "u2_angle", "u0", "u0_angle")}
    for row, phases in voltages.items():
        positive, *others = cards.SEQUENCES[:, : len(phases)].conj() @ phases / len(phases)
        values["vm"][row], values["va"][row] = abs(positive), np.angle(positive, deg=True)
        for key, share in zip(("u2", "u0"), others / positive):
            unbalanced = len(phases) == len(PHASES) and abs(share) > _EVEN
            values[key][row], values[f"{key}_angle"][row] = (
                (abs(share), np.angle(share, deg=True)) if unbalanced else (np.nan,) * 2
            )
    return replace(table, values={**table.values, **values})
