"""The circuit that users hold: the netlist's, with the calls that make changed copies of it."""

from __future__ import annotations

from typing import Any

from ecsim.netlist import circuit as netlist


class Circuit(netlist.Circuit):
    """A circuit never changes. Each call returns a new one, checked as the netlist would be."""

    def with_readings(self, source: Any) -> Circuit:
        """With a meter for each row of a table of readings: a CSV, Excel or Parquet file, or a DataFrame."""
        from ecsim.formats.tables import with_readings

        return editable(with_readings(self, source))


def editable(circuit: netlist.Circuit) -> Circuit:
    """The same circuit as the public class. It shares its columns, and whatever was worked out from them."""
    if isinstance(circuit, Circuit):
        return circuit
    promoted = object.__new__(Circuit)
    vars(promoted).update(vars(circuit))
    return promoted
