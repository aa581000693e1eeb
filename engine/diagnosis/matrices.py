"""The weighted estimate's Jacobian, gain and covariance, in per unit and degrees, with the names of their entries."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ecsim.engine.diagnosis.diagnosis import SnapshotDiagnosis
from ecsim.engine.mna.admittance import NamedMatrix
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel, split
from ecsim.engine.solvers.gain import scale_rows
from ecsim.models import pmu
from ecsim.models.arrays import Floats, Ints, Sparse
from ecsim.models.errors import InputError, did_you_mean

_OF_A_BUS = {"vm": (pmu.vm, 1.0), "va": (pmu.va, 180 / np.pi), "vr": (pmu.vr, 1.0), "vi": (pmu.vi, 1.0)}
_MOST_NAMES = 5000  # of a covariance, which is dense
_REFINEMENTS = 3


class Matrices:
    """Of a fit that has converged."""

    def __init__(self, diagnosis: SnapshotDiagnosis) -> None:
        self._diagnosis, self._weighted = diagnosis, diagnosis.weighted
        self._network, self._rows = self._weighted.structure.pairing.network, self._weighted.structure.rows
        self._sensitivity = diagnosis.fitter.sensitivity(self._weighted)

    @cached_property
    def linearised(self) -> tuple[NamedMatrix, Floats]:
        """The Jacobian and its rows' weights. A reference angle is no unknown, and so has neither row nor column."""
        gain, rows, readings = self._sensitivity.gain, self._rows, self._network.circuit.readings
        weights, angles = (
            gain.weights.copy(),
            np.isin(rows.reading_of, np.append(readings.angles, readings.power_factors)),
        )
        degrees = np.degrees(self._diagnosis.allowed.sd[rows.reading_of[angles]])
        weights[angles] = np.divide(1, degrees**2, out=weights[angles] * np.radians(1) ** 2, where=degrees > 0)
        to_state, names = self._unknowns()
        kept = np.flatnonzero(~rows.stack.mask("references"))
        matrix = scale_rows(gain.rows, 1 / np.sqrt(weights))[kept] @ to_state
        return NamedMatrix.of(matrix, self._row_names()[kept].tolist(), names), weights[kept]

    @cached_property
    def gain(self) -> NamedMatrix:
        jacobian, weights = self.linearised
        names = jacobian.column_names
        return NamedMatrix.of(jacobian.T @ scale_rows(jacobian, weights), names, names)

    def _row_names(self) -> np.ndarray:
        network, rows = self._network, self._rows
        names = np.empty(rows.stack.size, object)
        for block, place in rows.stack.place.items():
            names[place] = [f"{block} {k}" for k in range(1, place.stop - place.start + 1)]
        names[rows.of_readings] = np.array(network.circuit.readings.names, object)[rows.reading]
        buses = [network.circuit.buses.names[k] for k in rows.zero.tolist()]
        names[rows.stack.place["zero_injections"]] = [f"{bus}.{part}" for part in ("ir", "ii") for bus in buses]
        names[rows.stack.place["parameters"]] = [parameter.name for parameter in network.parameters]
        return names

    def _unknowns(self) -> tuple[Sparse, list[str]]:
        """From the named unknowns to the state: every angle, then every magnitude, then the rest. A node whose voltage
        is near zero has no angle, and keeps its two parts."""
        network, circuit, count = self._network, self._network.circuit, self._network.nodes
        voltage, plain = network.voltages(self._weighted.fit.state), network.neutral
        direction = np.where(plain, 1.0, np.exp(1j * np.angle(voltage)))
        turned = split(sparse.diags_array(direction, format="csr"))
        sizes = np.column_stack([np.ones(count), np.where(plain, 1.0, np.radians(np.abs(voltage)))]).ravel()
        to_state = sparse.block_diag([turned @ sparse.diags_array(sizes), sparse.eye_array(network.size - 2 * count)])
        names = [
            f"{bus}.{key}"
            for bus, low in zip(circuit.buses.names, plain)
            for key in (("vr", "vi") if low else ("vm", "va"))
        ]
        branches = circuit.branches.names
        for branch in np.flatnonzero(network.explicit).tolist():
            names += [f"{branches[branch]}.{part}_{end}" for end in ("from", "to") for part in ("ir", "ii")]
        stems = [
            f"{kind} {k + 1}"
            for kind, n in (("unbalance", len(network.unbalance)), ("devices", network.device_unknowns.count))
            for k in range(n)
        ]
        errors = network.branch_errors
        stems += [
            f"{branches[k]}.{'shunt' if shunt else 'series'}" for k, shunt in zip(errors.branch.tolist(), errors.shunt)
        ]
        stems += [f"shunt {k + 1}" for k in range((network.first_parameter - network.error_unknowns.stop) // 2)]
        names += [f"{stem}.{part}" for stem in stems for part in ("re", "im")] + [
            each.name for each in network.parameters
        ]
        nodes = np.flatnonzero(~network.idle & ~circuit.buses.off)
        angles = np.setdiff1d(nodes, self._weighted.structure.pairing.references[0])
        order = np.concatenate([2 * angles + 1, 2 * nodes, np.arange(2 * count, network.size)])
        return to_state.tocsc()[:, order], [names[k] for k in order.tolist()]

    def covariance(self, names: Sequence[str], observable: np.ndarray) -> Floats:
        """One solve with the gain's factors for each name. It is as much wider as the deviations are."""
        if len(names) > _MOST_NAMES:
            raise InputError.of(f"a covariance is dense, so it is limited to {_MOST_NAMES:,} names")
        rows, widening, buses = self._named(names, observable)
        network, gain = self._network, self._sensitivity.gain
        references = self._weighted.structure.pairing.references[0]
        references = references[np.isin(network.island[references], network.island[buses]) & (not gain.augmented)]
        angles = Equations(network, [Block(Kernel(pmu.va), network.meter_probes(references))])
        angles.evaluate(self._weighted.fit.state)
        rows, none = sparse.vstack([rows, angles.jacobian()], format="csr"), np.zeros(len(gain.exact))
        found = np.empty((rows.shape[0], rows.shape[0]))
        for k in range(len(found)):
            wanted = rows[[k]].toarray()[0]
            column = gain.solve(-wanted, none)[0]
            for _ in range(0 if gain.augmented else _REFINEMENTS):
                column += gain.solve(gain.transposed @ (gain.rows @ column) + gain.damping * column - wanted, none)[0]
            found[k] = rows @ column
        # The gain matrix holds a reference angle only firmly, and here it is given.
        own, shared = found[: len(names), : len(names)], found[: len(names), len(names) :]
        own = own - shared / found.diagonal()[len(names) :] @ shared.T
        return (own + own.T) / 2 * np.outer(widening, widening)

    def _named(self, names: Sequence[str], observable: np.ndarray) -> tuple[Sparse, Floats, Ints]:
        """Each one's derivative by the state, the factor on its deviation (NaN if not observable), and the buses."""
        network, options = self._network, self._diagnosis.fitter.options
        buses = {name.lower(): k for k, name in enumerate(network.circuit.buses.names)}
        parameters = {each.name.lower(): k for k, each in enumerate(network.parameters)}
        keys, places = np.empty(len(names), object), np.zeros(len(names), int)
        for k, name in enumerate(map(str, names)):
            bus, _, keys[k] = name.lower().rpartition(".")
            if name.lower() in parameters:
                keys[k], places[k] = "", parameters[name.lower()]
            elif bus in buses and keys[k] in _OF_A_BUS:
                places[k] = buses[bus]
            else:
                hint = did_you_mean(
                    name, [f"{bus}.{keys[k]}" for bus in buses if keys[k] in _OF_A_BUS] + list(parameters)
                )
                example = f"a name is like {network.circuit.buses.names[0]}.vm, or va, vr, vi, or an estimated L4.x"
                raise InputError.of(f"there is no state '{name}'", hint=hint or example)
        chosen: list[Ints] = [np.flatnonzero(keys == key) for key in (*_OF_A_BUS, "")]
        blocks = [
            Block(Kernel(part), network.meter_probes(places[own])) for (part, _), own in zip(_OF_A_BUS.values(), chosen)
        ]
        equations = Equations(network, blocks)
        equations.evaluate(self._weighted.fit.state)
        own = sparse.eye_array(network.size, format="csr")[network.first_parameter + places[chosen[-1]]]
        rows = sparse.vstack([equations.jacobian(), own], format="csr")[np.argsort(np.concatenate(chosen))]
        factors = np.full(len(names), self._diagnosis.inflation)
        for (key, (_, unit)), own in zip(_OF_A_BUS.items(), chosen):
            factors[own] *= np.where(
                observable[places[own]], unit * (options.widen_vm if key == "vm" else options.widen_va), np.nan
            )
        factors[(keys == "va") & np.isin(places, self._weighted.structure.pairing.references[0])] *= 0.0
        return rows, factors, places[keys != ""]
