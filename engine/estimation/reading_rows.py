"""The weighted problem: one row for each reading, weighted by that reading's own deviation."""

from __future__ import annotations

from functools import partial

import numpy as np

from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.prior import Prior
from ecsim.engine.estimation.virtual_measurements import CURRENT_ALONG, VirtualMeasurements, across, along
from ecsim.engine.estimation.weights import FLOW_KEYS, Measured
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.mna.meters import summed
from ecsim.engine.solvers.gain import scale_rows
from ecsim.engine.solvers.problem import Problem
from ecsim.models import pmu, rtu
from ecsim.models.arrays import Floats, Ints, Mask, Sparse
from ecsim.models.phases.devices import SUMMED
from ecsim.netlist.readings import QUANTITIES

_DIRECT = ("im", "vm", "vr", "vi", "ir", "ii", "p", "q", "g", "b")  # im comes first: see `magnitudes`
_FAINT = 100.0  # a current below so many times its resolution has no angle


class ReadingRows:
    """A current's magnitude and angle become its components along and across the reading, which are linear in the
    current and smooth at zero. Either one alone is used as it is.

    `reading` gives the reading behind each of the first rows, and `virtual` holds the next. Then come the even
    splits and the forecasts. The last are a prior for the `weak` buses.
    """

    def __init__(self, pairing: Pairing, chosen: Mask, weak: Mask | None = None) -> None:
        self.pairing, self.chosen, network, readings = pairing, chosen, pairing.network, pairing.readings
        partner, single, totals, splits = pairing.partner, chosen & ~pairing.summed, pairing.totals, pairing.splits
        index = {key: np.flatnonzero(single & (readings.quantity == code)) for code, key in enumerate(QUANTITIES)}
        sums = [np.flatnonzero((chosen & readings.of(key))[totals.readings]) for key in SUMMED]
        self._totals = totals.readings[np.concatenate(sums)]
        im, lag, ia = index["im"], np.concatenate([index["phi"], index["pf"]]), index["ia"]
        projected = (partner[im] >= 0) & (~readings.exact[im] | readings.exact[partner[im]])
        absolute = pairing.partner_is(im, "ia")
        index["im"] = im[~projected]
        none = np.zeros(0, int)
        # Each framed block is its kernel, then its magnitude, paired angle and lone angle readings.
        self._framed: list[tuple[Kernel, Ints, Ints, Ints]] = [
            (Kernel(rtu.lag_along, 3), im[projected & ~absolute], lag[partner[lag] >= 0], none),
            (CURRENT_ALONG, im[projected & absolute], ia[partner[ia] >= 0], none),
            (Kernel(rtu.lag_turn, 3, 1), none, none, lag[partner[lag] < 0]),
            (Kernel(pmu.current_turn, 3, 1), none, none, ia[partner[ia] < 0]),
            (Kernel(pmu.voltage_turn, 3), none, none, index["va"]),
        ]
        members = [(Kernel(measure), index[key]) for key in _DIRECT if (measure := QUANTITIES[key].measure)]
        members += [(kernel, np.concatenate(parts)) for kernel, *parts in self._framed]
        self.reading: Ints = np.concatenate([found for _, found in members] + [self._totals])
        self._direct = self.reading[: sum(len(index[key]) for key in _DIRECT)]
        self._magnitudes = slice(0, len(index["im"]))
        self.virtual = VirtualMeasurements(network, len(self.reading), pairing.references, pairing.metered)
        blocks = [Block(kernel, network.meter_probes(pairing.terminal[found])) for kernel, found in members]
        blocks += [summed(network, part, totals.terminals[rows]) for part, rows in zip(SUMMED.values(), sums)]
        self._weights = [tuple(totals.weights[rows].T.copy()) for rows in sums]
        self._forecast = pairing.forecasts.given
        assumed = [summed(network, part, splits.legs[splits.total]) for part in (rtu.p, rtu.q)]
        for part, buses in zip((rtu.p, rtu.q), self._forecast):
            assumed.append(Block(Kernel(part), network.meter_probes(np.flatnonzero(buses))))
        self._prior = None if weak is None else Prior(pairing, weak)
        prior = self._prior.blocks if self._prior else []
        self.equations = Equations(network, blocks + self.virtual.blocks + assumed + prior)
        flows = readings.of(*FLOW_KEYS) | (readings.of("phi", "pf", "ia") & (partner >= 0))
        own = np.where(flows[self.reading], network.typical_strength, 1.0)
        loose = np.full(sum(map(len, assumed)), network.typical_strength)
        self._units = np.concatenate([own, self.virtual.units, loose, self._prior.units if self._prior else []])

    def load(self, measured: Measured, prior_width: float = 1.0) -> Problem:
        value, sd, partner, network = measured.value, measured.sd, self.pairing.partner, self.pairing.network
        targets, sds = [value[self._direct]], [sd[self._direct]]
        data: list[tuple[Floats, ...]] = [()] * len(_DIRECT)
        for kernel, magnitudes, angles, lone in self._framed:
            direction = np.concatenate([value[partner[magnitudes]], value[angles] + np.pi / 2, value[lone]])
            data.append((np.cos(direction), np.sin(direction), *[_FAINT * measured.resolution[lone]] * kernel.scalars))
            targets += [value[magnitudes], np.zeros(len(angles) + len(lone))]
            sds += [
                along(value[magnitudes], sd[magnitudes], sd[partner[magnitudes]]),
                across(value[partner[angles]], sd[partner[angles]], sd[angles], measured.floor[partner[angles]]),
                sd[lone],
            ]
        splits, forecasts = self.pairing.splits, self.pairing.forecasts
        uneven = np.tile(splits.deviations(value, np.maximum(sd, measured.floor))[splits.total], 2)
        targets += [value[self._totals], self.virtual.target, 0 * uneven, forecasts.power[self._forecast]]
        sds += [sd[self._totals], self.virtual.sd, uneven, forecasts.sd[self._forecast]]
        data += [*self._weights, *self.virtual.data, *[()] * (len(self.virtual.blocks) - len(self.virtual.data))]
        data += [tuple(splits.weights.T.copy())] * 2
        if self._prior:
            prior = self._prior.load(measured, prior_width)
            targets, sds = [*targets, prior[0]], [*sds, prior[1]]
        target = np.concatenate(targets)
        curvature = partial(self._curvature, target) if self._magnitudes.stop else None
        return Problem(network, self.equations, data, target, np.concatenate(sds), self._units, curvature)

    def _curvature(self, target: Floats, weights: Floats, residuals: Floats) -> Sparse:
        """|I| bends sharply when the current is small. These rows, at right angles to the current, are the term
        of the Hessian that Gauss-Newton leaves out; without it the current's direction swings to and fro."""
        rows = self._magnitudes
        derivatives = self.equations.probe_jacobian.tocsr()[rows]
        derivatives.data = (derivatives.data.reshape(-1, 2)[:, ::-1] * [-1, 1]).ravel()
        share = np.clip(residuals[rows] / (residuals[rows] + target[rows] + 1e-300), 0.0, 1.0)
        return scale_rows(derivatives @ self.pairing.network.probes, np.sqrt(weights[rows] * share))
