"""The tables of a three-phase grid. The engine answers by node and conductor; a bus or a branch sums up its own."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import LENGTHS
from ecsim.models.phases.wires import NOMINAL, PHASES
from ecsim.netlist.circuit import Circuit, Phasing
from ecsim.results.base import Columns, pick

_NODE_KEYS = ("vm", "va", "vm_kv", "vm_sd", "va_sd", "vm_error", "va_error", "p_mw", "q_mvar")
_CONDUCTOR_KEYS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "i_from_ka", "i_to_ka", "loading", "loading_sd")
_SUMMED = ("p_", "q_", "shunt_", "loss_")


def as_written(circuit: Circuit) -> Circuit:
    return circuit.phasing.circuit if circuit.phasing else circuit


def buses_with(phasing: Phasing, nodes: Mask) -> Mask:
    """Those of which some wire is among the `nodes`."""
    return np.bincount(phasing.bus[phasing.outer & nodes], minlength=len(phasing.circuit.buses)) > 0


def node_table(phasing: Phasing, by_node: Columns) -> Columns:
    rows, names = np.flatnonzero(phasing.outer), np.array(phasing.circuit.buses.names, object)
    place = {"bus": names[phasing.bus[rows]].tolist(), "phase": phasing.wire[rows].tolist()}
    return place | pick({key: by_node[key] for key in _NODE_KEYS if key in by_node}, rows)


def voltage_tables(circuit: Circuit, columns: Columns) -> dict[str, Columns]:
    """From `columns` by the buses of the circuit that the engine solved."""
    if not circuit.phasing:
        return {"buses": columns}
    return {"nodes": node_table(circuit.phasing, columns), "buses": bus_table(circuit.phasing, columns)}


def conductor_table(phasing: Phasing, by_conductor: Columns) -> Columns:
    rows, names = np.flatnonzero(phasing.element >= 0), np.array(phasing.circuit.branches.names, object)
    place = {"branch": names[phasing.element[rows]].tolist(), "phase": phasing.wires[rows].tolist()}
    return place | pick({key: by_conductor[key] for key in ("from", "to", *_CONDUCTOR_KEYS)}, rows)


def _largest(values: Floats, owner: Ints, count: int) -> Ints:
    """For each owner, the row of its largest value, or of one that is not known."""
    order = np.lexsort((values, owner))
    return order[np.searchsorted(owner[order], np.arange(count), "right") - 1]


def bus_table(phasing: Phasing, by_node: Columns) -> Columns:
    """`vm` is the mean of a bus's phases, `va` the angle of its first, and a deviation the largest of theirs."""
    buses, count = phasing.circuit.buses, len(phasing.circuit.buses)
    node = np.full((count, len(PHASES)), -1)
    for k, phase in enumerate(PHASES):
        rows = np.flatnonzero(phasing.outer & (phasing.wire == phase))
        node[phasing.bus[rows], k] = rows
    has = node >= 0

    def of_phases(values: Floats, blank: float = np.nan) -> Floats:
        return np.where(has, values[node], blank)

    voltage = by_node["vr"] + 1j * by_node["vi"]
    turns = np.array([NOMINAL[phase] for phase in PHASES])
    with np.errstate(all="ignore"):
        vm = of_phases(by_node["vm"], 0.0).sum(axis=1) / has.sum(axis=1)
        sequences = np.abs([of_phases(voltage) @ turns, of_phases(voltage) @ turns.conj()])
        unbalance = 100 * sequences.min(axis=0) / sequences.max(axis=0)  # whichever way the phases turn
    va = of_phases(by_node["va"])[np.arange(count), has.argmax(axis=1)]
    columns: Columns = {"name": buses.names, "vm": vm, "va": va}
    columns |= {"vr": vm * np.cos(np.radians(va)), "vi": vm * np.sin(np.radians(va))}
    spreads = (key for key in by_node if key.endswith(("_sd", "_error")))
    columns |= {key: np.fmax.reduce(of_phases(by_node[key]), axis=1) for key in spreads}
    columns |= {"kv": buses.kv, "vm_kv": vm * buses.kv}
    for key in (key for key in by_node if key.startswith(_SUMMED)):
        columns[key] = np.bincount(phasing.bus[phasing.outer], by_node[key][phasing.outer], count)
    if buses.comments:
        columns["label"] = [buses.comments.get(k, "") for k in range(count)]
    columns["phases"] = np.where(has, np.array(list(PHASES), object), "").sum(axis=1).tolist()
    columns["vm_min"], columns["vm_max"] = (f.reduce(of_phases(by_node["vm"]), axis=1) for f in (np.fmin, np.fmax))
    return columns | {"unbalance": unbalance, "distance_km": distances(phasing.circuit)}


def branch_table(phasing: Phasing, by_conductor: Columns) -> Columns:
    """Powers are totals. Currents and loading are those of the conductor that has the most."""
    branches, rows = phasing.circuit.branches, np.flatnonzero(phasing.element >= 0)
    owner, count, parts = phasing.element[rows], len(branches), pick(by_conductor, rows)
    start, end = np.array([*phasing.circuit.buses.names, "0"], object)[branches.nodes.T].tolist()
    columns = dict.fromkeys(by_conductor) | {"name": branches.names, "from": start, "to": end}
    columns |= {key: np.bincount(owner, parts[key], count) for key in parts if key.startswith(_SUMMED)}
    columns |= {key: parts[key][_largest(parts[key], owner, count)] for key in ("i_from_ka", "i_to_ka")}
    busiest = _largest(np.nan_to_num(parts["loading"], nan=-1.0), owner, count)
    columns |= {key: parts[key][busiest] for key in ("loading", "loading_sd")}
    return columns | ({"label": labels} if any(labels := phasing.circuit.branch_labels) else {})


def distances(circuit: Circuit, by_length: bool = True) -> Floats:
    """From the nearest source along live branches: in km, with none for a branch that states no length, or else in
    branches. NaN where no source is reached, or no line has a length."""
    branches, lines, sources, count = circuit.branches, circuit.tables["L"], circuit.tables["V"], len(circuit.buses)
    lengths = np.full(len(branches), 0.0 if by_length else 1.0)
    if by_length and len(lines):
        lengths[branches.rows["L"]] = np.nan_to_num(lines.values["len"]) / LENGTHS["km"]
    starts = sources.nodes[circuit.live(sources), 0]
    if not (lengths.any() and len(starts)):
        return np.full(count, np.nan)
    rows = np.flatnonzero(branches.live & (branches.nodes >= 0).all(axis=1))
    rows = rows[np.argsort(lengths[rows], kind="stable")]
    ends, shortest = np.unique(np.sort(branches.nodes[rows], axis=1), axis=0, return_index=True)
    graph = sparse.csr_array((lengths[rows[shortest]], tuple(ends.T.astype(np.int32))), (count, count))
    found = dijkstra(graph, directed=False, indices=starts, min_only=True)  # a stored 0 counts as an edge
    return np.where(np.isfinite(found), found, np.nan)
