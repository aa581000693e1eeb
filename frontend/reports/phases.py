"""What is said of a three-phase grid alone: its unbalance, and whether it agrees with the program that it came from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.engine.solution import Solution
from ecsim.models.errors import Diagnostic, Position
from ecsim.netlist.circuit import Circuit
from ecsim.reports.findings import words
from ecsim.results.base import BaseResult

_AGREEMENT = 1e-5  # per unit


def unbalance(result: BaseResult) -> list[str]:
    buses = result.tables["buses"]
    if not np.isfinite(buses.get("unbalance", np.nan)).any():
        return []
    k = np.nanargmax(buses["unbalance"])
    return [f"The largest voltage unbalance is {buses['unbalance'][k]:.2f}%, at bus {buses['name'][k]}."]


def compared(circuit: Circuit, flow: Solution) -> Circuit:
    """With a warning if its power `flow` is not the solution that came with it. What is dead counts as 0 V."""
    nodes = flow.circuit.buses
    theirs = np.array([circuit.solved.get(name, np.nan) for name in nodes.names], complex) / nodes.kv
    distance = np.nan_to_num(np.abs(np.nan_to_num(flow.voltage) - theirs))
    if flow.state is None:
        message = "the netlist's power flow does not converge, though OpenDSS's does"
    elif (far := int(np.sum(distance > _AGREEMENT))) > 0:
        worst = f"by up to {distance.max():.2g} p.u. at {nodes.names[distance.argmax()]}"
        message = f"the netlist's power flow differs from OpenDSS's at {far:,} of its nodes, {worst}"
    else:
        return replace(circuit, solved={})
    causes = (words(note) for note in flow.notes if note.kind == "ungrounded")
    said = (Diagnostic(text, Position(circuit.sources[0].name), severity="warning") for text in (*causes, message))
    return replace(circuit, solved={}, warnings=(*circuit.warnings, *said))
