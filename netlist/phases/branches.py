"""Connects the lines, switches and transformers of a three-phase circuit, wire by wire."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.models.card import given
from ecsim.models.phases import line, transformer
from ecsim.models.phases.transformer import STAR
from ecsim.models.phases.wires import EARTH, PHASES, WIRES, Legs, span
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.phases.conductors import Conductors, End
from ecsim.netlist.phases.grounding import Grounding
from ecsim.netlist.phases.nodes import Nodes, alike
from ecsim.netlist.table import GROUND, Table, voltage_base

STARS = ("star1", "star2")  # the labels of floating star points
_SHUNT_KEYS = ("g", "b", "g_from", "b_from", "g_to", "b_to")
_STAR_LEAK = 1e-5  # per unit of a unit's rating: holds a star point that nothing else does, until a load moves it


def connect_wires(circuit: Circuit, table: Table, nodes: Nodes, conductors: Conductors, grounding: Grounding) -> None:
    """Of an `L` or an `S` table."""
    live, element = circuit.live(table), circuit.branches.rows[table.card.letter]
    for (ph, ph2), rows in alike(table.note("ph"), table.note("ph2")).items():
        part, wires = table.take(rows), ph.lower() or PHASES
        start, end = (
            End.straight(named, partial(nodes.at, buses))
            for named, buses in zip((wires, ph2.lower() or wires), part.nodes.T)
        )
        series, shunts = None, None
        if table.card is line.CARD:
            part, series, shunts = _coupled(circuit, part, len(wires), nodes)
            if shunts is None:
                grounding.earth(start.nodes[live[rows]])
        rated = _rated(part, len(wires), (np.nan, np.nan))
        conductors.add(rated, live[rows], (start, end), element[rows], 1 / len(PHASES), series, shunts)
        grounding.join(start.nodes[live[rows]], end.nodes[live[rows]])


def _coupled(
    circuit: Circuit, table: Table, size: int, nodes: Nodes
) -> tuple[Table, Complexes, tuple[Complexes, Complexes] | None]:
    """The lines with no more than their own impedance, and the rest of their matrices."""
    values, written = table.values, {}
    for key in line.MATRIX_UNITS:
        texts = table.note(f"{key}matrix").tolist()
        written[key] = np.array([line.read_matrix(text) if text else np.zeros((size, size)) for text in texts])
    ohms = voltage_base(table.card, table.card.by_key["r"], circuit.bases(table).kv) ** 2 / circuit.base_mva
    baseless = np.isnan(ohms) & np.any([table.has(f"{key}matrix") for key in written], axis=0)
    hint = "give both its buses the same kv= with .bus"
    nodes.refuse(table, np.flatnonzero(baseless), "has matrices in ohms, which need one voltage base", hint=hint)
    impedance, admittance = line.matrices(values, written, ohms, circuit.hz or np.nan, size)
    unit = np.eye(size)
    series = impedance - (values["r"] + 1j * values["x"])[:, None, None] * unit
    # A shunt that is estimated stays in each wire's own stamp, which is right only where wires are not coupled.
    uncertain = np.any([np.zeros(len(table), bool), *(s.given for k, s in table.spreads.items() if k in "gb")], axis=0)
    mutual = admittance - (values["g"] + 1j * values["b"])[:, None, None] * unit
    coupled = series.any(axis=(1, 2)) | mutual.any(axis=(1, 2))
    nodes.refuse(table, np.flatnonzero(uncertain & coupled), "has coupled wires, so its shunt cannot be estimated")
    own = {key: np.where(uncertain, values[key], 0.0) for key in _SHUNT_KEYS}
    start, end = (
        (admittance / 2 + (values[f"g_{end}"] + 1j * values[f"b_{end}"])[:, None, None] * unit)
        * ~uncertain[:, None, None]
        for end in ("from", "to")
    )
    return replace(table, values={**values, **own}), series, None if uncertain.all() else (start, end)


def _rated(table: Table, size: int, windings: tuple[Floats | float, Floats | float]) -> Table:
    """With the ratings of one of `size` conductors. A node's current base is three times that of a balanced bus."""
    values = dict(table.values)
    for key, winding in zip(("imax_from", "imax_to"), windings):
        values[key] = np.fmin(np.fmin(values[key], values["imax"]) / len(PHASES), winding)
    blank = {key: np.full(len(table), np.nan) for key in ("imax", "uk", "v1", "v2") if key in values}
    return replace(table, values=values | blank | {"s": np.where(np.isnan(windings[0]), values["s"] / size, np.nan)})


def connect_transformers(
    circuit: Circuit, table: Table, nodes: Nodes, conductors: Conductors, grounding: Grounding
) -> None:
    live, element, kv = circuit.live(table), circuit.branches.rows["T"], circuit.bases(table).kv
    rated = [np.nan_to_num(table.values[key], nan=1.0) * kv[:, end] for end, key in enumerate(("v1", "v2"))]
    words = [table.note(key) for key in transformer.WORDS]
    for (turned, *texts), rows in alike(table.flags["regulator"], *words, rated[0] < rated[1]).items():
        try:
            sides = transformer.windings(*texts)
        except ValueError as fault:
            nodes.refuse(table, rows, str(fault), "(group|across2|ph2)")
            continue
        part, units = table.take(rows), len(sides[0])
        start, end = (_windings(part, live[rows], sides, side, nodes, grounding) for side in (0, 1))
        series, core = transformer.coupling({**part.values, **part.flags}, units)
        currents = [
            part.values["s"]
            / np.nan_to_num(part.values[key], nan=1.0)
            / (3 if units == 3 else len({*legs}) * span(legs[0]))
            for key, legs in zip(("v1", "v2"), sides)
        ]
        part = replace(
            _rated(part, units, (currents[0], currents[1])), card=transformer.REGULATOR if turned else part.card
        )
        shunts = np.zeros_like(series), core[:, :, None] * np.eye(units)
        numbers = conductors.add(part, live[rows], (start, end), element[rows], 1 / units, series, shunts)
        conductors.bridge((start, end), sides, numbers)


def _windings(table: Table, live: Mask, sides: tuple[Legs, Legs], side: int, nodes: Nodes, grounding: Grounding) -> End:
    legs, buses = sides[side], table.nodes[:, side]
    at = {wire: nodes.at(buses, wire) for wire in WIRES + EARTH}
    rating = np.nan_to_num(table.values["s"] / np.nan_to_num(table.values[f"v{side + 1}"], nan=1.0) ** 2)
    rating /= len({*sides[0]}) * span(legs[0]) ** 2
    if STAR in legs[0]:
        at[STAR] = nodes.add(table.names, STARS[side], buses, ~live)
        if span(sides[1 - side][0]) == 1:
            loose = live & ~given(table.values, "p0", "i0", "ppm")
            grounding.shunt(at[STAR][loose], at[EARTH][loose], _STAR_LEAK * np.where(rating > 0, rating, 1.0)[loose])
    for leg in legs:
        grounding.join(at[leg[0]][live], at[leg[1]][live])
    # As in OpenDSS: half at each end of each winding, and one more half at a star's neutral.
    leak = -0.5e-6j * np.nan_to_num(table.values["ppm"]) * rating
    for wire in [*"".join(legs), *({"n", STAR} & {*legs[0]})]:
        grounding.shunt(at[wire][live], at[EARTH][live], leak[live])
    return End.across(legs, at.__getitem__)


def cut_off(nodes: Nodes, conductors: Conductors, sources: Ints) -> Mask:
    """The wires that are switched off from every source while others beside them are not."""
    bridges = conductors.bridges
    ends = np.vstack([conductors.nodes[conductors.live], bridges[conductors.live[bridges[:, 2]], :2]])
    part = components(len(nodes.bus), ends[(ends != GROUND).all(axis=1)])
    fed = np.isin(part, part[sources])
    return ~fed & np.isin(part, part[np.isin(nodes.bus, nodes.bus[fed])]) & ~np.isin(nodes.wire, ("n", *STARS))


def check_phases(circuit: Circuit, nodes: Nodes, conductors: Conductors, sources: Ints) -> None:
    """A phase that no source can reach, even through what is off, is one that its bus does not have."""
    if not len(sources):
        return
    ends, count = conductors.nodes, len(circuit.buses)
    joined = (ends != GROUND).all(axis=1)
    bus = nodes.bus[ends]
    graph = sparse.csr_array((np.ones(joined.sum()), tuple(bus[joined].T.astype(np.int32))), (count, count))
    depth = dijkstra(graph, directed=False, indices=nodes.bus[sources], unweighted=True, min_only=True)
    # A transformer makes the wires that it has more of on its far side, but not on the side that feeds it.
    joined &= ~(conductors.idle & (depth[bus] > depth[bus][:, ::-1])).any(axis=1)
    conductor, side = conductors.bridges[:, 2:].T
    beyond = conductors.bridges[depth[bus[conductor, side]] > depth[bus[conductor, 1 - side]], :2]
    part = components(len(nodes.bus), np.vstack([ends[joined], beyond[(beyond != GROUND).all(axis=1)]]))
    fed = np.isin(part, part[sources])
    has = fed[: nodes.outer].reshape(count, len(WIRES))
    phase = np.isin(nodes.wire, list(PHASES))
    wrong = (
        (ends != GROUND)
        & (phase & ~fed & np.isin(nodes.bus, nodes.bus[: nodes.outer][has.ravel()]))[ends]
        & conductors.live[:, None]
    )
    conductor, end = np.nonzero(wrong & (conductors.element >= 0)[:, None])
    nearest = np.argsort(depth[bus[conductor, end]], kind="stable")
    for k in nearest[np.unique(part[ends[conductor, end]][nearest], return_index=True)[1]][:20]:
        node, element = ends[conductor[k], end[k]], conductors.element[conductor[k]]
        for letter, rows in circuit.branches.rows.items():
            for row in np.flatnonzero(rows == element).tolist():
                nodes.lacks(circuit.tables[letter], row, nodes.bus[node], nodes.wire[node], has[nodes.bus[node]])
