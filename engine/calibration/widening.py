"""How much wider a snapshot's intervals must be, for the errors that a calibration leaves.

Those are mostly the ones that leave no residual, so they are no part of a later fit. With F how an estimate moves
with the unknowns and C their covariance, they add F·C·Fᵀ to its own, which is sampled here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ecsim.engine.calibration.derivatives import probe_derivatives
from ecsim.engine.calibration.posterior import weighted_derivatives
from ecsim.engine.calibration.unknowns import Unknowns
from ecsim.engine.estimation.fitting import Model, WeightedFit
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.models import pmu, rtu
from ecsim.models.arrays import Expr, Floats, Ints

_INTERVAL = 1.96
_EXACT = 1e-6  # of the median deviation: what the circuit itself fixes


def widening(unknowns: Unknowns, fits: Iterable[tuple[Model, WeightedFit]], errors: Floats) -> dict[str, float]:
    """The options that make 95% intervals hold, from the fits of some snapshots and draws of the unknowns' errors."""
    ratios = zip(*(_ratios(unknowns, *each, errors) for each in fits))
    return {key: _covering(np.concatenate(each)) for key, each in zip(("widen_vm", "widen_va", "widen_flows"), ratios)}


def _ratios(unknowns: Unknowns, model: Model, weighted: WeightedFit, errors: Floats) -> tuple[Floats, Floats, Floats]:
    """The whole deviation over the fit's own, of its magnitudes, angles and flows."""
    network, observable, state = model.exact.network, weighted.structure.observable, weighted.fit.state
    of_rows = weighted_derivatives(unknowns, model, weighted)
    sensitivity = model.exact.sensitivity(weighted)
    moves = np.column_stack([-sensitivity.response(of_rows @ each)[0] for each in errors])
    direct = probe_derivatives(unknowns, model.network, network, state) @ errors.T

    def ratios(terminals: Ints, *functions: Callable[..., Expr]) -> Floats:
        if not len(terminals):
            return np.zeros(0)
        rows = Equations(network, [Block(Kernel(each), network.meter_probes(terminals)) for each in functions])
        rows.evaluate(state)
        own = sensitivity.variances(rows.jacobian())
        added = np.mean((rows.jacobian() @ moves + rows.probe_jacobian @ direct) ** 2, axis=1)
        free = own > _EXACT**2 * np.median(own)
        return np.sqrt(1 + added[free] / own[free])

    buses = np.flatnonzero(observable.buses & ~network.neutral)
    buses = np.setdiff1d(buses, weighted.structure.pairing.references[0]) if len(buses) > 1 else buses
    ends = network.end_terminals(0)
    ends = ends[network.live & observable.powers[ends] & ~np.append(network.idle, False)[network.ends].any(axis=1)]
    return ratios(buses, pmu.vm), ratios(buses, pmu.va), ratios(ends, rtu.p, rtu.q)


def _covering(ratios: Floats) -> float:
    """The factor at which intervals hold as often as they should, if their errors are so many times as large."""
    if not len(ratios):
        return 1.0
    found = brentq(lambda f: np.mean(ndtr(_INTERVAL * f / ratios)) - ndtr(_INTERVAL), 0.5, 2 * ratios.max())
    return float(np.clip(round(found, 2), 1.0, 1e6))
