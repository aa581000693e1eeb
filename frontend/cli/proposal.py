"""A PMU placement as cards that can be pasted into the netlist."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from ecsim.api import options_for
from ecsim.engine.mna.network import Network
from ecsim.engine.powerflow.newton import power_flow
from ecsim.models.arrays import Floats
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit

if TYPE_CHECKING:
    from ecsim.engine.simulation.placement import Placement


def _expected_state(circuit: Circuit, network: Network) -> tuple[Floats, str]:
    truth = circuit.buses.truth
    if not (np.isnan(truth[~circuit.buses.off]).any() or network.explicit.any()):
        return network.flat_state(np.nan_to_num(truth)), "those of .truth"
    with suppress(InputError):  # a netlist for estimation need not describe a power flow
        if (state := power_flow(circuit, options_for(circuit, "pf", {})).state) is not None:
            return state, "those of the power flow"
    return network.flat_state(), "placeholders"


def pmu_cards(circuit: Circuit, placement: Placement) -> str:
    if not placement.buses:
        return "* 0 PMUs are needed: every bus is observable already."
    network = Network(circuit)
    state, origin = _expected_state(circuit, network)
    voltage, current = network.voltages(state), network.currents(state)
    taken = {name.lower() for name in circuit.tables["P"].names}
    buses, branches = ({name: k for k, name in enumerate(part.names)} for part in (circuit.buses, circuit.branches))

    def fresh(stem: str) -> str:
        names: Iterator[str] = (stem if k == 1 else f"{stem}_{k}" for k in count(1))
        name = next(name for name in names if name.lower() not in taken)
        taken.add(name.lower())
        return name

    size = f"{len(placement.buses)} PMU{'s make' if len(placement.buses) > 1 else ' makes'}"
    lines = [
        f"* {size} every bus observable{'; no fewer do' if placement.proven else '; fewer might do'}.",
        f"* The values are {origin}: replace them with real readings.",
    ]
    for name, channels in zip(placement.buses, placement.branches):
        bus = buses[name]
        if circuit.zero_injection[bus] and not circuit.buses.zero[bus]:
            lines.append(f".bus {name} zero")  # a meter alone would make its injection unknown
        lines.append(f"{fresh(f'PMU{name}')} {name} vr={voltage[bus].real:.10g} vi={voltage[bus].imag:.10g}")
        for channel in channels:
            branch = branches[channel]
            flow = current[network.buses + branch + len(branches) * int(circuit.branches.nodes[branch, 1] == bus)]
            lines.append(
                f"{fresh(f'PMU{name}_{channel}')} {name} branch={channel} ir={flow.real:.10g} ii={flow.imag:.10g}"
            )
    return "\n".join(lines)
