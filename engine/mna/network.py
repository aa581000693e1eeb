"""The grid by modified nodal analysis: every voltage and current as a linear function of the unknowns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ecsim.engine.mna.coupling import Coupling, incidence
from ecsim.engine.mna.devices import Devices, DeviceUnknowns
from ecsim.engine.mna.error_sources import BranchErrors, SourceUnbalance
from ecsim.engine.mna.kernels import Block, split
from ecsim.engine.mna.parameters import Parameter, lay_out
from ecsim.engine.mna.stamps import branch_laws, law_kernel, shunt_admittances, shunt_law_kernel
from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Sparse
from ecsim.models.card import BranchCard, Card, ShuntCard
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.graph import components
from ecsim.netlist.phases.lowering import lowered

# A branch keeps its currents as unknowns if its admittance would swamp its neighbours': if a unit voltage would drive
# more than the first figure through it, in MVA, or more than the second times what it drives through a typical one.
_STIFF_MVA, _STIFF_RATIO = 1e8, 1e6
_STIFF_FEEDER = 100.0  # that ratio for an estimate in three phases, whose normal equations have no accuracy to spare
_LOW = 0.3  # p.u. at no load, below which a node is a neutral or a dead phase
_CURRENT_STEP = 0.01  # a step in a current counts as this share of the voltage that drives it through a typical branch


def _cancelled(one: Sparse, other: Sparse) -> Sparse:
    """Their sum, without the entries that cancel but for rounding."""
    total = one + other
    return sparse.csr_array(total.multiply(abs(total) > 1e-13 * abs(one)))


class Network:
    """The state is the node voltages, then both end currents of each `explicit` branch, then the error sources, then
    the current of each shunt with an uncertain value, all as interleaved real and imaginary parts, and then the
    uncertain `parameters`, which are a list, even if empty, for an estimate. The error sources are the `unbalance` of
    an estimate's sources, its `device_unknowns` under the option `forecasts`, and the `branch_errors` of a `tolerant`
    network.

    A *terminal* is where a current can be metered: each bus's injection, then every from end, then every to end.
    `probes @ state + offset` lists the node voltages, ground, the terminal currents, those shunts' currents, and
    the parameters of the explicit elements. Each terminal in `moved` gets a node of its own. `admittance_range` clips
    the size of admittances, and `lossless` turns them into pure reactances. With `eliminated`, only a branch with no
    impedance at all is explicit.

    A three-phase circuit is lowered first: its buses are then nodes, and its branches conductors with a `coupling`.
    With that or with `branch_errors`, the probes gain the four phasors that each explicit branch's own stamp sees.
    The last phasors among them are the error sources, and what drives each of the branches'.
    """

    def __init__(
        self,
        circuit: Circuit,
        parameters: list[Parameter] | None = None,
        moved: Ints | None = None,
        admittance_range: tuple[float, float] | None = None,
        lossless: bool = False,
        tolerant: bool = False,
        forecasts: float = 0.0,
        eliminated: bool = False,
    ) -> None:
        self.circuit = circuit = lowered(circuit)
        self.parameters, self._estimated = parameters or [], parameters is not None
        branches = circuit.branches
        self.buses, self.live = len(circuit.buses), branches.live
        self.terminal_bus: Ints = np.concatenate([np.arange(self.buses), *branches.nodes.T])
        self._moved = moved = np.zeros(0, int) if moved is None else moved
        self.nodes = self.buses + len(moved)
        terminal_node = self.terminal_bus.copy()
        terminal_node[moved] = np.arange(self.buses, self.nodes)
        self.ends: Ints = terminal_node[self.buses :].reshape(2, -1).T

        laws = branch_laws(circuit)
        (a, b), (c, d) = laws[:, :, 2:].transpose(1, 2, 0)
        determinant = a * d - b * c
        self.ratio: Complexes = -laws[:, 1, 0] / np.where(laws[:, 1, 1] == 0, 1, laws[:, 1, 1])  # at no load
        self.ideal: Mask = self.live & (determinant == 0) & (self.ratio == 1)
        impedance, least = np.abs(determinant), circuit.base_mva / _STIFF_MVA
        self.coupling = coupling = circuit.phasing and Coupling(circuit, circuit.phasing, laws)
        if coupling:
            impedance = coupling.impedance
            self.ideal &= (impedance == 0) & (coupling.phasing.element >= 0)
        ordinary = impedance[self.live & (impedance >= least)]
        self.typical_strength = float(np.median(1 / ordinary)) if len(ordinary) else 100 / circuit.base_mva
        stiff = _STIFF_FEEDER if coupling and parameters is not None else _STIFF_RATIO
        least = max(least, 1 / (stiff * self.typical_strength))
        self.low_impedance: Mask = self.live & (impedance == 0 if eliminated else impedance < least)
        self.strength: Floats = np.where(self.live, 1 / np.maximum(impedance, least), 0.0)
        self._explicit_rows = {card.letter: np.zeros(len(table), bool) for card, table in circuit.cards(Card)}
        for parameter in self.parameters:
            self._explicit_rows[parameter.letter][parameter.row] = True
        self.explicit: Mask = self.low_impedance.copy()
        for letter, rows in branches.rows.items():
            self.explicit[rows] |= self._explicit_rows[letter]
        self.explicit = coupling.whole_cards(self.explicit) if coupling else self.explicit
        self._explicit_rows |= {letter: self.explicit[rows] for letter, rows in branches.rows.items()}
        self.shunt = shunt_admittances(circuit, self._explicit_rows)
        self._scale = 1.0 * (self.live & ~self.explicit)
        if admittance_range:
            self._scale *= np.clip(self.strength, *admittance_range) / np.where(self.live, self.strength, 1)
        inverse = np.array([[d, -b], [-c, a]]) * (-1 / np.where(determinant == 0, 1, determinant) * self._scale)
        self.admittance = np.einsum("ijn,njk->ikn", inverse, laws[:, :, :2])
        if lossless:
            self.admittance = np.abs(self.admittance) * np.array([[-1j, 1j], [1j, -1j]])[:, :, None]
            self.shunt = 1j * self.shunt.imag

        shunts = [table.nodes[self._explicit_rows[card.letter], 0] for card, table in circuit.cards(ShuntCard)]
        self._shunt_buses = np.concatenate([np.zeros(0, int), *shunts])
        self.unbalance = SourceUnbalance.of(circuit) if coupling and parameters is not None else SourceUnbalance.none()
        finite = self.live & ~self.low_impedance
        self.branch_errors = BranchErrors.of(circuit, laws, finite) if tolerant else BranchErrors.none()
        self.device_unknowns = DeviceUnknowns.none() if parameters is None else self._device_unknowns(forecasts)
        steady = len(self.unbalance) + self.device_unknowns.count
        sources = steady + len(self.branch_errors)
        self.error_unknowns = slice(first := 2 * (self.nodes + 2 * int(self.explicit.sum())), first + 2 * sources)
        self.first_parameter = self.error_unknowns.stop + 2 * len(self._shunt_buses)
        self.size = self.first_parameter + len(self.parameters)
        self._has_inner = bool(coupling or tolerant or self.device_unknowns.count)
        self._first_inner = self.nodes + 1 + len(self.terminal_bus) + len(self._shunt_buses)
        self._first_error = self._first_inner + (4 * int(self.explicit.sum()) if self._has_inner else 0)
        self.phasors = self._first_error + sources + len(self.branch_errors)
        parts = 2 * np.arange(self._first_error, self.phasors) + np.arange(2)[:, None]
        kinds = np.hsplit(parts, [len(self.unbalance), steady, sources])
        self.unbalance_probes, self.device_probes, self.error_probes, self.drive_probes = kinds
        self._of_devices = slice(first + 2 * len(self.unbalance), first + 2 * steady)
        laid_out = lay_out(circuit, self.parameters, self._explicit_rows, 2 * self.phasors)
        self.offset, self.card_probes, self.parameter_probes = laid_out
        self.probes = self._assemble()
        self.idle: Mask = np.zeros(self.nodes, bool)  # these two are set by `kron_reduced`
        self.expansion: Sparse = None
        counts = [2 * self.nodes, self.first_parameter - 2 * self.nodes, len(self.parameters)]
        self.units = np.repeat([1.0, self.typical_strength / 10, 1.0], counts)
        self.units[self.first_parameter :] = [max(abs(each.value), each.sd) for each in self.parameters]
        self.step_scale = np.repeat([1.0, _CURRENT_STEP / 10, 0.1], counts) / self.units
        self.step_scale[self.error_unknowns] = 0.0  # they settle with the voltages
        self.units[first : first + 2 * steady] = 1.0

    def variant(self, **changes: Any) -> Network:
        """The same circuit with the same unknowns, but for these arguments."""
        parameters = self.parameters if self._estimated else None
        return Network(self.circuit, parameters, forecasts=self.device_unknowns.share, **changes)

    @cached_property
    def devices(self) -> Devices:
        return Devices(self.circuit)

    def _device_unknowns(self, forecasts: float) -> DeviceUnknowns:
        readings = self.circuit.readings
        injected = readings.branch < 0
        alone = np.setdiff1d(readings.order[injected & readings.of("p")], readings.order[injected & readings.of("q")])
        needed = forecasts or readings.has_devices or len(alone) or np.isinf(readings.sd).any()
        return DeviceUnknowns.of(self.devices, forecasts) if needed else DeviceUnknowns.none()

    def device_values(self, state: Floats) -> Complexes:
        """Those of the `device_unknowns`. A view, so that it can be assigned to."""
        return state[self._of_devices].view(complex)

    def _assemble(self) -> Sparse:
        first = self.nodes + 1
        entries, further = self._inner_currents() if self._has_inner else (self._own_currents(), None)
        own = np.arange(len(self._shunt_buses))
        entries.append((len(self.terminal_bus) + own, self.first_parameter // 2 - len(own) + own, np.ones(len(own))))
        terminal, column, value = (np.concatenate(part) for part in zip(*entries))
        terminal, column, value = terminal[column >= 0], column[column >= 0], value[column >= 0]
        bus = np.append(self.terminal_bus, self._shunt_buses)[terminal]
        nodes, buses = np.arange(self.nodes), np.arange(self.buses)
        # Kirchhoff: what a bus passes to its loads is what does not leave through its branches and its shunt.
        rows = np.concatenate([nodes, first + terminal, first + bus[bus >= 0], first + buses])
        columns = np.concatenate([nodes, column, column[bus >= 0], buses])
        values = np.concatenate([np.ones(self.nodes), value, -value[bus >= 0], -self.shunt])
        index = rows.astype(np.int32), columns.astype(np.int32)
        probes = sparse.csr_array((values, index), (self.phasors, self.first_parameter // 2))
        probes = split(probes if further is None else probes + further)
        count = len(self.parameters)
        places = self.parameter_probes - probes.shape[0], self.first_parameter + np.arange(count)
        unknown = sparse.csr_array((np.ones(count), places), (len(self.offset) - probes.shape[0], self.size))
        probes.resize(probes.shape[0], self.size)
        return sparse.vstack([probes, unknown], format="csr") if unknown.shape[0] else probes

    def _own_currents(self) -> list[tuple[Ints, Ints, Complexes]]:
        """The currents at the branches' ends, as entries: a terminal, a phasor of the state, and its factor."""
        plain, explicit = np.flatnonzero(self.live & ~self.explicit), np.flatnonzero(self.explicit)
        entries = []
        for end in (0, 1):
            terminals = self.end_terminals(end)
            entries += [(terminals[plain], self.ends[plain, k], self.admittance[end, k, plain]) for k in (0, 1)]
            entries.append((terminals[explicit], self.current_unknowns(end), np.ones(len(explicit))))
        return entries

    def _inner_currents(self) -> tuple[list[tuple[Ints, Ints, Complexes]], Sparse]:
        """The same where a stamp does not see its terminals themselves, and what that adds to the other probes."""
        width, count, explicit = self.first_parameter // 2, len(self.live), np.tile(self.explicit, 2)
        sources = incidence(np.arange(self.error_unknowns.start // 2, self.error_unknowns.stop // 2), width)
        drawn = sparse.csr_array((self._first_inner, width))
        steady = len(self.unbalance) + self.device_unknowns.count
        of_sources, of_branches = sources[: len(self.unbalance)], sources[steady:]
        if coupling := self.coupling:
            unknowns = np.full(len(explicit), -1)
            unknowns[explicit] = np.concatenate([self.current_unknowns(0), self.current_unknowns(1)])
            across = coupling.across(self.ends, width) + self.unbalance.voltages(count) @ of_sources
            errors = self.branch_errors.currents(count) @ of_branches
            currents, voltages, own = coupling.probes(across, self._scale, unknowns, errors)
            drives, self._inner = self.branch_errors.drives(voltages, own + errors), (voltages, own)
            shunts = coupling.between_nodes(self.typical_strength).tocoo()
            drawn = sparse.csr_array((-shunts.data, (self.nodes + 1 + shunts.row, shunts.col)), drawn.shape)
        else:
            terminal, column, value = (np.concatenate(part) for part in zip(*self._own_currents()))
            index = terminal[column >= 0] - self.buses, column[column >= 0]
            own = sparse.csr_array((value[column >= 0], index), (2 * count, width))
            voltages = incidence(self.ends.T.ravel(), width)
            of_branches = of_branches - self.branch_errors.series_currents(self.admittance) @ voltages
            currents = _cancelled(own, self.branch_errors.currents(count) @ of_branches)
            drives = self.branch_errors.drives(voltages, currents)
        rows, currents = np.flatnonzero(explicit), currents.tocoo()
        further = sparse.vstack([drawn, voltages[rows], own[rows], sources[:steady], of_branches, drives], format="csr")
        return [(self.buses + currents.row, currents.col, currents.data)], further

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
        """The current law (0) or the voltage law (1) of the explicit elements, which must be zero."""
        blocks = []
        for card, _ in self.circuit.cards(BranchCard):
            rows = self.circuit.branches.rows[card.letter]
            rows = rows[self.explicit[rows]]
            probes = [self.voltage_probes(self.ends[rows, end]) for end in (0, 1)]
            probes += [self.current_probes(self.end_terminals(end)[rows]) for end in (0, 1)]
            if self._has_inner:
                inner = np.arange(2 * self._first_inner, 2 * self._first_error).reshape(4, -1, 2)
                probes = [part[np.cumsum(self.explicit)[rows] - 1].T for part in inner]
            inputs = np.vstack([*probes, self.card_probes[card.letter]])
            inputs = inputs if branches is None else inputs[:, branches[rows]]
            blocks += [Block(law_kernel(card, law, part, True), inputs) for part in ("re", "im")]
        first = len(self.terminal_bus)
        for shunt, table in self.circuit.cards(ShuntCard) if law == 0 and len(self._shunt_buses) else ():
            buses = table.nodes[self._explicit_rows[shunt.letter], 0]
            probes = [self.voltage_probes(buses), self.current_probes(first + np.arange(len(buses)))]
            inputs, first = np.vstack([*probes, self.card_probes[shunt.letter]]), first + len(buses)
            blocks += [Block(shunt_law_kernel(shunt, part), inputs) for part in ("re", "im")]
        return blocks

    @cached_property
    def level(self) -> Complexes:
        """The ordinary voltage of each node: 1, or in three phases that at no load."""
        if not self.coupling:
            return np.ones(self.nodes, complex)
        found = self.coupling.no_load(self.shunt, self.typical_strength, self.island)
        return np.append(found, found[self.terminal_bus[self._moved]])

    @cached_property
    def neutral(self) -> Mask:
        """The nodes whose voltage is near zero, and so has no angle or logarithm to step in."""
        return (np.abs(self.level) < _LOW) | np.pad(self.dead, (0, self.nodes - self.buses))

    @property
    def dead(self) -> Mask:
        """The phases that are switched off beside live ones. In a power flow their loads draw nothing."""
        return self.circuit.phasing.dead if self.circuit.phasing else np.zeros(self.buses, bool)

    def frame(self, state: Floats) -> Complexes:
        """What a change of each voltage is relative to."""
        return np.where(self.neutral, 1.0, self.voltages(state)) if self.coupling else self.voltages(state)

    def flat_state(self, voltage: Complexes | float | None = None) -> Floats:
        state = np.zeros(self.size)
        self.voltages(state)[:] = self.level if voltage is None else voltage
        state[self.first_parameter :] = [parameter.value for parameter in self.parameters]
        return state

    def completed(self, state: Floats) -> Floats:
        """With the voltages of the idle nodes, which no fit moves."""
        return state if self.expansion is None else np.ascontiguousarray((self.expansion @ state.T).T)

    def voltages(self, state: Floats) -> Complexes:
        """A view, so that it can be assigned to."""
        return state[..., : 2 * self.nodes].view(complex)

    def currents(self, state: Floats) -> Complexes:
        """At every terminal."""
        probes = (self.probes @ state.T)[2 * self.nodes + 2 :][: 2 * len(self.terminal_bus)]
        return np.ascontiguousarray(probes.T).view(complex)

    def stamp_phasors(self, state: Floats) -> tuple[Complexes, Complexes]:
        """The voltages and the currents that the branches' stamps see: at every from end, and then every to end."""
        if self.coupling:
            voltages, currents = (part @ state[: self.first_parameter].view(complex) for part in self._inner)
            return voltages, currents
        return np.append(self.voltages(state), 0)[self.ends.T.ravel()], self.currents(state)[self.buses :]

    def shunt_admittances(self, state: Floats) -> Complexes:
        """Of the shunts at each bus, those with an estimated value included."""
        total = np.tile(self.shunt, (*state.shape[:-1], 1))
        currents = state[..., self.first_parameter - 2 * len(self._shunt_buses) : self.first_parameter].view(complex)
        with np.errstate(all="ignore"):
            np.add.at(total.T, self._shunt_buses, currents.T / self.voltages(state).T[self._shunt_buses])
        return total

    def reach(self, state: Floats, step: Floats) -> float:
        """The largest relative change of a voltage."""
        return float(np.abs(self.voltages(step) / self.frame(state)).max())

    def turn(self, state: Floats, step: Floats) -> Floats:
        """Takes a step in the voltages' angles and logarithms, along which a large rotation stays exact."""
        moved, voltage = state + step, self.frame(state)
        np.copyto(self.voltages(moved), voltage * np.exp(self.voltages(step) / voltage), where=~self.neutral)
        return moved

    @property
    def phasor_buses(self) -> Ints:
        """A bus for each of the state's phasors."""
        return np.concatenate(
            [
                np.arange(self.nodes),
                self.ends[self.explicit].max(axis=1).repeat(2),
                self.unbalance.nodes.repeat(2),
                np.zeros(self.device_unknowns.count, int),
                self.ends[self.branch_errors.branch].max(axis=1),
                self._shunt_buses,
            ]
        )

    @cached_property
    def island(self) -> Ints:
        ends = self.circuit.branches.nodes[self.live]
        if self.coupling:  # the wires of one card are in one island, since they induce voltages in each other
            first = self.circuit.branches.nodes[self.coupling.first[self.live]]
            between = np.column_stack(self.coupling.phasing.shunts.nonzero())
            ends = np.vstack([ends, np.column_stack([ends.max(axis=1), first.max(axis=1)]), between])
        return components(self.buses, ends)

    @cached_property
    def degree(self) -> Ints:
        ends = self.circuit.branches.nodes[self.live].ravel()
        return np.bincount(ends[ends >= 0], minlength=self.buses)

    def in_island_with(self, buses: Ints | Mask) -> Mask:
        marked = np.zeros(self.buses, bool)
        marked[self.island[buses]] = True
        return marked[self.island]

    def first_of_each_island(self, buses: Ints) -> Ints:
        """Positions in `buses`."""
        return np.unique(self.island[buses], return_index=True)[1]
