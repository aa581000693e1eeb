"""An error of the model as plain data, with its size as one snapshot estimates it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecsim.engine.diagnosis.model_errors.changes import (
    Change,
    MissingInjection,
    ParameterError,
    can_be,
    card_of,
    written,
)
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.estimation.fitting import Fitter, WeightedFit
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Circuit

_MOST_INFLUENTIAL = 300  # readings whose part in a parameter's error is recorded


@dataclass(frozen=True)
class Influence:
    """How far an error of one deviation in each of these readings moves an estimate."""

    readings: tuple[int, ...]
    effects: tuple[float, ...]


@dataclass(frozen=True)
class ModelError:
    """The `change` that mends the stated circuit, and the `alternatives` that fit about as well.

    `values` are the estimates of its parameters, with their `sds` and `influences`; or the P and Q that are drawn.
    """

    change: Change
    alternatives: tuple[Change, ...] = ()
    values: tuple[float, ...] = ()
    sds: tuple[float, ...] = ()
    influences: tuple[Influence, ...] = ()
    fixed: bool = False

    @classmethod
    def unfitted(cls, change: Change) -> ModelError:
        """With the values that the change itself has, and no deviations."""
        return cls(change, values=change.values if isinstance(change, ParameterError) else ())


def sized(change: Change, mended: ResidualAnalysis) -> ModelError:
    """The error, with the values that the fit of the `mended` model gives it."""
    if not isinstance(change, MissingInjection | ParameterError):
        return ModelError(change)
    network, weighted = mended.fitter.network, mended.bad_data.cleaned
    if isinstance(change, MissingInjection):
        power = _power(change, network, weighted.fit.state)
        return ModelError(change, values=(power.real, power.imag))
    own = _parameters(change, network)
    variances = mended.fitter.sensitivity(weighted).variances(network.probes[network.parameter_probes[own]])
    return ModelError(
        change,
        values=tuple(weighted.fit.state[network.first_parameter + own].tolist()),
        sds=tuple(np.sqrt(variances.clip(min=0.0)).tolist()),
        influences=tuple(_influence(mended.fitter, weighted, network.first_parameter + k) for k in own.tolist()),
    )


def as_fitted(change: Change, stated: Circuit, mended: ResidualAnalysis) -> Change | None:
    """The change with the values that the `mended` model's fit gives it, or None if they cannot be. A load must be
    large enough to count, and at most twice the largest flow that is read."""
    network, state, measured = mended.fitter.network, mended.first.fit.state, mended.measured
    if isinstance(change, MissingInjection):
        flows = np.abs(measured.value[mended.present & mended.fitter.weighting.flows])
        most = 2 * flows.max() if len(flows) else np.inf
        return change if measured.resolution.min() < abs(_power(change, network, state)) < most else None
    if isinstance(change, ParameterError):
        table, row = card_of(stated, change.branch)
        values = state[network.first_parameter + _parameters(change, network)].tolist()
        possible = all(can_be(key, value, table.values[key][row]) for key, value in zip(change.keys, values))
        return replace(change, values=tuple(values)) if possible else None
    return change


def stands_out(change: Change, stated: Circuit, mended: ResidualAnalysis) -> bool:
    """False of a parameter that, with the bad readings left out, is within the threshold of its stated value."""
    if not isinstance(change, ParameterError) or len(change.keys) > 1 or not mended.bad_data.cleaned.fit.converged:
        return True
    (table, row), error = card_of(stated, change.branch), sized(change, mended)
    return bool(abs(error.values[0] - table.values[change.keys[0]][row]) > mended.threshold * error.sds[0])


def _power(change: MissingInjection, network: Network, state: Floats) -> complex:
    phasing = network.circuit.phasing
    node = np.argmax((phasing.bus == change.bus) & (phasing.wire == change.wire)) if phasing else change.bus
    return complex(network.voltages(state)[node] * network.currents(state)[node].conjugate())


def _parameters(change: ParameterError, network: Network) -> Ints:
    names, element = [parameter.name for parameter in network.parameters], change.element(written(network.circuit))
    return np.array([names.index(f"{element}.{key}") for key in change.keys])


def _influence(fitter: Fitter, weighted: WeightedFit, unknown: int) -> Influence:
    gain, rows = fitter.sensitivity(weighted).gain, weighted.structure.rows
    column = gain.solve(-np.eye(1, len(weighted.fit.state), unknown)[0], np.zeros(len(gain.exact)))[0]
    effects = (gain.rows @ column)[rows.of_readings]
    largest = np.argsort(-np.abs(effects), kind="stable")[:_MOST_INFLUENTIAL]
    return Influence(tuple(rows.reading[largest].tolist()), tuple(effects[largest].tolist()))
