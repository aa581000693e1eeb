"""The standard deviations of what an estimate gives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ecsim.engine.estimation.fitting import WeightedFit
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.notes import Note, about
from ecsim.engine.solution import Deviations, Solution
from ecsim.engine.solvers.sensitivity import Sensitivity
from ecsim.models import pmu
from ecsim.models.arrays import Expr, Floats, Ints
from ecsim.netlist.options import Options

_UNDETERMINED = 0.9  # the meters leave a parameter at least this share of its stated deviation
VAGUE = 0.05  # p.u. or radians


def propagate(
    solution: Solution,
    weighted: WeightedFit,
    statistics: Sensitivity,
    function: Callable[..., Expr],
    terminals: Ints,
    inflation: float,
) -> Floats:
    """The deviation of `function(v, i)` at these terminals.

    Another method's error is the weighted estimate's plus its difference from that, and the two are uncorrelated.
    """
    network = weighted.structure.pairing.network
    rows = Equations(network, [Block(Kernel(function), network.meter_probes(terminals))])
    value = rows.evaluate(weighted.fit.state)
    variance = inflation**2 * statistics.variances(rows.jacobian()).clip(min=0.0)
    if not solution.exact:
        difference = solution.measure(function, terminals) - value
        variance += ((difference + np.pi) % (2 * np.pi) - np.pi if function is pmu.va else difference) ** 2
    return np.sqrt(variance)


def deviations(
    solution: Solution, weighted: WeightedFit, statistics: Sensitivity, inflation: float, options: Options
) -> Deviations:
    """Of the voltages and the parameters, each `inflation` times what the stated deviations give, and as much wider as
    the `options` say."""
    pairing, network = weighted.structure.pairing, weighted.structure.pairing.network
    readings, buses, known = (
        pairing.readings,
        np.arange(network.buses),
        solution.known & weighted.structure.observable.buses,
    )
    vm = propagate(solution, weighted, statistics, pmu.vm, buses, inflation * options.widen_vm)
    va = propagate(solution, weighted, statistics, pmu.va, buses, inflation * options.widen_va)
    vm[~known] = va[~known] = np.nan
    own = sparse.eye_array(len(network.parameters), network.size, k=network.first_parameter, format="csr")
    of_parameters = np.sqrt(statistics.variances(own).clip(min=0.0))
    if solution.exact:  # the gain matrix holds a constraint only firmly, which would leave it a small deviation
        exact = pairing.present & readings.exact
        vm[readings.bus[exact & readings.of("vm")]] *= 0.0
        va[np.append(readings.bus[exact & readings.of("va")], pairing.references[0])] *= 0.0
    determined = of_parameters < _UNDETERMINED * np.array([parameter.sd for parameter in network.parameters])
    notes: tuple[Note, ...] = (Note("sampled"),) if statistics.sampled else ()
    notes += about("vague", network.circuit.buses.names, np.fmax(vm, np.where(network.neutral, 0.0, va)) > VAGUE, VAGUE)
    notes += about("undetermined", [parameter.name for parameter in network.parameters], ~determined)
    levels = network.probes[network.device_probes[0, : len(network.device_unknowns.parent)]]
    of_levels = np.sqrt(statistics.variances(levels).clip(min=0.0)) if levels.shape[0] else np.zeros(0)
    return Deviations(vm, np.degrees(va), inflation * of_parameters, determined, notes, inflation * of_levels)
