"""An error of the model as plain data, with its size as one snapshot estimates it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecsim.engine.diagnosis.model_errors.changes import Change, MissingInjection, ParameterError
from ecsim.engine.diagnosis.residual_analysis import ResidualAnalysis
from ecsim.engine.estimation.fitting import Fitter, WeightedFit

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
        """With the values that the screening proposed."""
        return cls(change, values=change.values if isinstance(change, ParameterError) else ())


def sized(change: Change, mended: ResidualAnalysis) -> ModelError:
    """The error, with the values that the fit of the `mended` model gives it."""
    if not isinstance(change, MissingInjection | ParameterError):
        return ModelError(change)
    network, weighted = mended.fitter.network, mended.bad_data.cleaned
    state = weighted.fit.state
    if isinstance(change, MissingInjection):
        phasing = network.circuit.phasing
        node = np.argmax((phasing.bus == change.bus) & (phasing.wire == change.wire)) if phasing else change.bus
        power = network.voltages(state)[node] * network.currents(state)[node].conjugate()
        return ModelError(change, values=(float(power.real), float(power.imag)))
    names, element = [parameter.name for parameter in network.parameters], change.element(mended.circuit)
    own = np.array([names.index(f"{element}.{key}") for key in change.keys])
    variances = mended.fitter.sensitivity(weighted).variances(network.probes[network.parameter_probes[own]])
    return ModelError(
        change,
        values=tuple(state[network.first_parameter + own].tolist()),
        sds=tuple(np.sqrt(variances.clip(min=0.0)).tolist()),
        influences=tuple(_influence(mended.fitter, weighted, network.first_parameter + k) for k in own.tolist()),
    )


def _influence(fitter: Fitter, weighted: WeightedFit, unknown: int) -> Influence:
    gain, rows = fitter.sensitivity(weighted).gain, weighted.structure.rows
    column = gain.solve(-np.eye(1, len(weighted.fit.state), unknown)[0], np.zeros(len(gain.exact)))[0]
    effects = (gain.rows @ column)[rows.of_readings]
    largest = np.argsort(-np.abs(effects), kind="stable")[:_MOST_INFLUENTIAL]
    return Influence(tuple(rows.reading[largest].tolist()), tuple(effects[largest].tolist()))
