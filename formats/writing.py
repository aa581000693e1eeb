"""A circuit in the format that a file's extension names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ecsim.formats.changes import Solve, Written, warning
from ecsim.formats.kinds import NETLIST, kind_by_name, recognise
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.phases.lowering import require_balanced
from ecsim.netlist.writer import write_netlist

FORMATS = (".ecn", ".m", ".raw", ".json", ".dss")
_NEED_SOURCE = {
    ".raw": ("psse.raw.", "a PSS/E RAW file"),
    ".json": ("pandapower.", "a pandapower file"),
    ".dss": ("opendss.", "an OpenDSS script"),
}
_OF_RESULTS = (".png", ".svg", ".jsonl", ".cir")


def check_format(circuit: Circuit, path: Path) -> None:
    """Raises unless the circuit can be written as `path` names. An extension of no known format is a netlist's."""
    suffix, at = path.suffix.lower(), Position(str(path))
    if suffix not in FORMATS and (kind_by_name(path) not in (None, NETLIST) or suffix in _OF_RESULTS):
        raise InputError.of(f"a circuit cannot be written as {suffix}", at, f"use one of {' '.join(FORMATS)}")
    if suffix in FORMATS[1:] and circuit.sweep:
        raise InputError.of("a case cannot hold .step", at, "write one point, circuit.sweep.circuit(index)")
    if suffix == ".m":
        require_balanced(circuit, "a MATPOWER case", "write it as .ecn")
    if suffix in _NEED_SOURCE:
        (reader, name), source = _NEED_SOURCE[suffix], _source(circuit)
        kind = recognise(source) if source else None
        if not (kind and kind.reader.startswith(reader)):
            hint = (
                "write .ecn"
                + " or .m" * (circuit.phases == 1)
                + ", or use result.to_pandapower(net)" * (suffix == ".json")
            )
            raise InputError.of(
                f"{suffix} is written by updating {name}, and this grid was not read from one", at, hint
            )


def _source(circuit: Circuit) -> Path | None:
    return circuit.sources[0].path if circuit.sources else None


def written(circuit: Circuit, path: Path, solve: Solve, estimate: Mapping[str, Any] | None = None) -> Written:
    """`solve` gives the circuit's power flow, for formats that need it. `estimate` has the tables of a result."""
    check_format(circuit, path)
    found = _in_format(circuit, path, solve, estimate)
    if path.suffix.lower() in FORMATS[1:] and len(circuit.readings):
        return replace(
            found, warnings=(*found.warnings, warning("the circuit's meters are not written; a netlist holds them"))
        )
    return found


def _in_format(circuit: Circuit, path: Path, solve: Solve, estimate: Mapping[str, Any] | None) -> Written:
    suffix, source = path.suffix.lower(), _source(circuit)
    if suffix == ".m":
        from ecsim.formats.matpower.writer import write_case

        return write_case(circuit, path.stem, solve)
    if suffix == ".raw":
        from ecsim.formats.psse.writer import write_raw

        return write_raw(circuit)
    if suffix == ".json" and source:
        from ecsim.formats.pandapower.net import write_json

        return write_json(circuit, source, solve, estimate)
    if suffix == ".dss" and source:
        from ecsim.formats.opendss.writer import write_edits

        return write_edits(circuit, source, path.parent, solve)
    return Written(write_netlist(circuit).encode())
