"""What an operator reads off a solved state: injections, currents, losses, loading, and the limits that are broken."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ecsim.engine.solution import Solution
from ecsim.models import pmu, rtu
from ecsim.models.arrays import Complexes, Expr, Floats, Ints
from ecsim.models.phasor import Phasor

# A generator that holds its bus at vmax breaks no limit, though rounding may put it a hair above.
ROUNDING = 1e-7


def _apparent_power(v: Phasor, i: Phasor) -> Expr:
    return rtu.power(v, i).magnitude()


@dataclass(frozen=True, eq=False)
class Violations:
    """The buses or branches at `index`, each with its value, that value's deviation, and the limit that it breaks."""

    index: Ints
    value: Floats
    sd: Floats
    limit: Floats


class Operation:
    """Columns by bus and by branch, in engineering units. NaN marks a value that is not known or has no base."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.circuit, self.network = solution, solution.circuit, solution.network
        self._ends = np.array([self.network.end_terminals(end) for end in (0, 1)])

    @property
    def buses(self) -> dict[str, Floats]:
        """`p_mw` and `q_mvar` are what a meter of the injection reads, so what shunts draw is given apart."""
        solution, kv, mva = self.solution, self.circuit.buses.kv, self.circuit.base_mva
        voltage, at, phasing = solution.voltage, np.arange(len(kv)), self.circuit.phasing
        vm = np.abs(voltage)
        shunt = mva * vm**2 * self.network.shunt_admittances(self._state).conj()
        if phasing:  # a wire's injection counts the source and the legs between wires
            at = np.where(phasing.feed < 0, at, self._ends[1, phasing.feed])
            shunt += mva * voltage * (phasing.shunts @ voltage).conj()
        power = mva * voltage * self._current[..., at].conj()
        return {
            "kv": kv,
            "vm_kv": vm * kv,
            "p_mw": np.where(solution.known_p[at], power.real, np.nan),
            "q_mvar": np.where(solution.known_q[at], power.imag, np.nan),
            "shunt_mw": shunt.real + 0.0,
            "shunt_mvar": shunt.imag + 0.0,  # adding 0.0 turns -0.0 into 0.0
        }

    @property
    def branches(self) -> dict[str, Floats]:
        mva, flows = self.circuit.base_mva, self.solution.flows
        kv = np.append(self.circuit.buses.kv, np.nan)[self.circuit.branches.nodes.T]
        current = self._magnitudes[..., 0, :, :] * mva / (kv if self.circuit.phasing else np.sqrt(3) * kv)
        powers = {f"{key}_{'mw' if key[0] == 'p' else 'mvar'}": mva * flow for key, flow in flows.items()}
        currents = {"i_from_ka": current[..., 0, :], "i_to_ka": current[..., 1, :]}
        return powers | currents | {"loss_mw": self.loss, "loading": self.loading}

    @property
    def losses_mw(self) -> float:
        """Of all branches. A power flow's dark islands lose nothing, but what an estimate cannot see may."""
        flow = self.solution.analysis == "pf"
        loss = self.loss[self.circuit.phasing.element >= 0] if self.circuit.phasing else self.loss
        return float((np.nansum if flow else np.sum)(loss)) if self.solution.state is not None else np.nan

    @cached_property
    def loading(self) -> Floats:
        """In percent: the largest share of a rating, at either end."""
        shares = np.full(self.loss.shape, -np.inf)
        for quantity, end in zip(*np.nonzero(~np.isnan(self._ratings).all(axis=2))):
            rating = self._ratings[quantity, end]
            np.maximum(shares, self._magnitudes[..., quantity, end, :] / rating, out=shares, where=~np.isnan(rating))
        return np.where(np.isinf(shares), np.nan, 100 * shares)

    @cached_property
    def loading_sd(self) -> Floats:
        """That of the quantity, at the end, which sets the loading."""
        found = np.where(self.network.live | np.isnan(self.loading), np.nan, 0.0)
        if self.solution.analysis == "pf":
            return np.full(len(found), np.nan)
        rated = np.flatnonzero(self.network.live & ~np.isnan(self.loading))
        shares = np.nan_to_num(self._magnitudes / self._ratings, nan=-1.0)[:, :, rated]
        quantity, end = np.divmod(shares.reshape(4, -1).argmax(axis=0), 2)
        for k, function in enumerate((pmu.im, _apparent_power)):
            if len(rows := rated[quantity == k]):
                at = end[quantity == k], rows
                found[rows] = 100 * self.solution.deviation_of(function, self._ends[at]) / self._ratings[k][at]
        return found

    def overloads(self) -> Violations:
        rows = np.flatnonzero(self.loading > 100 * (1 + ROUNDING))
        sd = self.loading_sd[rows] if len(rows) else np.zeros(0)
        return Violations(rows, self.loading[rows], sd, np.full(len(rows), 100.0))

    def voltage_violations(self) -> Violations:
        buses, vm = self.circuit.buses, np.abs(self.solution.voltage)
        low = vm < buses.vmin - ROUNDING
        rows = np.flatnonzero(low | (vm > buses.vmax + ROUNDING))
        sd = self.solution.deviations.vm[rows] if len(rows) else np.zeros(0)
        return Violations(rows, vm[rows], sd, np.where(low, buses.vmin, buses.vmax)[rows])

    @property
    def _state(self) -> Floats:
        state = self.solution.state
        return np.full(self.network.size, np.nan) if state is None else state

    @property
    def _current(self) -> Complexes:
        return self.solution.phasors[1]

    @cached_property
    def loss(self) -> Floats:
        """An ideal switch loses nothing, even where its share of a flow is not known."""
        flows = self.solution.flows
        lossless = self.network.ideal & (self.solution.state is not None)
        return np.where(lossless, 0.0, self.circuit.base_mva * (flows["p_from"] + flows["p_to"]))

    @cached_property
    def _magnitudes(self) -> Floats:
        """Current and then apparent power, by end and by branch, in per unit."""
        flows, found = self.solution.flows, np.empty((*self.loss.shape[:-1], 2, *self._ends.shape))
        for end, side in enumerate(("from", "to")):
            current, power = found[..., 0, end, :], found[..., 1, end, :]
            np.sqrt(flows[f"p_{side}"] ** 2 + flows[f"q_{side}"] ** 2, out=power)
            np.abs(self._current.take(self._ends[end], axis=-1), out=current)
            current[..., ~self.network.live] = 0.0
            current[np.isnan(power)] = np.nan
        return found

    @cached_property
    def _ratings(self) -> Floats:
        """The limits on `_magnitudes`, NaN where there is none."""
        branches = self.circuit.branches
        return np.array([branches.imax.T, [branches.s, branches.s]])
