"""The power-flow equations: what each bus is scheduled to draw or hold, and the mismatch with the network."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel, split
from ecsim.engine.mna.network import Network, components
from ecsim.engine.mna.switches import loop_closers
from ecsim.models import rtu
from ecsim.models.arrays import Floats, Ints, Mask, Sparse
from ecsim.models.card import DeviceCard
from ecsim.models.errors import Diagnostic, InputError, Position


@dataclass(frozen=True, eq=False)
class Demands:
    """By bus. `vm` and `va` are NaN where they are not held; `va` is in radians.

    Of buses joined by closed switches only one holds the voltage, with the reactive range of them all.
    `regulating` and `sources` mark all that asked to.
    """

    p: Floats
    q: Floats
    vm: Floats
    va: Floats
    q_low: Floats
    q_high: Floats
    regulating: Mask
    sources: Mask

    def limited(self, buses: Mask, q: Floats) -> Demands:
        """With these buses drawing `q` more, and no longer holding their voltage."""
        return replace(self, q=self.q + np.where(buses, q, 0.0), vm=np.where(buses, np.nan, self.vm))


def gather_demands(network: Network) -> Demands:
    circuit, n = network.circuit, network.buses
    group = components(n, network.ends[network.ideal])
    errors: list[Diagnostic] = []
    parts, owners = [np.zeros((7, 0))], []
    for card, table in circuit.cards(DeviceCard):
        live = circuit.live(table)
        for fault in card.incomplete(table.values):
            for row in np.flatnonzero(fault.rows & live)[:20].tolist():
                errors.append(
                    Diagnostic(f"for a power flow, {table.names[row]} {fault.message}", circuit.position(table, row))
                )
        parts.append(
            np.array(np.broadcast_arrays(table.nodes[:, 0], *vars(card.stamp(table.values)).values()))[:, live]
        )
        owners += [(table, row) for row in np.flatnonzero(live).tolist()]
    bus, p, q, vm, va, q_low, q_high = np.hstack(parts)
    bus = bus.astype(int)
    holders = np.flatnonzero(~np.isnan(vm))
    holders = holders[np.argsort(np.isnan(va[holders]), kind="stable")]  # a slack leads its group
    leader = np.zeros(n, int)
    leader[group[bus[holders[::-1]]]] = holders[::-1]
    lead = leader[group[bus[holders]]]
    clash = (np.abs(vm[holders] - vm[lead]) > 1e-9) | (np.abs(va[holders] - va[lead]) > 1e-9)
    for one, other in list(zip(holders[clash], lead[clash]))[:20]:
        (table, row), (first, first_row) = owners[one], owners[other]
        message = f"{table.names[row]} and {first.names[first_row]} hold one bus at different voltages"
        errors.append(Diagnostic(message, circuit.position(table, row)))
    if not errors and np.isnan(va).all():
        at = Position(circuit.sources[0].name) if circuit.sources else None
        missing = Diagnostic("a power flow needs a slack source", at, "add one, such as: V1 1 vm=1 va=0")
        errors.append(
            missing if n else Diagnostic("this file has definitions but no cards", at, ".include it in a netlist")
        )
    if errors:
        raise InputError(errors)
    held = np.full((2, n), np.nan)
    held[:, bus[lead]] = vm[lead], np.radians(va[lead])
    limits = (np.bincount(bus[lead], column[holders], n) for column in (q_low, q_high))
    asked = (np.isin(np.arange(n), bus[~np.isnan(column)]) for column in (vm, va))
    return Demands(np.bincount(bus, p, n), np.bincount(bus, q, n), *held, *limits, *asked)


class Balance:
    """The unknowns are each bus's angle and log-magnitude, and the explicit branches' currents. Rows and unknowns
    of what a bus holds are left out, as are those of islands with no slack."""

    def __init__(self, network: Network, demands: Demands) -> None:
        self.network, self.demands = network, demands
        n = network.buses
        self.slack = ~np.isnan(demands.va)
        self.energised = network.in_island_with(self.slack)
        alive = np.append(self.energised, False)[network.ends].any(axis=1)
        closers = loop_closers(network)
        probes = network.meter_probes(np.arange(n))
        laws = network.laws(0, alive) + network.laws(1, alive & ~closers)
        self.equations = Equations(network, [Block(Kernel(rtu.p), probes), Block(Kernel(rtu.q), probes), *laws])
        self.target = np.concatenate([demands.p, demands.q, np.zeros(self.equations.size - 2 * n)])
        self.angles = np.flatnonzero(self.energised & ~self.slack)
        self.magnitudes = np.flatnonzero(self.energised & np.isnan(demands.vm))
        self.rows: Ints = np.concatenate([self.angles, n + self.magnitudes, np.arange(2 * n, self.equations.size)])
        opened = np.column_stack([alive & ~closers, alive])[network.explicit].ravel()
        currents = 2 * n + np.flatnonzero(opened.repeat(2))
        self.columns: Ints = np.concatenate([2 * self.angles + 1, 2 * self.magnitudes, currents])

    def mismatch(self, state: Floats) -> Floats:
        """In every row, those left out too."""
        return self.equations.evaluate(state) - self.target

    def jacobian(self, state: Floats) -> Sparse:
        """Of every row, at the state of the last `mismatch`."""
        scale = np.ones(self.network.size // 2, complex)
        scale[: self.network.buses] = self.network.voltages(state)
        polar = split(sparse.diags_array(scale, format="csr")).tocsc()[:, self.columns]
        return self.equations.jacobian() @ polar

    def expand(self, change: Floats) -> Floats:
        full = np.zeros(self.network.size)
        full[self.columns] = change
        return full

    def advance(self, state: Floats, change: Floats) -> Floats:
        step = self.expand(change)
        self.network.voltages(step)[:] *= self.network.voltages(state)
        return self.network.turn(state, step)

    def hold(self, state: Floats) -> Floats:
        """The state with every set point put in."""
        state, demands = state.copy(), self.demands
        voltage = self.network.voltages(state)
        angle = np.where(self.slack, demands.va, np.angle(voltage))
        voltage[:] = np.where(np.isnan(demands.vm), np.abs(voltage), demands.vm) * np.exp(1j * angle)
        return state

    @cached_property
    def flat_state(self) -> Floats:
        """Voltages as level as the set points, taps and phase shifts allow: a least-squares fit of the branches'
        no-load ratios, so that little current circulates."""
        network, n = self.network, self.network.buses
        joined = np.flatnonzero(network.live & (network.ends >= 0).all(axis=1))
        index = np.arange(len(joined)).repeat(2), network.ends[joined].ravel()
        incidence = sparse.csr_array((np.tile([-1.0, 1.0], len(joined)), index), (len(joined), n))
        weighted = incidence.T @ sparse.diags_array(network.strength[joined])
        laplacian, ratio = (weighted @ incidence).tocsr(), np.log(network.ratio[joined])
        parts = []
        for held, wanted, free in (
            (np.log(self.demands.vm), ratio.real, self.magnitudes),
            (self.demands.va, ratio.imag, self.angles),
        ):
            part = np.nan_to_num(held)
            if len(free):
                part[free] = factorise(laplacian[free][:, free]).solve((weighted @ wanted - laplacian @ part)[free])
            parts.append(part)
        return network.flat_state(np.exp(parts[0] + 1j * parts[1]))


def factorise(matrix: Sparse) -> Sparse:
    """A grid's matrix has a symmetric pattern and a strong diagonal, which halves the fill of the default."""
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
