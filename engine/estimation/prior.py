"""A weak prior for the buses that the readings determine poorly. It leads a fit to its most plausible minimum."""

from __future__ import annotations

import numpy as np

from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.row_blocks import RowBlock, RowValues
from ecsim.engine.estimation.virtual_measurements import tie_deviations
from ecsim.engine.estimation.weights import FLOW_KEYS, Measured
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.models import pmu
from ecsim.models.arrays import Floats, Mask

_VM, _DROP = 0.02, 0.05  # deviations of a voltage from the usual one, and of that across a branch


class Prior:
    """An ordinary voltage at the `weak` buses, and little current in their branches.

    Along a feeder's thousands of wires that would outweigh the meters. There it is an ordinary voltage at the source,
    and no more current into each unread load than its card, or else the flows that are read, make likely.
    """

    def __init__(self, pairing: Pairing, weak: Mask) -> None:
        self.pairing, network = pairing, pairing.network
        if network.coupling:
            source = np.isin(np.arange(network.buses), network.circuit.tables["V"].nodes)
            self._buses = np.flatnonzero(weak & ~network.neutral & (source | ~network.in_island_with(source)))
            self.terminals = np.flatnonzero(weak & ~pairing.known_injections & ~source)
            sizes = (
                network.devices.at_nodes(network.devices.size)[self.terminals] if len(self.terminals) else np.zeros(0)
            )
            self._stated = np.where(sizes > 0, sizes, np.nan)
        else:
            ties = network.live & weak[network.ends].any(axis=1) & (network.ends >= 0).all(axis=1)
            self._buses, self.terminals = np.flatnonzero(weak), network.buses + np.flatnonzero(ties)
            self._stated = tie_deviations(network, np.flatnonzero(ties), _DROP)
        parts = [Block(Kernel(pmu.vm), network.meter_probes(self._buses))]
        parts += [Block(Kernel(part), network.meter_probes(self.terminals)) for part in (pmu.ir, pmu.ii)]
        units = np.repeat([1.0, network.typical_strength], [len(self._buses), 2 * len(self.terminals)])
        self.block = RowBlock(parts, units)

    def currents(self, measured: Measured) -> Floats:
        """The deviation from zero of the current at each of its `terminals`."""
        pairing, currents = self.pairing, self._stated
        if np.isnan(currents).any():
            flows = np.abs(measured.value[pairing.present & pairing.readings.of(*FLOW_KEYS)])
            usual = np.quantile(flows[flows > 0], 0.75) if flows.any() else _DROP * pairing.network.typical_strength
            currents = np.nan_to_num(currents, nan=usual)
        return currents

    def load(self, measured: Measured, width: float) -> RowValues:
        """Its rows' targets and deviations."""
        currents = self.currents(measured)
        target = np.repeat([self.pairing.usual_vm(measured.value), 0.0], [len(self._buses), 2 * len(currents)])
        return RowValues(target, width * np.concatenate([np.full(len(self._buses), _VM), currents, currents]))
