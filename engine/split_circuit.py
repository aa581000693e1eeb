"""A solution as a linear circuit of admittances and sources, whose node voltages are the solved ones."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ecsim.engine.mna.network import Network
from ecsim.engine.mna.stamps import branch_laws
from ecsim.engine.mna.switches import loop_closers
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Ints
from ecsim.models.errors import SolveError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.phases.lowering import require_balanced
from ecsim.netlist.table import GROUND


@dataclass(frozen=True)
class Element:
    """From `plus` to `minus`: a voltage source (V), a current source (I), or a current of `value` times the
    voltage across `control` (Y)."""

    kind: str
    plus: int
    minus: int
    value: complex
    control: tuple[int, int] | None = None


@dataclass
class SplitCircuit:
    """`nodes` names the buses and then any inner nodes. `groups` maps a description to its elements."""

    nodes: list[str]
    groups: dict[str, list[Element]] = field(default_factory=dict)

    def node(self, name: str) -> int:
        self.nodes.append(name)
        return len(self.nodes) - 1


def split_circuit(solution: Solution, gpmu: float) -> SplitCircuit:
    require_balanced(solution.circuit, "the export of a split circuit")
    if solution.state is None or solution.status != "solved":
        raise SolveError(f"there is no complete solution to export: the status is {solution.status}")
    circuit, n = _as_estimated(solution), solution.network.buses
    ends = solution.network.ends.T.ravel()
    moved = n + np.flatnonzero(ends >= n)
    network = Network(circuit, moved=moved)
    names, branches = circuit.buses.names, circuit.branches.names
    voltage, current = solution.network.voltages(solution.state), solution.network.currents(solution.state)
    channels = [f"{names[network.terminal_bus[t]]}_{branches[(t - n) % len(branches)]}" for t in moved]
    made = SplitCircuit([*names, *channels])
    _add_branches(made, network)
    for bus in np.flatnonzero(network.shunt).tolist():
        made.groups[f"shunt at bus {names[bus]}"] = [Element("Y", bus, GROUND, network.shunt[bus])]

    def pmu(near: int, far: int, through: complex, across: complex) -> list[Element]:
        return [Element("I", near, far, through - gpmu * across), Element("Y", near, far, gpmu)]

    for node, terminal in enumerate(moved.tolist(), n):
        bus = int(network.terminal_bus[terminal])
        made.groups[f"PMU channel {made.nodes[node]}"] = pmu(bus, node, current[terminal], voltage[bus] - voltage[node])
    sources = voltage[:n] if solution.pmu_sources is None else solution.pmu_sources
    behind = ~np.isnan(sources) & (sources != voltage[:n])
    held = _held_buses(solution, network, np.flatnonzero(~np.isnan(sources) & ~behind))
    for bus in np.flatnonzero(solution.known).tolist():
        if behind[bus]:
            node = made.node(f"{names[bus]}_pmu")
            parts = pmu(bus, node, current[bus], voltage[bus] - sources[bus])
            made.groups[f"PMU at bus {names[bus]}"] = [Element("V", node, GROUND, sources[bus]), *parts]
        elif bus in held:
            made.groups[f"voltage source at bus {names[bus]}"] = [Element("V", bus, GROUND, voltage[bus])]
        elif abs(current[bus]) > 1e-12:
            made.groups[f"G and B at bus {names[bus]}"] = [Element("Y", bus, GROUND, current[bus] / voltage[bus])]
    return made


def _as_estimated(solution: Solution) -> Circuit:
    tables = dict(solution.circuit.tables)
    for parameter, value in zip(solution.network.parameters, solution.parameters):
        table = tables[parameter.letter]
        column = np.where(np.arange(len(table)) == parameter.row, value, table.values[parameter.key])
        tables[parameter.letter] = replace(table, values={**table.values, parameter.key: column})
    return replace(solution.circuit, tables=tables)


def _held_buses(solution: Solution, network: Network, candidates: Ints) -> set[int]:
    """The buses that get a voltage source: those with a PMU or slack, else one per island. Of buses that switches
    join only one may have it."""
    circuit = solution.circuit
    if solution.pmu_sources is None:
        readings, slacks = circuit.readings, circuit.tables["V"]
        phasors = readings.bus[readings.of("vr", "va") & (solution.analysis == "se")]
        wanted = np.concatenate([phasors, slacks.nodes[circuit.live(slacks), 0]])
        others = np.flatnonzero(~network.in_island_with(wanted))
        candidates = np.concatenate([wanted, others[network.first_of_each_island(others)]])
    group = components(network.nodes, network.ends[network.low_impedance])
    return set(candidates[np.unique(group[candidates], return_index=True)[1]].tolist())


def _add_branches(made: SplitCircuit, network: Network) -> None:
    laws, closers = branch_laws(network.circuit), loop_closers(network)
    for branch in np.flatnonzero(network.live & ~closers).tolist():
        name, (start, end) = network.circuit.branches.names[branch], network.ends[branch].tolist()
        if network.explicit[branch]:
            # Two inner nodes carry the end currents as their voltages, and their current balances are the laws.
            inner = made.node(f"{name}_ifrom"), made.node(f"{name}_ito")
            elements = [Element("Y", node, GROUND, 1.0, (flow, GROUND)) for node, flow in zip((start, end), inner)]
            for node, law in zip(inner, laws[branch]):
                elements += [Element("Y", node, GROUND, y, (by, GROUND)) for by, y in zip((start, end, *inner), law)]
        else:
            (own_from, forward), (backward, own_to) = network.admittance[:, :, branch]
            series = -(forward + backward) / 2
            elements = [
                Element("Y", start, end, series),
                Element("Y", start, GROUND, own_from - series),
                Element("Y", end, GROUND, own_to - series),
                Element("Y", start, GROUND, forward + series, (end, GROUND)),  # these two are a phase shift
                Element("Y", end, GROUND, backward + series, (start, GROUND)),
            ]
            elements = [element for element in elements if abs(element.value) > 1e-15 * abs(series)]
        made.groups[f"branch {name}"] = [e for e in elements if e.plus != e.minus and e.control != (GROUND, GROUND)]
