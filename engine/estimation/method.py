"""What every method of estimation is given, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from ecsim.engine.estimation.allocation import allocation, assumptions
from ecsim.engine.estimation.fitting import POOR_FIT, Fitter, WeightedFit
from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.weights import FLOW_KEYS, Measured
from ecsim.engine.notes import Note, about
from ecsim.engine.solution import Solution, status_of
from ecsim.models.arrays import Mask

_NO_FLOW = 4.0  # deviations, within which a reading of a flow is that of none
COLLAPSED = 0.5  # p.u.; no grid runs below this


class Screened(Protocol):
    """A snapshot's readings. `removed` are the bad ones that are to be left out, and `weighted` is the `fitter`'s
    fit of the rest, as they are `allowed` to be wrong. These are worked out on first use."""

    @property
    def measured(self) -> Measured: ...
    @property
    def present(self) -> Mask: ...
    @property
    def fitter(self) -> Fitter: ...
    @property
    def allowed(self) -> Measured: ...
    @property
    def removed(self) -> Mask: ...
    @property
    def weighted(self) -> WeightedFit: ...


class Method(ABC):
    """One that is `exact` gives the weighted estimate itself; any other is held against it."""

    name: ClassVar[str]
    exact: ClassVar[bool] = False

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self.network, self.options = fitter, fitter.network, fitter.options
        self.circuit = fitter.network.circuit

    def check(self, present: Mask) -> None:  # noqa: B027
        """Raises if the method cannot run on these readings."""

    @abstractmethod
    def solve(self, screened: Screened) -> Solution: ...

    def solution(self, screened: Screened, estimate: WeightedFit, used: Mask, notes: tuple[Note, ...]) -> Solution:
        """Of a least-squares fit. Voltages that have collapsed are withheld: at their own buses if those are weakly
        determined, and otherwise everywhere."""
        observable, fit, names = estimate.structure.observable, estimate.fit, self.circuit.buses.names
        network = estimate.structure.pairing.network
        fit = replace(fit, state=network.completed(fit.state))
        known, powers, state = observable.buses, observable.powers, fit.state if fit.converged else None
        pairing = estimate.structure.pairing
        dead = _dead(pairing, screened.measured)
        withheld = pairing.sourceless if pairing.devices.assumes_anything else dead  # no assumption gives a voltage
        if withheld.any():
            known = known & ~withheld
            powers = powers & ~np.append(withheld, False)[network.terminal_bus]
        vm = np.abs(self.network.voltages(fit.state))
        low = known & (vm < COLLAPSED) & ~self.network.neutral & fit.converged
        if low.any():
            notes += about("collapsed", names, low, float(vm[low].min()))
            low &= ~self._read_so_low(screened, estimate)
            if (low & ~observable.weak).any():
                state = None
            else:
                at_ends = np.append(low, False)[self.network.ends].any(axis=1)
                known, powers = known & ~low, powers & ~np.concatenate([low, at_ends, at_ends])
        notes += assumptions(pairing, screened.measured)
        if len(split := pairing.splits.p[np.unique(pairing.splits.total)]):
            notes += about("even_split", self.circuit.readings.elements, split)
        status = "infeasible" if len(fit.conflicts) else "not_converged"
        if state is not None and (status := status_of(known, self.circuit)) == "partial":
            notes += about("reference", names, pairing.references[0][~dead[pairing.references[0]]])
        return Solution(
            "se",
            self.name,
            status,
            network,
            state,
            known,
            powers,
            powers,
            iterations=fit.iterations,
            objective=np.nan if state is None else fit.objective,
            notes=notes,
            values=screened.measured.given,
            used=used,
            allocation=partial(allocation, pairing, screened.allowed) if pairing.devices.any else None,
            dead=dead,
            label_islands=partial(observable.islands, self.network),
        )

    def _read_so_low(self, screened: Screened, estimate: WeightedFit) -> Mask:
        """The islands in which a meter reads such a voltage, if the readings bear it out."""
        pairing, value = estimate.structure.pairing, screened.measured.value
        (re, im), vm = pairing.pairs("vr", "vi"), pairing.index["vm"]
        low = np.append(np.hypot(value[re], value[im]), value[vm]) < COLLAPSED
        agreed = estimate.fit.objective < POOR_FIT * len(estimate.problem.sd)
        return self.network.in_island_with(self.circuit.readings.bus[np.append(re, vm)[low & agreed]])


def _dead(pairing: Pairing, measured: Measured) -> Mask:
    """The buses that no source feeds, unless a meter among them shows a flow."""
    if not pairing.sourceless.any():
        return pairing.sourceless
    flows = pairing.present & pairing.readings.of(*FLOW_KEYS) & (np.abs(measured.value) > _NO_FLOW * measured.sd)
    return pairing.sourceless & ~pairing.network.in_island_with(pairing.readings.bus[flows])
