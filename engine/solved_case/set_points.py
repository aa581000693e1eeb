"""The voltages that a balanced solved case holds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.notes import Note, about
from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import first_of_each, with_cards
from ecsim.netlist.graph import components
from ecsim.netlist.table import SOLVED_Q

_PAST_LIMIT = 1e-8  # p.u.


def with_slacks(circuit: Circuit, known: Mask, p: Floats) -> tuple[Circuit, tuple[Note, ...]]:
    """With a source in each observable island that has none: where most power is supplied, at a generator if any."""
    island = components(len(known), circuit.branches.nodes[circuit.branches.live])
    buses = np.flatnonzero(known & ~np.isin(island, island[circuit.attached_by("V")]))
    buses = buses[np.lexsort((np.nan_to_num(p[buses]), ~circuit.attached_by("G")[buses]))]
    buses = np.sort(buses[np.unique(island[buses], return_index=True)[1]])
    return with_cards(circuit, "V", buses, {}), about("new_slack", circuit.buses.names, buses)


def with_set_points(circuit: Circuit, voltage: Complexes, joined: Ints) -> tuple[Circuit, tuple[Note, ...]]:
    """Sources and generators hold these voltages, where they are not NaN. Switches make one node of `joined` buses."""
    voltage, sources, table = voltage[first_of_each(joined)], circuit.tables["V"], circuit.tables["G"]
    at = np.where(circuit.live(sources), voltage[sources.nodes[:, 0]], np.nan)
    held = {"vm": np.abs(at), "va": np.angle(at, deg=True)}
    held["va"] += 360 * np.round((sources.values["va"] - held["va"]) / 360)
    sources = sources.updated(held)

    values, bus, q = table.values, table.nodes[:, 0], table.note(SOLVED_Q).astype(float)
    holds = circuit.live(table) & ~np.isnan(values["vm"])
    island = components(len(voltage), circuit.branches.nodes[circuit.branches.live])
    target = np.where(np.isnan(values["remote"]), bus, values["remote"]).astype(int)
    target = np.where(island[target] == island[bus], target, bus)

    # Plants that hold one bus share its reactive power in fixed, positive proportions.
    plants = np.unique(joined[bus[holds]], return_index=True)[1]
    total = np.bincount(joined[bus[holds]], q[holds], len(voltage))[joined[bus]]
    count = np.bincount(joined[bus[holds]], minlength=len(voltage))[joined[bus]]
    own = joined[target[holds][plants]]
    rivals, lagging, leading = (
        np.bincount(own, part, len(voltage))[joined[target]]
        for part in (None, total[holds][plants] > _PAST_LIMIT, total[holds][plants] < -_PAST_LIMIT)
    )
    shares = holds & (rivals > 1) & (np.maximum(lagging, leading) == rivals)
    alone = holds & (target != bus) & ~np.isnan(q) & (((rivals > 1) & ~shares) | np.isnan(voltage[target]))
    target[alone] = bus[alone]
    with np.errstate(all="ignore"):
        overall = np.bincount(own, np.abs(total[holds][plants]), len(voltage))[joined[target]]
        share = np.where(shares, np.abs(total) / count / overall, np.nan)
    past = holds & circuit.options.qlim & ((q > values["qmax"] + _PAST_LIMIT) | (q < values["qmin"] - _PAST_LIMIT))
    table = replace(table, values={**values, "remote": np.where(alone, np.nan, values["remote"])}).updated(
        {
            "vm": np.where(holds, np.abs(voltage[target]), np.nan),
            "share": share,
            "qmin": np.where(past, np.fmin(values["qmin"], q), np.nan),
            "qmax": np.where(past, np.fmax(values["qmax"], q), np.nan),
        }
    )
    notes = about("holds_own", table.names, alone) + about("widened", table.names, past)
    return replace(circuit, tables={**circuit.tables, "V": sources, "G": table}), notes
