"""The grid by modified nodal analysis: every voltage and current as a linear function of the unknowns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ecsim.engine.mna.kernels import Block, split
from ecsim.engine.mna.stamps import branch_laws, law_kernel, shunt_admittances
from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Sparse
from ecsim.models.card import BranchCard
from ecsim.netlist.circuit import Circuit

# Below this impedance a branch keeps its currents as unknowns, since its admittance would swamp its neighbours'.
LOW_IMPEDANCE = 1e-6


@dataclass(frozen=True)
class Parameter:
    """A branch parameter to estimate, with the value and deviation on its card."""

    branch: int
    key: str
    value: float
    sd: float


def uncertain_parameters(circuit: Circuit) -> list[Parameter]:
    found = []
    for card, table in circuit.cards(BranchCard):
        for key, spread in table.spreads.items():
            values, sd = table.values[key], spread.deviation(table.values[key])
            for row in np.flatnonzero((sd > 0) & circuit.live(table)):
                found.append(Parameter(int(circuit.branches.rows[card.letter][row]), key, values[row], sd[row]))
    return sorted(found, key=lambda parameter: parameter.branch)


def components(n: int, ends: Ints) -> Ints:
    """Labels `n` nodes by what the pairs in `ends` connect. Ground, -1, connects nothing."""
    ends = ends[(ends >= 0).all(axis=1)]
    graph = sparse.csr_array((np.ones(len(ends), np.int32), (ends[:, 0], ends[:, 1])), (n, n))
    return connected_components(graph, directed=False)[1]


class Network:
    """The state is the node voltages, then both end currents of each `explicit` branch, as interleaved real and
    imaginary parts, then the uncertain parameters.

    A *terminal* is where a current can be metered: each bus's injection, then every from end, then every to end.
    `probes @ state + offset` lists the node voltages, ground, the terminal currents and the explicit branches'
    parameters. Each terminal in `moved` gets a node of its own. `admittance_range` clips the size of admittances,
    and `lossless` turns them into pure reactances.
    """

    def __init__(
        self,
        circuit: Circuit,
        parameters: list[Parameter] | None = None,
        moved: Ints | None = None,
        admittance_range: tuple[float, float] | None = None,
        lossless: bool = False,
    ) -> None:
        self.circuit, self.parameters = circuit, parameters or []
        branches = circuit.branches
        self.buses, self.live = len(circuit.buses), branches.live
        self.terminal_bus: Ints = np.concatenate([np.arange(self.buses), *branches.nodes.T])
        moved = np.zeros(0, int) if moved is None else moved
        self.nodes = self.buses + len(moved)
        terminal_node = self.terminal_bus.copy()
        terminal_node[moved] = np.arange(self.buses, self.nodes)
        self.ends: Ints = terminal_node[self.buses :].reshape(2, -1).T

        laws = branch_laws(circuit)
        (a, b), (c, d) = laws[:, :, 2:].transpose(1, 2, 0)
        determinant = a * d - b * c
        self.ratio: Complexes = -laws[:, 1, 0] / np.where(laws[:, 1, 1] == 0, 1, laws[:, 1, 1])  # at no load
        self.ideal: Mask = self.live & (determinant == 0) & (self.ratio == 1)
        self.low_impedance: Mask = self.live & (np.abs(determinant) < LOW_IMPEDANCE)
        self.explicit: Mask = self.low_impedance.copy()
        self.explicit[[parameter.branch for parameter in self.parameters]] = True
        self.strength: Floats = np.where(self.live, 1 / np.maximum(np.abs(determinant), LOW_IMPEDANCE), 0.0)
        scale = np.where(self.live & ~self.explicit, -1 / np.where(self.low_impedance | ~self.live, 1, determinant), 0)
        self.shunt = shunt_admittances(circuit)
        if admittance_range:
            scale *= np.clip(self.strength, *admittance_range) / np.where(self.live, self.strength, 1)
        inverse = np.array([[d, -b], [-c, a]]) * scale
        self.admittance = np.einsum("ijn,njk->ikn", inverse, laws[:, :, :2])
        if lossless:
            self.admittance = np.abs(self.admittance) * np.array([[-1j, 1j], [1j, -1j]])[:, :, None]
            self.shunt = 1j * self.shunt.imag

        self.first_parameter = 2 * (self.nodes + 2 * int(self.explicit.sum()))
        self.size = self.first_parameter + len(self.parameters)
        self.phasors = self.nodes + 1 + len(self.terminal_bus)
        self.offset, self._card_probes, self.parameter_probes = self._lay_out_parameters()
        self.probes = self._assemble()

    def _assemble(self) -> Sparse:
        first = self.nodes + 1
        plain, explicit = np.flatnonzero(self.live & ~self.explicit), np.flatnonzero(self.explicit)
        entries = []
        for end in (0, 1):
            terminals = self.end_terminals(end)
            entries += [(terminals[plain], self.ends[plain, k], self.admittance[end, k, plain]) for k in (0, 1)]
            entries.append((terminals[explicit], self.current_unknowns(end), np.ones(len(explicit))))
        terminal, column, value = (np.concatenate(part) for part in zip(*entries))
        terminal, column, value = terminal[column >= 0], column[column >= 0], value[column >= 0]
        bus, nodes, buses = self.terminal_bus[terminal], np.arange(self.nodes), np.arange(self.buses)
        # Kirchhoff: what a bus passes to its loads is what does not leave through its branches and its shunt.
        rows = np.concatenate([nodes, first + terminal, first + bus[bus >= 0], first + buses])
        columns = np.concatenate([nodes, column, column[bus >= 0], buses])
        values = np.concatenate([np.ones(self.nodes), value, -value[bus >= 0], -self.shunt])
        index = rows.astype(np.int32), columns.astype(np.int32)
        probes = split(sparse.csr_array((values, index), (self.phasors, self.first_parameter // 2)))
        count = len(self.parameters)
        places = self.parameter_probes - probes.shape[0], self.first_parameter + np.arange(count)
        unknown = sparse.csr_array((np.ones(count), places), (len(self.offset) - probes.shape[0], self.size))
        probes.resize(probes.shape[0], self.size)
        return sparse.vstack([probes, unknown], format="csr") if unknown.shape[0] else probes

    def _lay_out_parameters(self) -> tuple[Floats, dict[str, Ints], Ints]:
        """The probes' constant part; by card, the probes of its explicit branches' parameters; and those of the
        uncertain ones."""
        constants, by_card, by_name = [np.zeros(2 * self.phasors)], {}, {}
        for card, table in self.circuit.cards(BranchCard):
            branches = self.circuit.branches.rows[card.letter]
            chosen = self.explicit[branches]
            shape = len(card.params), int(chosen.sum())
            by_card[card.letter] = sum(map(len, constants)) + np.arange(shape[0] * shape[1]).reshape(shape)
            for key, rows in zip(card.by_key, by_card[card.letter]):
                constants.append(table.values[key][chosen])
                by_name.update({(branch, key): row for branch, row in zip(branches[chosen], rows)})
        offset = np.concatenate(constants)
        uncertain = np.array([by_name[parameter.branch, parameter.key] for parameter in self.parameters], int)
        offset[uncertain] = 0.0
        return offset, by_card, uncertain

    def end_terminals(self, end: int) -> Ints:
        return self.buses + end * len(self.live) + np.arange(len(self.live))

    def current_unknowns(self, end: int) -> Ints:
        """Where the explicit branches' currents at one end stand among the state's phasors."""
        return self.nodes + end + 2 * np.arange(int(self.explicit.sum()))

    def voltage_probes(self, nodes: Ints) -> Ints:
        return 2 * np.where(nodes < 0, self.nodes, nodes) + np.arange(2)[:, None]

    def current_probes(self, terminals: Ints) -> Ints:
        return 2 * (self.nodes + 1 + terminals) + np.arange(2)[:, None]

    def meter_probes(self, terminals: Ints) -> Ints:
        """What a meter at each terminal sees: its bus's voltage, and the current that leaves the bus."""
        return np.vstack([self.voltage_probes(self.terminal_bus[terminals]), self.current_probes(terminals)])

    def laws(self, law: int, branches: Mask | None = None) -> list[Block]:
        """The current law (0) or the voltage law (1) of the explicit branches, which must be zero."""
        blocks = []
        for card, _ in self.circuit.cards(BranchCard):
            rows = self.circuit.branches.rows[card.letter]
            rows = rows[self.explicit[rows]]
            probes = [self.voltage_probes(self.ends[rows, end]) for end in (0, 1)]
            probes += [self.current_probes(self.end_terminals(end)[rows]) for end in (0, 1)]
            inputs = np.vstack([*probes, self._card_probes[card.letter]])
            inputs = inputs if branches is None else inputs[:, branches[rows]]
            blocks += [Block(law_kernel(card, law, part, True), inputs) for part in ("re", "im")]
        return blocks

    def flat_state(self, voltage: Complexes | float = 1.0) -> Floats:
        state = np.zeros(self.size)
        self.voltages(state)[:] = voltage
        state[self.first_parameter :] = [parameter.value for parameter in self.parameters]
        return state

    def voltages(self, state: Floats) -> Complexes:
        """A view, so that it can be assigned to."""
        return state[: 2 * self.nodes].view(complex)

    def currents(self, state: Floats) -> Complexes:
        """At every terminal."""
        return (self.probes @ state)[2 * self.nodes + 2 : 2 * self.phasors].view(complex)

    def turn(self, state: Floats, step: Floats) -> Floats:
        """Takes a step in the voltages' angles and logarithms, along which a large rotation stays exact."""
        moved, voltage = state + step, self.voltages(state)
        self.voltages(moved)[:] = voltage * np.exp(self.voltages(step) / voltage)
        return moved

    @cached_property
    def island(self) -> Ints:
        return components(self.buses, self.circuit.branches.nodes[self.live])

    @cached_property
    def degree(self) -> Ints:
        ends = self.circuit.branches.nodes[self.live].ravel()
        return np.bincount(ends[ends >= 0], minlength=self.buses)

    @cached_property
    def typical_strength(self) -> float:
        ordinary = self.strength[self.live & ~self.low_impedance]
        return float(np.median(ordinary)) if len(ordinary) else 1.0

    def in_island_with(self, buses: Ints | Mask) -> Mask:
        marked = np.zeros(self.buses, bool)
        marked[self.island[buses]] = True
        return marked[self.island]

    def first_of_each_island(self, buses: Ints) -> Ints:
        """Positions in `buses`."""
        return np.unique(self.island[buses], return_index=True)[1]
