"""Error sources: unknown phasors that stand for what a model gets a little wrong. Each has a prior about zero.

Beside a branch's series impedance z is a current −I·Δz/z, and at each of its ends a current jΔb·V/2. In each phase of a
three-phase source are a negative- and a zero-sequence voltage. The circuit stays linear in them all; only
their priors depend on the operating point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Sparse
from ecsim.models.card import BranchCard
from ecsim.models.phases.devices import UNBALANCE
from ecsim.models.phases.wires import NOMINAL, PHASES
from ecsim.netlist.circuit import Circuit

_LEAST_CHARGING = 1e-6  # b·|z|, below which a line has no charging to speak of


@dataclass(frozen=True, eq=False)
class SourceUnbalance:
    """Two unknowns for each source that may be unbalanced, with the deviation `sd` in each of their parts.

    `conductors` has the three that each source feeds, and `nodes` its own node.
    """

    conductors: Ints
    nodes: Ints
    sd: Floats

    @classmethod
    def none(cls) -> SourceUnbalance:
        return cls(np.zeros((0, len(PHASES)), int), np.zeros(0, int), np.zeros(0))

    @classmethod
    def of(cls, circuit: Circuit) -> SourceUnbalance:
        """Of a lowered circuit."""
        sources, starts = circuit.tables["V"], circuit.branches.nodes[:, 0]
        sd = np.nan_to_num(sources.values["unbalance"], nan=UNBALANCE)
        fed = [np.flatnonzero(starts == node) for node in sources.nodes[:, 0].tolist()]
        chosen = [row for row, conductors in enumerate(fed) if len(conductors) == len(PHASES) and sd[row] > 0]
        return cls(
            np.array([fed[row] for row in chosen], int).reshape(-1, len(PHASES)), sources.nodes[chosen, 0], sd[chosen]
        )

    def __len__(self) -> int:
        return 2 * len(self.nodes)

    def voltages(self, branches: int) -> Sparse:
        """What the unknowns add to the voltage across each conductor's from end, and then its to end."""
        turns = np.array([[NOMINAL[phase].conjugate(), 1.0] for phase in PHASES]) / np.sqrt(len(PHASES))
        rows, columns = np.broadcast_arrays(self.conductors[:, :, None], np.arange(len(self)).reshape(-1, 1, 2))
        values = np.broadcast_to(turns, rows.shape)
        return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (2 * branches, len(self)))


@dataclass(frozen=True, eq=False)
class BranchErrors:
    """An unknown current for each `branch`: through it, or if it is a `shunt` error, into both its ends.

    It is the current through that branch, or the voltage at its to end, times `turn` and times an error whose real
    part is `along` times the relative error of r, or of b, and whose imaginary part is `across` times that of x.
    `ratio` carries a current from the to end to the from end.
    """

    branch: Ints
    shunt: Mask
    ratio: Complexes
    turn: Complexes
    along: Floats
    across: Floats

    @classmethod
    def none(cls) -> BranchErrors:
        nothing = np.zeros(0)
        return cls(np.zeros(0, int), np.zeros(0, bool), nothing + 0j, nothing + 0j, nothing, nothing)

    @classmethod
    def of(cls, circuit: Circuit, laws: Complexes, chosen: Mask) -> BranchErrors:
        """Of the `chosen` branches. A key whose card gives it a deviation, even of zero, has none from here."""
        count = len(chosen)
        stated = {key: np.zeros(count) for key in "rxb"}
        own = {key: np.zeros(count, bool) for key in "rxb"}
        for card, table in circuit.cards(BranchCard):
            rows = circuit.branches.rows[card.letter]
            for key in stated.keys() & table.values.keys():
                stated[key][rows] = table.values[key]
                own[key][rows] = key in table.spreads and table.spreads[key].given
        impedance, charging = stated["r"] + 1j * stated["x"], stated["b"] / 2
        if circuit.phasing:
            impedance = impedance + circuit.phasing.series.diagonal()[count:]
            charging = charging + circuit.phasing.shunt.diagonal()[count:].imag
        size = np.abs(impedance)
        through = np.flatnonzero(chosen & (size > 0) & ~(own["r"] & own["x"]))
        charged = np.flatnonzero(chosen & (np.abs(charging) * size > _LEAST_CHARGING) & ~own["b"])
        branch = np.concatenate([through, charged])
        shares = np.abs([impedance.real * ~own["r"], impedance.imag * ~own["x"]])[:, through] / size[through]
        return cls(
            branch=branch,
            shunt=np.arange(len(branch)) >= len(through),
            ratio=laws[branch, 0, 3] / laws[branch, 0, 2],
            turn=np.concatenate([size[through] / impedance[through], np.full(len(charged), 1j)]),
            along=np.concatenate([shares[0], np.abs(charging[charged])]),
            across=np.concatenate([shares[1], np.zeros(len(charged))]),
        )

    def __len__(self) -> int:
        return len(self.branch)

    def currents(self, branches: int) -> Sparse:
        """What the unknowns add to the current into each branch's from end, and then its to end."""
        return self._at_ends(branches, self.ratio, np.where(self.shunt, 1.0, -1.0)).T.tocsr()

    def series_currents(self, admittance: Complexes) -> Sparse:
        """The current that a balanced branch's own series element carries, from the voltages at its ends.

        With that added to each unknown, an end's current no longer depends on the far voltage. The gain matrix then
        joins only neighbours, and its factor has a third of the entries.
        """
        (_, forward), (backward, _) = admittance[:, :, self.branch] * ~self.shunt
        return self._at_ends(admittance.shape[2], -backward, forward / self.ratio)

    def drives(self, voltages: Sparse, currents: Sparse) -> Sparse:
        """What each is in proportion to, from the voltages across the branches' ends and the currents into them."""
        branches, through = voltages.shape[0] // 2, 0.5 * ~self.shunt
        of_currents = self._at_ends(branches, through / self.ratio, -through) @ currents
        return of_currents + self._at_ends(branches, 0 * through, 1.0 * self.shunt) @ voltages

    def _at_ends(self, branches: int, start: Complexes | Floats, end: Complexes | Floats) -> Sparse:
        index = np.tile(np.arange(len(self)), 2), np.concatenate([self.branch, branches + self.branch])
        return sparse.csr_array((np.concatenate([start, end]), index), (len(self), 2 * branches))
