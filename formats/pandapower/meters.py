"""pandapower's measurement table as meter cards. Its signs are the netlist's: power that leaves the bus."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ecsim.models.card import Dimension
from ecsim.models.errors import Diagnostic, InputError, Position, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import Draft, rounded
from ecsim.netlist.options import Analysis
from ecsim.netlist.readings import QUANTITIES
from ecsim.netlist.syntax.units import Amount, per_unit
from ecsim.netlist.table import INJECTION, Spread

_KINDS = {"v": ("R", "vm", ""), "p": ("R", "p", "MW"), "q": ("R", "q", "MVAr"), "i": ("R", "im", "kA")}
_KINDS |= {"va": ("P", "va", ""), "ia": ("P", "ia", "")}
# For each side of an element: which of its branches, and which end of that.
_SIDES = {
    "line": {"from": (0, 0), "to": (0, 1)},
    "trafo": {"hv": (0, 0), "lv": (0, 1)},
    "trafo3w": {"hv": (0, 0), "mv": (1, 1), "lv": (2, 1)},
}


def _terminal(circuit: Circuit, net: Any, bus_row: dict[int, int], row: Any) -> tuple[int, int] | None:
    """The bus and the branch of one measurement."""
    if row.element_type == "bus":
        return (bus_row[row.element], INJECTION) if row.element in bus_row else None
    if row.element_type not in _SIDES or row.element not in (table := net[row.element_type]).index:
        return None
    for side, (part, end) in _SIDES[row.element_type].items():
        if row.side in (side, table.at[row.element, f"{side}_bus"]):
            branch = (
                net._pd2ppc_lookups["branch"][row.element_type][0]
                + part * len(table)
                + table.index.get_loc(row.element)
            )
            return int(circuit.branches.nodes[branch, end]), branch
    return None


def add_measurements(circuit: Circuit, net: Any, bus_row: dict[int, int], at: Position) -> Circuit:
    """Measurement 12 becomes the card R12, or P12 if it is an angle."""
    found: dict[tuple[str, str], list[tuple[Any, ...]]] = {}
    skipped, floor = [], circuit.options.sd_floor
    for rank, row in enumerate(net.measurement.itertuples()):
        place = _terminal(circuit, net, bus_row, row)
        if place is None or row.measurement_type not in _KINDS or np.isnan(row.value):
            skipped.append(f"{row.Index} ({row.measurement_type} on {row.element_type} {row.element})")
            continue
        if not (0 <= row.std_dev < np.inf and np.isfinite(row.value)):
            raise InputError.of(f"measurement {row.Index} has no usable value or std_dev", at)
        letter, key, unit = _KINDS[row.measurement_type]
        dimension = QUANTITIES[key].dimension
        base = per_unit(Amount(1.0, unit), dimension, circuit.base_mva, circuit.buses.kv[place[0]])
        sd = row.std_dev * base
        floor = min(floor, (np.radians(sd) if dimension is Dimension.ANGLE else sd) or floor)
        found.setdefault((letter, key), []).append((f"{letter}{row.Index}", *place, rank, row.value * base, sd))
    draft = Draft(circuit)
    for (letter, key), rows in found.items():
        names, buses, branches, ranks, values, sds = (np.array(column) for column in zip(*rows))
        spreads = {key: Spread.blank(len(rows), sd=rounded(sds))}
        draft.add(letter, names.tolist(), buses, {key: rounded(values)}, spreads=spreads, branch=branches, rank=ranks)
    said = circuit.warnings
    if skipped:
        said += (
            Diagnostic(f"measurement {name_some(skipped)}: cannot be modelled, and left out", at, severity="warning"),
        )
    options = (
        circuit.options if floor == circuit.options.sd_floor else replace(circuit.options, sd_floor=float(floor) / 2)
    )
    return draft.circuit(
        analyses=(Analysis("se", {"method": "wls"}),) if found else circuit.analyses, options=options, warnings=said
    )
