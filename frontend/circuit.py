"""The circuit that users hold: the netlist's, with the calls that make changed copies of it."""

from __future__ import annotations

from ecsim.netlist import circuit as netlist


class Circuit(netlist.Circuit):
    """A circuit never changes. Each call returns a new one, checked as the netlist would be."""


def editable(circuit: netlist.Circuit) -> Circuit:
    """The same circuit as the public class. It shares its columns, and whatever was worked out from them."""
    if isinstance(circuit, Circuit):
        return circuit
    promoted = object.__new__(Circuit)
    vars(promoted).update(vars(circuit))
    return promoted
