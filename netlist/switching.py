"""Opens and closes branches, moves taps and sets forecasts, many at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecsim.models import sizing
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import BranchCard
from ecsim.models.errors import InputError
from ecsim.models.nameplate import tapped
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.table import Spread, Table

FORECAST = "p.forecast"  # the note on a device whose power is one snapshot's forecast, and not its size


@dataclass(frozen=True)
class Topology:
    """How the grid differs from its netlist: pairs of a branch and its state (1 is closed) or its tap's position, and
    of a place among its devices' powers (see `with_forecasts`) and the forecast of that."""

    states: tuple[tuple[int, float], ...] = ()
    taps: tuple[tuple[int, float], ...] = ()
    forecasts: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(cls, circuit: Circuit, states: Floats, taps: Floats, powers: Floats) -> Topology:
        """From a value for each branch and each power, where NaN leaves it as stated."""
        switched_branches = np.flatnonzero(~np.isnan(states) & (states != circuit.branches.live))
        tapped = np.flatnonzero(~np.isnan(taps))
        forecast = np.flatnonzero(~np.isnan(powers))
        return cls(
            forecasts=tuple(zip(forecast.tolist(), powers[forecast].tolist())),
            states=tuple(zip(switched_branches.tolist(), states[switched_branches].tolist())),
            taps=tuple(zip(tapped.tolist(), taps[tapped].tolist())),
        )

    def applied(self, circuit: Circuit) -> Circuit:
        """The circuit with these states, positions and forecasts."""
        if self.forecasts:
            circuit = with_forecasts(circuit, *map(np.array, zip(*self.forecasts)))
        if not (self.states or self.taps):
            return circuit
        states, taps = np.full((2, len(circuit.branches)), np.nan)
        for column, pairs in ((states, self.states), (taps, self.taps)):
            column[[branch for branch, _ in pairs]] = [value for _, value in pairs]
        return switched(circuit, np.arange(len(states)), states, taps)


def tap_steps(circuit: Circuit) -> Floats:
    """Each branch's `step`, as a share of its winding's voltage at position 0, or NaN where it has no tap changer."""
    steps = np.full(len(circuit.branches), np.nan)
    for card, table in circuit.cards(BranchCard):
        step, neutral = table.values.get("step", np.nan), np.nan_to_num(table.values.get("neutral", 0.0))
        steps[circuit.branches.rows[card.letter]] = step / np.maximum(1 - step * neutral, 1e-9)
    return steps


def can_take(steps: Floats, positions: Floats) -> Mask:
    """Whether tap changers with these steps have these positions."""
    return np.isfinite(steps * positions) & (steps * positions > -1)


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


def with_forecasts(circuit: Circuit, places: Ints, values: Floats) -> Circuit:
    """With these powers on the cards. The `places` count the P of each load and then each generator, and then their Q.
    A card keeps its power factor where only its P is given."""
    tables, loads = dict(circuit.tables), len(circuit.tables["D"])
    powers = np.full((2, loads + len(tables["G"])), np.nan)
    powers.flat[places] = values
    for letter, (p, q), pf in zip("DG", np.hsplit(powers, [loads]), (sizing.ORDINARY_PF, 1.0)):
        table, chosen = tables[letter], ~(np.isnan(p) & np.isnan(q))
        size, tangent, _ = sizing.size(table.values, pf)
        p = np.where(np.isnan(p), size, p)
        q = np.where(np.isnan(table.values.get("vm", np.nan)), np.where(np.isnan(q), p * tangent, q), np.nan)
        new = {key: np.where(chosen, column, table.values[key]) for key, column in (("p", p), ("q", q), ("pf", np.nan))}
        notes = {**table.notes, FORECAST: np.where(chosen, "yes", "").astype(object)}
        tables[letter] = replace(table, values={**table.values, **new}, notes=notes)
    return replace(circuit, tables=tables)


def _tapped(table: Table, positions: Floats) -> Table:
    values, spreads = dict(table.values), dict(table.spreads)
    values["pos"] = np.where(np.isnan(positions), values["pos"], positions)
    before, after = tapped({**table.values, **table.flags}), tapped({**values, **table.flags})
    for key in before:
        change = after[key] / before[key]
        values[key] = values[key] * change
        if spread := spreads.get(key):
            spreads[key] = Spread(spread.sd * change, spread.relative, spread.low * change, spread.high * change)
    return replace(table, values=values, spreads=spreads)
