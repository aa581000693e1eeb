"""Opens and closes branches and moves taps, many at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import BranchCard
from ecsim.models.errors import InputError
from ecsim.models.nameplate import tap_factor
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.table import Spread, Table


def tap_steps(circuit: Circuit) -> Floats:
    """Each branch's `step`, or NaN where it has no tap changer."""
    steps = np.full(len(circuit.branches), np.nan)
    for card, table in circuit.cards(BranchCard):
        steps[circuit.branches.rows[card.letter]] = table.values.get("step", np.nan)
    return steps


def can_take(steps: Floats, positions: Floats) -> Mask:
    """Whether tap changers with these steps have these positions."""
    return np.isfinite(steps * positions) & (tap_factor(steps, positions) > 0)


def switched(circuit: Circuit, branches: Ints, states: Floats, positions: Floats) -> Circuit:
    """With each of `branches` open (state 0) or closed, and its tap at that position. NaN leaves either as it is."""
    state, position = np.full((2, len(circuit.branches)), np.nan)
    for whole, part in ((state, np.asarray(states, float)), (position, np.asarray(positions, float))):
        whole[np.asarray(branches, int)[~np.isnan(part)]] = part[~np.isnan(part)]
    steps = tap_steps(circuit)
    for branch in np.flatnonzero(~np.isnan(position) & ~can_take(steps, position)).tolist():
        hint = "give its T card step=, as in step=1.5%" if np.isnan(steps[branch]) else ""
        raise InputError.of(f"{circuit.branches.names[branch]} has no tap position {position[branch]:g}", hint=hint)
    tables = dict(circuit.tables)
    for card, table in circuit.cards(BranchCard):
        rows = circuit.branches.rows[card.letter]
        off = np.where(np.isnan(state[rows]), table.flags["off"], state[rows] == 0)
        table = replace(table, flags={**table.flags, "off": off})
        tables[card.letter] = table if np.isnan(position[rows]).all() else _tapped(table, position[rows])
    return replace(circuit, tables=tables)


def _tapped(table: Table, positions: Floats) -> Table:
    step, before = table.values["step"], table.values["pos"]
    after = np.where(np.isnan(positions), before, positions)
    change, spreads = tap_factor(step, after) / tap_factor(step, before), dict(table.spreads)
    if spread := spreads.get("tap"):
        spreads["tap"] = Spread(spread.sd * change, spread.relative, spread.low * change, spread.high * change)
    return replace(table, values={**table.values, "pos": after, "tap": table.values["tap"] * change}, spreads=spreads)
