"""The fits that a calibration is made of: of single snapshots, with their gross errors left out, and of means."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ecsim.engine.diagnosis.bad_data.elimination import Elimination
from ecsim.engine.estimation.fitting import FEW_ITERATIONS, Fitter, Model, WeightedFit
from ecsim.engine.estimation.levels import with_levels
from ecsim.engine.estimation.pairing import ABSOLUTE_KEYS
from ecsim.engine.estimation.tolerances import Allowance
from ecsim.engine.estimation.weights import Measured, in_radians
from ecsim.engine.mna.meters import Totals, read_meters
from ecsim.models.arrays import Floats, Mask
from ecsim.models.errors import InputError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import Corrections
from ecsim.netlist.options import Options
from ecsim.netlist.switching import Topology

HELD = 10.0  # the factor on the deviation of a value that is not new
LEFT_OUT = 1e3  # and on that of a gross error, which so keeps its row
_GROSS = 4.5  # a normalised residual
_CLUSTER = 3  # bad meters at a bus and its neighbours
_LOOSE = 3.0  # the factor on forecasts and other assumptions, which are not to accuse a meter
_PLAUSIBLE = 0.5, 1.5  # p.u.
_MODELS_KEPT = 4


class Sample(Protocol):
    """A snapshot. `new` marks the values that are new evidence."""

    @property
    def values(self) -> Any: ...
    @property
    def new(self) -> Any: ...
    @property
    def topology(self) -> Topology: ...


@dataclass(frozen=True, eq=False)
class Residuals:
    """One snapshot's fit, by reading, with angles in radians. Its phasors have a `turn` in common.

    `estimated` is what each meter would read, or NaN if it cannot be used. `residual` is the corrected value less that,
    where it is `counted`: new, and no gross error. `sd` is its stated deviation, and `redundancy` that in this fit,
    whose deviations were `scale` times as large.
    """

    topology: Topology
    estimated: Floats
    residual: Floats
    counted: Mask
    gross: Mask
    sd: Floats
    scale: Floats
    redundancy: Floats
    turn: float


class Grid:
    """A circuit and its meters' corrections, in whatever topology a snapshot has. The readings that are `constant` are
    the netlist's own values."""

    def __init__(self, circuit: Circuit, corrections: Corrections, options: Options, constant: Mask) -> None:
        self.circuit, self.corrections, self.options, self.constant = circuit, corrections, options, constant
        self._models: dict[Topology, Model] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_models": {}}

    def model(self, topology: Topology) -> Model:
        topology = replace(topology, forecasts=())
        found = self._models.pop(topology, None) or Model(topology.applied(self.circuit), self.options)
        self._models[topology] = found
        if len(self._models) > _MODELS_KEPT:
            del self._models[next(iter(self._models))]
        return found

    def measure(self, fitter: Fitter, values: Floats, loose: float = _LOOSE) -> tuple[Measured, Mask]:
        """The corrected values, and which of them are present."""
        values = np.where(fitter.usable, self.corrections.corrected(values), np.nan)
        return replace(fitter.weighting.measure(values), allowance=Allowance(pseudo=loose)), ~np.isnan(values)

    def residuals(self, snapshot: Sample, scale: Floats, gross: Mask | None = None) -> Residuals | None:
        """None if the snapshot has no plausible fit. Its gross errors are those given, or else are looked for."""
        try:
            fitter = self.model(snapshot.topology).exact
        except InputError:  # such as a tap position that cannot be
            return None
        stated, present = self.measure(fitter, snapshot.values)
        scale = scale * np.where(snapshot.new | self.constant, 1.0, HELD)
        sd = stated.sd * scale * (1.0 if gross is None else np.where(gross, LEFT_OUT, 1.0))
        weighted = fit(fitter, replace(stated, sd=sd), present)
        if gross is None:
            gross = np.zeros(len(sd), bool)
            if weighted.fit.converged:
                gross[Elimination(fitter, weighted, _GROSS, gross.copy()).readings] = True
            if gross.any():
                sd = np.where(gross, np.maximum(LEFT_OUT * sd, np.abs(stated.value)), sd)
                weighted = fit(fitter, replace(stated, sd=sd), present, weighted.fit.state)
        if not is_plausible(weighted):
            return None
        rows, redundancy = weighted.structure.rows, np.zeros(len(sd))
        redundancy[rows.reading] = fitter.sensitivity(weighted).redundancy[rows.of_readings]
        estimated = would_read(fitter, weighted)
        residual = difference(self.circuit, stated.value, estimated)
        counted = rows.chosen & snapshot.new & ~gross & (sd > 0) & ~_near_a_cluster(fitter, gross)
        return Residuals(
            topology=snapshot.topology,
            estimated=estimated,
            residual=np.where(counted, residual, 0.0),
            counted=counted,
            gross=gross,
            sd=stated.sd,
            scale=scale,
            redundancy=redundancy,
            turn=_common_turn(fitter, weighted),
        )


def _near_a_cluster(fitter: Fitter, gross: Mask) -> Mask:
    """Bad meters side by side are rather a switching that nobody reported, which strains their neighbours too."""
    network, readings = fitter.network, fitter.network.circuit.readings
    ends = network.ends[(network.ends >= 0).all(axis=1)]

    def with_neighbours(at_buses: Floats) -> Floats:
        return at_buses + np.bincount(ends.ravel(), at_buses[ends[:, ::-1].ravel()], len(at_buses))

    meters = np.flatnonzero(gross)[np.unique(readings.order[gross], return_index=True)[1]]
    centres = with_neighbours(1.0 * np.bincount(readings.bus[meters], minlength=network.buses)) >= _CLUSTER
    return with_neighbours(1.0 * centres)[readings.bus] > 0


def _common_turn(fitter: Fitter, weighted: WeightedFit) -> float:
    network, readings = fitter.network, fitter.network.circuit.readings
    buses = readings.bus[readings.of(*ABSOLUTE_KEYS) & fitter.usable]
    return float(np.angle(np.vdot(network.level[buses], network.voltages(weighted.fit.state)[buses])))


def fit(fitter: Fitter, measured: Measured, present: Mask, near: Floats | None = None) -> WeightedFit:
    return fitter.fit(with_levels(fitter, measured, present), present, near, 2 * FEW_ITERATIONS)


def is_plausible(weighted: WeightedFit) -> bool:
    network = weighted.structure.pairing.network
    judged = weighted.structure.observable.buses & ~network.neutral & ~weighted.structure.pairing.sourceless
    vm = np.abs(network.voltages(weighted.fit.state)[judged] / network.level[judged])
    return weighted.fit.converged and bool(np.all((vm > _PLAUSIBLE[0]) & (vm < _PLAUSIBLE[1])))


def would_read(fitter: Fitter, weighted: WeightedFit) -> Floats:
    """What each usable meter would read in this fit, in radians; or NaN."""
    network, state, rows = fitter.network, weighted.fit.state, weighted.structure.rows
    readings, voltage, current = network.circuit.readings, network.voltages(state), network.currents(state)
    values, leads = read_meters(readings, fitter.terminal, voltage, current, Totals.of(network))
    values = in_radians(readings, values.clip(*readings.limits), 0.0, leads)[0]
    if (apart := weighted.structure.pairing.apart).any():
        values[apart] = np.nan
        of_rows = (weighted.problem.residuals(state) + weighted.problem.target)[rows.of_readings]
        values[rows.reading[apart[rows.reading]]] = of_rows[apart[rows.reading]]
    return np.where(fitter.usable, values, np.nan)


def difference(circuit: Circuit, one: Floats, other: Floats) -> Floats:
    """Of two sets of readings in radians, with each angle's the shorter way round."""
    found, angles = one - other, circuit.readings.of("va", "ia", "phi", "pf")
    found[angles] = (found[angles] + np.pi) % (2 * np.pi) - np.pi
    return found


def as_given(circuit: Circuit, values: Floats) -> Floats:
    """From radians to the netlist's own form."""
    readings, values = circuit.readings, values.copy()
    values[readings.angles] *= 180 / np.pi
    values[readings.power_factors] = np.cos(values[readings.power_factors])
    return values.clip(*readings.limits)
