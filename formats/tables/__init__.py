"""Readings as engineers have them: a table of meters or a recorded series, in CSV, Excel, Parquet or a DataFrame.

The readers are imported when there is a table to read.
"""

from typing import Any

from ecsim.netlist.circuit import Circuit


def with_readings(circuit: Circuit, source: Any) -> Circuit:
    """With the meters of a table of readings."""
    from ecsim.formats.tables import meters

    return meters.with_readings(circuit, source)


def with_stated_readings(circuit: Circuit) -> Circuit:
    """With the tables that the netlist names with `.readings`."""
    if not circuit.readings_files:
        return circuit
    from ecsim.formats.tables import meters

    return meters.with_stated_readings(circuit)
