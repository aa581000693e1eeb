"""What a grid's meters and switches say at one time."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ecsim.engine.notes import Note
from ecsim.models.arrays import Floats, Mask
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.switching import switched, with_forecasts


@dataclass(frozen=True)
class Topology:
    """How the grid differs from its netlist: pairs of a branch and its state (1 is closed) or its tap's position, and
    of a place among its devices' powers (see `with_forecasts`) and the forecast of that."""

    states: tuple[tuple[int, float], ...] = ()
    taps: tuple[tuple[int, float], ...] = ()
    forecasts: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(cls, circuit: Circuit, states: Floats, taps: Floats, powers: Floats) -> Topology:
        """From a value for each branch and each power, where NaN leaves it as stated."""
        switched_branches = np.flatnonzero(~np.isnan(states) & (states != circuit.branches.live))
        tapped = np.flatnonzero(~np.isnan(taps))
        forecast = np.flatnonzero(~np.isnan(powers))
        return cls(
            forecasts=tuple(zip(forecast.tolist(), powers[forecast].tolist())),
            states=tuple(zip(switched_branches.tolist(), states[switched_branches].tolist())),
            taps=tuple(zip(tapped.tolist(), taps[tapped].tolist())),
        )

    def applied(self, circuit: Circuit) -> Circuit:
        """The circuit with these states, positions and forecasts."""
        if self.forecasts:
            circuit = with_forecasts(circuit, *map(np.array, zip(*self.forecasts)))
        if not (self.states or self.taps):
            return circuit
        states, taps = np.full((2, len(circuit.branches)), np.nan)
        for column, pairs in ((states, self.states), (taps, self.taps)):
            column[[branch for branch, _ in pairs]] = [value for _, value in pairs]
        return switched(circuit, np.arange(len(states)), states, taps)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`values` has one entry for each reading, NaN where it is missing, or is None if the source could not read it.

    `new` marks the readings that are new evidence: neither the netlist's constants, nor held from an earlier time.
    With None, all are. `remarks` are what the source has to say.
    """

    time: str
    values: Floats | None
    new: Mask | None = None
    topology: Topology = field(default_factory=Topology)
    remarks: tuple[Note, ...] = ()
