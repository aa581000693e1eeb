"""Writes a circuit's loads, generators and set points into a net."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from ecsim.formats.changes import Changes
from ecsim.formats.pandapower.checks import numbers
from ecsim.formats.pandapower.devices import SHARES, classes_of
from ecsim.formats.pandapower.labels import bus_indices
from ecsim.formats.pandapower.schema import in_service
from ecsim.formats.pandapower.writing_branches import put
from ecsim.models.arrays import Floats, Ints
from ecsim.models.phases.wires import PHASES, legs
from ecsim.netlist.table import SOLVED_Q, Table

_PLAIN = ("p_mw", "q_mvar")
_DRAWING = {"load": _PLAIN, "storage": _PLAIN, "ward": ("ps_mw", "qs_mvar"), "xward": ("ps_mw", "qs_mvar")}
_NAME = "estimate"  # of the elements that are added
_DELTA = ("ab", "bc", "ca")


def _share(net: Any, elements: pd.DataFrame, change: pd.DataFrame) -> None:
    """Adds the `change` of each `group` to its elements, in proportion to their sizes."""
    size = np.hypot(elements.p, elements.q) + 1e-12
    for key, part in (("p", elements.p.abs() + 1e-9 * size), ("q", size)):
        weight = part / part.groupby(elements.group).transform("sum")
        more = weight * change[key].reindex(elements.group).to_numpy()
        for name, rows in elements.assign(new=(elements[key] + more) / elements.scaling).groupby("table"):
            put(net[name], rows["index"].to_numpy(), _DRAWING.get(name, _PLAIN)[key == "q"], rows.new.to_numpy())


def _elements(net: Any, key: str, groups: Any) -> pd.DataFrame:
    """Those that are in service, with the powers that count."""
    table = net[key]
    scaling = np.nan_to_num(numbers(table, "scaling"), nan=1.0)
    p, q = (np.nan_to_num(numbers(table, column)) * scaling for column in _DRAWING.get(key, _PLAIN))
    found = pd.DataFrame({"index": table.index, "group": groups, "p": p, "q": q, "scaling": scaling, "table": key})
    return found[in_service(table) & (scaling != 0)]


def write_demands(net: Any, changes: Changes) -> None:
    """What has no element to go to becomes a new load. One inside a transformer has no place at all."""
    cards, circuit = changes["D"], changes.circuit
    rows, added, index = cards.take("p", "q", "off"), cards.take_added(), bus_indices(net, circuit)
    change = {key: np.append(cards.change(key)[rows], added.values[key]) * circuit.base_mva for key in "pq"}
    buses = index[np.append(cards.old.nodes[rows, 0], added.nodes[:, 0])]
    by_bus = pd.DataFrame(change, buses)[buses >= 0].groupby(level=0).sum()
    elements = pd.concat([_elements(net, key, net[key].bus.to_numpy()) for key in _DRAWING], ignore_index=True)
    _share(net, elements[elements.group.isin(by_bus.index)], by_bus)
    if len(bare := by_bus[~by_bus.index.isin(elements.group)]):
        shares = pd.DataFrame({key: cards.old.values[key] for key in SHARES}, index[cards.old.nodes[:, 0]])
        shares = shares.groupby(level=0).first().reindex(bare.index, fill_value=0.0)
        percent = {column: 100 * shares[key].to_numpy() for key, column in SHARES.items()}
        pandapower.create_loads(net, bare.index, bare.p.to_numpy(), bare.q.to_numpy(), name=_NAME, **percent)
    vm = pd.Series(circuit.buses.vm, index)[index >= 0].dropna()
    for table in (net.svc, net.ssc):
        held = table.index[table.bus.isin(vm.index)]
        put(table, held, "set_vm_pu", vm[table.bus[held]].to_numpy())


def write_supplies(net: Any, changes: Changes) -> None:
    cards, mva = changes["G"], changes.circuit.base_mva
    values, index, options = cards.new.values, cards.origin["identifier"], net.get("user_pf_options") or {}
    holds = ~np.isnan(values["vm"])
    if len(rows := cards.take("p", "q", "off", among=cards.of("bus") & ~holds)):
        groups = [f"{bus} {label}" for bus, label in zip(index[rows], cards.old.note("class")[rows])]
        change = pd.DataFrame({key: cards.change(key)[rows] * mva for key in "pq"}, groups)
        elements = _elements(net, "sgen", [f"{bus} {label}" for bus, label in zip(net.sgen.bus, classes_of(net.sgen))])
        _share(net, elements[elements.group.isin(groups)], change)
    cards.take("p", "vm", "qmin", "qmax", "share", among=~cards.of("bus") & holds)
    for row in cards.take("off", among=cards.of("gen")).tolist():
        net.gen.loc[index[row], "in_service"] = cards.on[row]
    for key in ("ext_grid", "gen", "xward"):
        put(net[key], index[cards.of(key)], "vm_pu", values["vm"][cards.of(key)])
    own = index[cards.of("gen")]
    scaling = net.gen.scaling[own].where(net.gen.scaling[own] != 0, 1.0)
    put(net.gen, own, "scaling", scaling)
    put(net.gen, own, "p_mw", values["p"][cards.of("gen")] * mva / scaling)
    q = cards.new.note(SOLVED_Q).astype(float) * mva
    _write_dc_lines(net, cards.new.values, cards.origin, q, mva)
    if options.get("enforce_q_lims"):
        _widen(net.gen, own, "q_mvar", q[cards.of("gen")])
        _widen(net.sgen, net.sgen.index, "q_mvar", net.sgen.q_mvar)
    for table in (net.gen, net.sgen) if options.get("enforce_p_lims") else ():
        _widen(table, table.index, "p_mw", table.p_mw)
    _write_slacks(net, changes)


def _widen(table: pd.DataFrame, index: Any, quantity: str, values: Any) -> None:
    for column, wider in ((f"min_{quantity}", np.less), (f"max_{quantity}", np.greater)):
        if column in table:
            limits = numbers(table.loc[index], column)
            put(table, index, column, np.where(wider(values, limits), values, limits))


def _write_dc_lines(net: Any, values: Any, origin: np.ndarray, q: Floats, mva: float) -> None:
    """What is sent and does not arrive is the line's fixed loss."""
    supplied: dict[int, dict[str, float]] = defaultdict(dict)
    for row in np.flatnonzero(origin["table"] == "dcline").tolist():
        index, side = origin["identifier"][row], origin["side"][row]
        supplied[index][side] = values["p"][row] * mva
        put(net.dcline, index, f"vm_{side}_pu", values["vm"][row])
        if (net.get("user_pf_options") or {}).get("enforce_q_lims"):
            _widen(net.dcline, [index], f"q_{side}_mvar", q[row])
    for index, ends in supplied.items():
        start, end = ends.get("from", -ends.get("to", 0.0)), ends.get("to", -ends.get("from", 0.0))
        sent = -start if start < end else end
        put(net.dcline, index, "p_mw", sent)
        put(net.dcline, index, "loss_mw", -start - end - abs(sent) * net.dcline.at[index, "loss_percent"] / 100)


def _write_slacks(net: Any, changes: Changes) -> None:
    cards, circuit = changes["V"], changes.circuit
    cards.take("vm", "va")
    own, added = cards.of("ext_grid"), cards.take_added()
    angles = (
        pd.Series(cards.new.values["va"], bus_indices(net, circuit)[cards.old.nodes[:, 0]]).groupby(level=0).first()
    )
    put(net.ext_grid, cards.origin["identifier"][own], "vm_pu", cards.new.values["vm"][own])
    held = net.ext_grid.index[net.ext_grid.bus.isin(angles.index)]
    put(net.ext_grid, held, "va_degree", angles[net.ext_grid.bus[held]].to_numpy())
    for bus, vm, va in zip(bus_indices(net, circuit)[added.nodes[:, 0]], added.values["vm"], added.values["va"]):
        pandapower.create_ext_grid(net, bus, vm, va, name=_NAME)


def write_by_phase(net: Any, changes: Changes) -> None:
    """An element that is no longer even goes out of service, and an asymmetric one takes its place. `runpp_3ph` has
    balanced sources, so it holds the positive sequence of the voltage at their buses."""
    for letter, key in (("D", "load"), ("G", "sgen")):
        cards, index, mva = changes[letter], bus_indices(net, changes.circuit), changes.circuit.base_mva
        for row in cards.take("p", "q", "off").tolist():
            table, element, phase = cards.origin[["table", "identifier", "side"]][row].tolist()
            if not phase and not cards.on[row]:
                net[table].loc[element, "in_service"] = False
                continue
            for part, unit in (("p", "mw"), ("q", "mvar")):
                power = cards.new.values[part][row] * mva * cards.on[row] / (net[table].at[element, "scaling"] or 1.0)
                put(net[table], element, "_".join(filter(None, (part, phase, unit))), power)
            put(net[table], element, "scaling", net[table].at[element, "scaling"] or 1.0)
        _add_asymmetric(net, f"asymmetric_{key}", cards.take_added(), index, mva)
    changes["V"].take("u2", "u2_angle", "u0", "u0_angle")
    _write_slacks(net, changes)


def _add_asymmetric(net: Any, key: str, table: Table, index: Ints, mva: float) -> None:
    powers: dict[tuple[int, str, str], dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for row, (ph, across, name) in enumerate(zip(table.note("ph"), table.note("across"), table.origin["name"])):
        for leg in (own := legs(ph, across)):
            delta = set(leg) <= set(PHASES)
            phase = PHASES[_DELTA.index(leg if leg in _DELTA else leg[::-1])] if delta else leg[0]
            found = powers[int(index[table.nodes[row, 0]]), "delta" if delta else "wye", name or _NAME]
            found[f"p_{phase}_mw"] += table.values["p"][row] * mva / len(own)
            found[f"q_{phase}_mvar"] += table.values["q"][row] * mva / len(own)
    for (bus, connection, name), found in powers.items():
        getattr(pandapower, f"create_{key}")(net, bus, type=connection, name=name, **found)
