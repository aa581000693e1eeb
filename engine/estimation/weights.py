"""The deviations that readings are weighted by. Their limits follow the grid's own scale, never `.base`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ecsim.engine.estimation.tolerances import Allowance
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import Dimension
from ecsim.models.interval import Interval
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options
from ecsim.netlist.readings import QUANTITIES, Readings

# The readings whose per-unit value depends on the power base.
FLOW_KEYS = tuple(
    key
    for key, param in QUANTITIES.items()
    if param.dimension not in (Dimension.VOLTAGE, Dimension.ANGLE, Dimension.NUMBER)
)
_FLOW_FLOOR_MVA, _FLOW_FLOOR_SHARE = 1e-3, 1e-4  # 1 kW, or less where the usual flow is below 10 MW
_LOW_VOLTAGE_KV = 1.0
_CEILING = 10.0  # a reading that leaves a voltage this uncertain says nothing; a wider deviation only costs accuracy


def resolution(circuit: Circuit, values: Floats) -> Floats:
    """The least flow that counts at each reading's bus. The usual flow is the upper quartile of those that are
    read, with low-voltage buses taken apart, so that a street's meters count beside a transmission grid's."""
    return _resolution(_voltage_levels(circuit), values, circuit.base_mva)


def _voltage_levels(circuit: Circuit) -> list[tuple[Mask, Ints]]:
    """The readings at low voltage and then the others, each with the flows among them."""
    readings = circuit.readings
    flows, low = readings.of(*FLOW_KEYS), (circuit.buses.kv < _LOW_VOLTAGE_KV)[readings.bus]
    return [(level, np.flatnonzero(level & flows)) for level in (low, ~low) if level.any()]


def _resolution(levels: list[tuple[Mask, Ints]], values: Floats, base_mva: float) -> Floats:
    found, highest = np.empty(values.shape), _FLOW_FLOOR_MVA / base_mva
    for level, flows in levels:
        sizes = np.atleast_2d(np.abs(values.take(flows, axis=-1)))
        least = np.full(len(sizes), highest)
        for k in np.flatnonzero(4 * np.sum(sizes > highest / _FLOW_FLOOR_SHARE, axis=1) <= len(flows) + 4).tolist():
            if len(own := sizes[k, sizes[k] > 1e-9 * highest]):
                least[k] = min(highest, _FLOW_FLOOR_SHARE * np.partition(own, rank := 3 * len(own) // 4)[rank])
        np.copyto(found, least.reshape(*values.shape[:-1], 1), where=level)
    return found


def floors(readings: Readings, options: Options, least_flow: Floats) -> Floats:
    """The least deviation of each reading. A stated `sd_floor` holds for all."""
    return np.where(_follows_grid(readings, options), least_flow, options.sd_floor)


def _follows_grid(readings: Readings, options: Options) -> Mask:
    return readings.of(*FLOW_KEYS) & ("sd_floor" not in options.stated)


def in_radians(
    readings: Readings, values: Floats, floor: Floats | float, leads: Mask | None = None
) -> tuple[Floats, Floats]:
    """The values and their deviations, with each angle in radians and each power factor turned into its angle.

    An exact reading has no deviation; every other has at least `floor`. `leads` overrides the cards' flags.
    """
    values, sd = values.copy(), readings.deviations(values)
    values[..., readings.angles] *= np.pi / 180
    sd[..., readings.angles] *= np.pi / 180
    sd, factors = np.maximum(sd, floor), readings.power_factors
    if len(factors):
        pf, spread = values[..., factors], sd[..., factors]
        angle = np.arccos(pf)
        # d(phi)/d(pf) is infinite at pf = 1, so the deviation is a third of the further end of the ±3 sd interval.
        ends = Interval(pf - 3 * spread, pf + 3 * spread).acos()
        sd[..., factors] = np.maximum(ends.high - angle, angle - ends.low) / 3
        values[..., factors] = np.where((readings.lead if leads is None else leads)[factors], -angle, angle)
    return values, np.where(readings.exact, 0.0, np.maximum(sd, floor))


@dataclass(frozen=True, eq=False)
class Measured:
    """One snapshot, or a bundle with a row for each. `given` is in the netlist's units, and `value` and `sd` are as
    `in_radians` returns them.

    The priors of the `allowance`'s tolerance and of forecasts are taken at the state `held`.
    """

    given: Floats
    value: Floats
    sd: Floats
    floor: Floats
    resolution: Floats
    allowance: Allowance = field(default_factory=Allowance)
    held: Floats | None = None

    def at_least(self, floor: Floats) -> Measured:
        sd = np.where(self.sd > 0, np.maximum(self.sd, floor), 0.0)
        return replace(self, sd=sd, floor=np.maximum(self.floor, floor))


class Weighting:
    """`units` is each reading's ordinary size: 1, or what a unit voltage drives through a typical branch."""

    def __init__(self, network: Network, terminal: Ints, options: Options) -> None:
        self.network, self.terminal, self.options = network, terminal, options
        self.flows = network.circuit.readings.of(*FLOW_KEYS)
        self._follows_grid = _follows_grid(network.circuit.readings, options)
        self._levels = _voltage_levels(network.circuit)
        self.units = np.where(self.flows, network.typical_strength, 1.0)
        local = np.concatenate([self._most_at_buses(network.strength), network.strength, network.strength])[terminal]
        self._ceiling = _CEILING * np.where(self.flows & (local > 0), np.minimum(local, self.units), self.units)

    def measure(self, values: Floats, leads: Mask | None = None) -> Measured:
        circuit = self.network.circuit
        least = _resolution(self._levels, values, circuit.base_mva)
        floor = np.where(self._follows_grid, least, self.options.sd_floor)
        value, sd = in_radians(circuit.readings, values, floor, leads)
        return Measured(values, value, np.minimum(sd, np.maximum(self._ceiling, np.abs(value))), floor, least)

    def nearby(self, measured: Measured) -> Floats:
        """For each flow, the largest one that is read at its bus or on a branch there; for `vm`, the median."""
        network, n = self.network, self.network.buses
        largest = np.zeros(len(network.terminal_bus))
        np.fmax.at(largest, self.terminal[self.flows], np.abs(measured.value[self.flows]))
        at_buses = np.maximum(largest[:n], self._most_at_buses(largest[n:].reshape(2, -1).max(axis=0)))
        magnitudes = network.circuit.readings.of("vm") & ~np.isnan(measured.value)
        usual = np.median(measured.value[magnitudes]) if magnitudes.any() else 0.0
        return np.where(self.flows, at_buses[network.circuit.readings.bus], usual * magnitudes)

    def _most_at_buses(self, of_branches: Floats) -> Floats:
        most = np.zeros(self.network.buses + 1)
        np.maximum.at(most, self.network.ends.ravel(), of_branches.repeat(2))
        return most[:-1]
