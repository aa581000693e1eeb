"""The loads and generators that a meter can name."""

from __future__ import annotations

from typing import NamedTuple

from ecsim.models.phases.wires import EARTH, legs
from ecsim.netlist.circuit import Circuit


class Device(NamedTuple):
    """`leg` is its phase or its pair of wires, if it names just one."""

    name: str
    bus: int
    leg: str


def devices_by_name(circuit: Circuit) -> dict[str, Device]:
    """In lower case."""
    found = {}
    for table in (circuit.tables[letter] for letter in "DG"):
        for name, bus, ph, across in zip(
            table.names, table.nodes[:, 0].tolist(), table.note("ph"), table.note("across")
        ):
            own = legs(ph, across)
            found[name.lower()] = Device(name, bus, own[0].replace(EARTH, "") if len(own) == 1 else "")
    return found
