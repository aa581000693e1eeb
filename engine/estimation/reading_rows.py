"""The weighted problem: one row for each reading, weighted by that reading's own deviation."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from ecsim.engine.estimation.device_priors import DevicePriors
from ecsim.engine.estimation.device_rows import DeviceRows
from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.prior import Prior
from ecsim.engine.estimation.row_blocks import RowBlock, RowStack, RowValues
from ecsim.engine.estimation.tolerances import branch_priors, error_rows
from ecsim.engine.estimation.virtual_measurements import CURRENT_ALONG, VirtualMeasurements, across, along
from ecsim.engine.estimation.weights import FLOW_KEYS, Measured
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.mna.meters import summed
from ecsim.engine.solvers.gain import scale_rows
from ecsim.engine.solvers.problem import Problem
from ecsim.models import pmu, rtu
from ecsim.models.arrays import Floats, Ints, Mask, Sparse
from ecsim.models.phases.devices import SUMMED
from ecsim.netlist.readings import QUANTITIES

_ANGLES = ("va", "ia", "phi", "pf")
_DIRECT = ("im", *(key for key in QUANTITIES if key not in ("im", *_ANGLES)))  # im comes first: see `_curvature`
_FAINT = 100.0  # a current below so many times its resolution has no angle
_FAINT_ERROR = 0.1  # of the least flow that counts: the deviation of an error current where no current flows
_NO_ROWS = RowValues(np.zeros(0), np.zeros(0))


class ReadingRows:
    """A current's magnitude and angle become its components along and across the reading, which are linear in the
    current and smooth at zero. Either one alone is used as it is.

    The blocks of its `stack` are `readings`, those of the virtual measurements, `even_splits`, the devices',
    `tolerances`, and a `prior` for the `weak` buses. `reading` gives the reading behind each row of the first, whose
    rows are `of_readings`; `reading_of` gives it for any row, or -1.
    """

    def __init__(self, pairing: Pairing, chosen: Mask, weak: Mask | None = None) -> None:
        self.pairing, self.chosen, network, readings = pairing, chosen, pairing.network, pairing.readings
        partner, single, totals, splits = pairing.partner, chosen & ~pairing.summed, pairing.totals, pairing.splits
        index = {key: np.flatnonzero(single & (readings.quantity == code)) for code, key in enumerate(QUANTITIES)}
        sums = [np.flatnonzero((chosen & readings.of(key))[totals.readings]) for key in SUMMED]
        apart = np.flatnonzero(chosen & pairing.apart) if network.device_unknowns.count else np.zeros(0, int)
        self._totals = np.append(totals.readings[np.concatenate(sums)], apart)
        self._devices = DeviceRows(pairing.devices, network, apart)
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
        self._magnitudes = len(index["im"])
        parts = [Block(kernel, network.meter_probes(pairing.terminal[found])) for kernel, found in members]
        for part, rows in zip(SUMMED.values(), sums):
            parts.append(summed(network, part, totals.nodes[rows], totals.terminals[rows]))
        parts.append(self._devices.readings[0])
        self._weights = [*(tuple(totals.weights[rows].T.copy()) for rows in sums), tuple(self._devices.readings[1])]
        flows = readings.of(*FLOW_KEYS) | (readings.of("phi", "pf", "ia") & (partner >= 0))
        blocks = {"readings": RowBlock(parts, np.where(flows[self.reading], network.typical_strength, 1.0))}

        self._virtual = VirtualMeasurements(network, pairing.references, pairing.metered)
        self.zero = self._virtual.zero
        blocks |= self._virtual.blocks
        contrasts = [summed(network, part, *[splits.legs[splits.total]] * 2) for part in (rtu.p, rtu.q)]
        blocks["even_splits"] = RowBlock(contrasts, network.typical_strength)
        blocks |= self._devices.blocks
        blocks["tolerances"] = error_rows(network.error_probes, network.typical_strength)
        self._prior = None if weak is None else Prior(pairing, weak)
        if self._prior:
            blocks["prior"] = self._prior.block

        self.stack = RowStack(network, blocks)
        self.of_readings = self.stack.place["readings"]
        self.reading_of: Ints = np.full(self.stack.size, -1)
        self.reading_of[self.of_readings] = self.reading

    @property
    def has_pseudo_measurements(self) -> bool:
        return self.pairing.devices.assumes_anything or len(self.pairing.splits.total) > 0

    def by_reading(self, of_rows: Floats) -> Floats:
        """With NaN for a reading that has no row."""
        found = of_rows.take(self._row_of, axis=-1)
        found[..., np.flatnonzero(self._row_of < 0)] = np.nan
        return found

    @cached_property
    def _row_of(self) -> Ints:
        found = np.full(len(self.chosen), -1)
        found[self.reading] = np.arange(self.of_readings.start, self.of_readings.stop)
        return found

    def readings_among(self, rows: Ints) -> Ints:
        """The readings behind these rows."""
        found = self.reading_of[rows]
        return found[found >= 0]

    def zero_buses_among(self, rows: Ints) -> Ints:
        """The buses whose zero injections are among these rows."""
        chosen = np.isin(np.arange(self.stack.size), rows)[self.stack.place["zero_injections"]]
        return self.zero[chosen.reshape(2, -1).any(axis=0)]

    def parameters_among(self, rows: Ints) -> Mask:
        """Marks the parameters whose stated values are among these rows."""
        return np.isin(np.arange(self.stack.size), rows)[self.stack.place["parameters"]]

    def load(self, measured: Measured, prior_width: float = 1.0) -> Problem:
        """The problem of one snapshot, or of a bundle if there are no pseudo-measurements."""
        network, allowance = self.pairing.network, measured.allowance
        values = {
            "readings": self._reading_values(measured),
            "even_splits": self._split_values(measured),
            **self._devices.load(DevicePriors(self.pairing.devices, network, measured), allowance.pseudo),
            "tolerances": _NO_ROWS,
            **self._virtual.values,
        }
        if len(network.branch_errors):
            assert allowance.tolerance and measured.held is not None
            least = _FAINT_ERROR * float(measured.resolution.min())
            values["tolerances"] = branch_priors(network, allowance.tolerance, measured.held, least)
        if self._prior:
            values["prior"] = self._prior.load(measured, prior_width)
        magnitudes = values["readings"].target[..., : self._magnitudes]
        return self.stack.problem(values, partial(self._curvature, magnitudes) if self._magnitudes else None)

    def _split_values(self, measured: Measured) -> RowValues:
        splits = self.pairing.splits
        if not len(splits.total):
            return _NO_ROWS
        uneven = np.tile(splits.deviations(measured.value, np.maximum(measured.sd, measured.floor))[splits.total], 2)
        data = [tuple(splits.weights.T.copy())] * 2
        return RowValues(splits.contrasts(measured.value), measured.allowance.pseudo * uneven, data)

    def _reading_values(self, measured: Measured) -> RowValues:
        """A bundle's columns are transposed here, so that they can be indexed by reading."""
        value, sd, partner = measured.value.T, measured.sd.T, self.pairing.partner
        floor, resolution = measured.floor.T, measured.resolution.T
        targets, sds = [measured.value.take(self._direct, axis=-1)], [measured.sd.take(self._direct, axis=-1)]
        data: list[tuple[Floats, ...]] = [()] * len(_DIRECT)
        for kernel, magnitudes, angles, lone in self._framed:
            if not len(magnitudes) + len(angles) + len(lone):
                data.append(())
                continue
            first, second, third = value[partner[magnitudes]], value[angles], value[lone]
            axis_re = np.concatenate([np.cos(first), -np.sin(second), np.cos(third)])
            axis_im = np.concatenate([np.sin(first), np.cos(second), np.sin(third)])
            data.append((axis_re.T, axis_im.T, *[_FAINT * resolution[lone].T] * kernel.scalars))
            targets += [value[magnitudes].T, np.zeros_like(second).T, np.zeros_like(third).T]
            sds += [
                along(value[magnitudes], sd[magnitudes], sd[partner[magnitudes]]).T,
                across(value[partner[angles]], sd[partner[angles]], sd[angles], floor[partner[angles]]).T,
                sd[lone].T,
            ]
        targets.append(value[self._totals].T)
        sds.append(sd[self._totals].T)
        return RowValues(np.concatenate(targets, axis=-1), np.concatenate(sds, axis=-1), data + self._weights)

    def _curvature(self, magnitudes: Floats, weights: Floats, residuals: Floats) -> Sparse:
        """The term of the Hessian that Gauss-Newton leaves out for lone current magnitudes, as rows at right angles to
        the current. |I| bends sharply when it is small, and without these its direction swings to and fro."""
        rows = slice(self.of_readings.start, self.of_readings.start + self._magnitudes)
        derivatives = self.stack.equations.probe_jacobian.tocsr()[rows]
        derivatives.data = (derivatives.data.reshape(-1, 2)[:, ::-1] * [-1, 1]).ravel()
        share = np.clip(residuals[rows] / (residuals[rows] + magnitudes + 1e-300), 0.0, 1.0)
        return scale_rows(derivatives @ self.pairing.network.probes, np.sqrt(weights[rows] * share))
