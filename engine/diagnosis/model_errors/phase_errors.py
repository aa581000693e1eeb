"""Three phases: meters and customers that are on another phase than their cards say."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ecsim.engine.diagnosis.model_errors.changes import PhaseError
from ecsim.engine.diagnosis.model_errors.linearised import BadDataAlternative, Candidate, largest
from ecsim.engine.diagnosis.model_errors.screening import MultiplierScreening
from ecsim.engine.mna.kernels import measure
from ecsim.engine.solvers.gain import scale_rows
from ecsim.models.arrays import Complexes, Floats
from ecsim.models.phases.wires import PHASES
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.readings import QUANTITIES

_EXACT, _BEST = 120, 20  # customers that are tried in the linear problem; changes that are proposed
_PLACES = 3  # the worst readings, whose meters are tried on other phases
_COMPARED = ("vm", "p", "q", "im")  # the readings that the linear problem judges a move by


class _Card(NamedTuple):
    name: str
    wire: str
    order: int


def phase_errors(screening: MultiplierScreening) -> list[Candidate]:
    linear, wiring = screening.linear, _Wiring(screening)
    effects = {change: linear.response(errors)[1] for change, errors in (*wiring.customers(), *wiring.meters())}
    drops = np.array([-effect @ (2 * linear.residuals + effect) for effect in effects.values()])
    moves, best = list(effects.items()), largest(drops, _BEST)
    return [
        BadDataAlternative(linear, moves[k][1]).against(moves[k][0], drops[k], moves[k][1])
        for k in best[drops[best] > 0]
    ]


class _Wiring:
    """Each move comes with what it adds to the rows, in deviations."""

    def __init__(self, screening: MultiplierScreening) -> None:
        self.linear, self.network, self.probe_jacobian = screening.linear, screening.network, screening.probe_jacobian
        assert self.network.circuit.phasing
        self.phasing = phasing = self.network.circuit.phasing
        self.voltage, self.current = self.network.voltages(self.linear.state), self.network.currents(self.linear.state)
        self.node = {(bus, wire): k for k, (bus, wire) in enumerate(zip(phasing.bus.tolist(), phasing.wire))}
        self.meters_at, self.loads_at = _single_phase(phasing.circuit, "RP"), _single_phase(phasing.circuit, "DG")
        self.row_order = self.linear.meter

    def _wires(self, bus: int) -> list[str]:
        return [wire for wire in PHASES if (bus, wire) in self.node]

    def customers(self) -> Iterator[tuple[PhaseError, Floats]]:
        """A load moves with its meter, and takes its power to the other wire."""
        moves = [
            (bus, wire, other)
            for (bus, _), loads in self.loads_at.items()
            for wire in sorted({load.wire for load in loads})
            for other in self._wires(bus)
            if other not in {card.wire for card in loads + self.meters_at.get((bus, -1), [])}
            and self.voltage[self.node[bus, wire]] * self.voltage[self.node[bus, other]] != 0
        ]
        if not moves:
            return
        nodes = np.array([(self.node[bus, wire], self.node[bus, other]) for bus, wire, other in moves])
        currents = (self._powers()[nodes[:, :1]] / self.voltage[nodes]).conj() * [1, -1]
        places = self.network.current_probes(nodes.ravel()).T.ravel(), np.arange(len(moves)).repeat(4)
        shifts = sparse.csr_array((currents.view(float).ravel(), places), (self.probe_jacobian.shape[1], len(moves)))
        errors = (scale_rows(self.probe_jacobian, self.linear.root) @ shifts).tocsc()
        spread = np.sqrt(np.mean((errors.T @ self.linear.samples) ** 2, axis=1)) + 1e-100
        for k in largest(-(errors.T @ self.linear.residuals) / spread, _EXACT).tolist():
            bus, wire, other = moves[k]
            meters = [meter for meter in self.meters_at.get((bus, -1), []) if meter.wire == wire]
            cards = [card.name for card in self.loads_at[bus, -1] + meters if card.wire == wire]
            moved = sum(self._moved(meter, bus, -1, other, ("vm",)) for meter in meters)
            yield PhaseError(bus, tuple(cards), other * len(cards)), errors[:, [k]].toarray()[:, 0] + moved

    def _powers(self) -> Complexes:
        """What each node draws: as read where it is, since the fit is strained just there."""
        readings, reading = self.network.circuit.readings, self.linear.reading
        power = self.voltage * self.current[: len(self.voltage)].conj()
        own = np.isin(
            self.row_order,
            [card.order for (_, branch), cards in self.meters_at.items() if branch < 0 for card in cards],
        )
        for key, part in (("p", power.real), ("q", power.imag)):
            rows = np.flatnonzero(own & readings.of(key)[reading])
            part[readings.bus[reading[rows]]] = self.linear.estimate.problem.target[rows]
        return power

    def meters(self) -> Iterator[tuple[PhaseError, Floats]]:
        """Where the worst readings are: one meter on another wire, or all of them crossed."""
        worst = set(self.row_order[largest(self.linear.squares, _PLACES)].tolist())
        for (bus, branch), meters in self.meters_at.items():
            if not worst & {meter.order for meter in meters}:
                continue
            wires = [wire for wire in self._wires(bus) if self._terminal(bus, branch, wire) is not None]
            options = [{meter: wire} for meter in meters for wire in wires if meter.order in worst]
            for crossed in (dict(zip(wires, order)) for order in permutations(wires)):
                options.append({meter: crossed.get(meter.wire, meter.wire) for meter in meters})
            for option in options:
                if moves := {meter: wire for meter, wire in option.items() if wire != meter.wire}:
                    change = PhaseError(bus, tuple(meter.name for meter in moves), "".join(moves.values()))
                    if sorted(moves.values()) == sorted(meter.wire for meter in moves):
                        yield change, self._exchanged(moves)
                    else:
                        yield change, np.sum([self._moved(one, bus, branch, to) for one, to in moves.items()], axis=0)

    def _rows(self, meter: _Card, keys: tuple[str, ...] = _COMPARED) -> dict[str, int]:
        quantities, rows = self.network.circuit.readings.quantities, np.flatnonzero(self.row_order == meter.order)
        return {key: row for row in rows.tolist() if (key := quantities[self.linear.reading[row]]) in keys}

    def _exchanged(self, moves: dict[_Card, str]) -> Floats:
        """Each wire keeps its rows, and gets another meter's values."""
        errors, target = np.zeros(len(self.linear.root)), self.linear.estimate.problem.target
        on = {meter.wire: self._rows(meter) for meter in moves}
        for meter, wire in moves.items():
            for key in on[wire].keys() & on[meter.wire].keys():
                errors[on[wire][key]] = target[on[wire][key]] - target[on[meter.wire][key]]
        return errors * self.linear.root

    def _terminal(self, bus: int, branch: int, wire: str) -> int | None:
        network, node = self.network, self.node[bus, wire]
        if branch < 0:
            return node if self.phasing.feed[node] < 0 else int(network.end_terminals(1)[self.phasing.feed[node]])
        ends = np.flatnonzero(
            (network.terminal_bus[network.buses :] == node) & np.tile(self.phasing.element == branch, 2)
        )
        return network.buses + int(ends[0]) if len(ends) else None

    def _moved(self, meter: _Card, bus: int, branch: int, wire: str, keys: tuple[str, ...] = _COMPARED) -> Floats:
        errors = np.zeros(len(self.linear.root))
        nodes = [self.node[bus, each] for each in (meter.wire, wire)]
        terminals = np.array([self._terminal(bus, branch, each) for each in (meter.wire, wire)])
        for key, row in self._rows(meter, keys).items():
            if read := QUANTITIES[key].measure:
                before, after = measure(read, self.voltage[nodes], self.current[terminals])
                errors[row] = self.linear.root[row] * (after - before)
        return errors


def _single_phase(circuit: Circuit, letters: str) -> dict[tuple[int, int], list[_Card]]:
    """The live cards that are from one phase to ground, by their bus and the branch that they read."""
    found = defaultdict(list)
    wires = {wire + ground: wire for wire in PHASES for ground in ("", "g")}
    for table in (circuit.tables[letter] for letter in letters):
        legs, live = table.note("ph") + table.note("across"), circuit.live(table)
        for row, leg in enumerate(legs.tolist()):
            if leg in wires and live[row]:
                card = _Card(table.names[row], wires[leg], int(table.order[row]))
                found[int(table.nodes[row, 0]), int(table.branch[row])].append(card)
    return dict(found)
