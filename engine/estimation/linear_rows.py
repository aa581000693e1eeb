"""The circuit with each RTU fixed at its G and B, which is linear. Every estimate starts from its solution."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ecsim.engine.estimation.device_priors import DevicePriors
from ecsim.engine.estimation.pairing import CURRENT_PAIRS, POWER_PAIRS, VOLTAGE_PAIRS, Pairing
from ecsim.engine.estimation.prior import Prior
from ecsim.engine.estimation.row_blocks import RowBlock, RowStack, RowValues
from ecsim.engine.estimation.virtual_measurements import CURRENT_ALONG, VOLTAGE_ALONG, VirtualMeasurements, across
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.solvers.problem import Problem
from ecsim.models import rtu
from ecsim.models.arrays import Complexes, Expr, Floats, Ints, Mask
from ecsim.models.phasor import Phasor

_ASSUMED_VM_SD = 0.05
_LOOSE_TIE = 2.0  # the width of the prior on currents that nothing measures


def _mismatch_re(v: Phasor, i: Phasor, g: Expr, b: Expr) -> Expr:
    return (i - rtu.stamp(v, g, b)).re


def _mismatch_im(v: Phasor, i: Phasor, g: Expr, b: Expr) -> Expr:
    return (i - rtu.stamp(v, g, b)).im


class LinearRows:
    """An island with no voltage phasor is anchored at one bus, and scaled to its `vm` readings afterwards.

    With `loose`, the currents of the prior are also weakly told to be nothing, so that a start exists for any readings.
    """

    def __init__(self, pairing: Pairing, loose: bool) -> None:
        self.pairing, network = pairing, pairing.network
        self._voltages = [pairing.pairs(*keys) for keys in VOLTAGE_PAIRS]
        self._currents = [pairing.pairs(*keys) for keys in CURRENT_PAIRS]
        self._powers = [pairing.pairs(*keys) for keys in POWER_PAIRS]
        self._vm = [pairing.voltage_reading(first) for first, _ in self._powers]
        self._unscaled = ~network.in_island_with(pairing.phasor_buses)

        references, self._reference_angles = pairing.references
        candidates = np.concatenate([references, pairing.buses_with("va"), np.arange(network.buses)])
        chosen = network.first_of_each_island(candidates)
        self._anchor_choice = chosen[self._unscaled[candidates[chosen]]]
        self._anchors = candidates[self._anchor_choice]
        self._firm = self._anchor_choice < len(candidates) - network.buses
        if not loose:
            self._firm |= ~network.in_island_with(pairing.buses_with("ir", "ii", "ia"))[self._anchors]
        self._anchor_sd = np.where(self._firm, 0.0, 1.0 if loose else np.inf)
        self._ties = Prior(pairing, np.full(network.buses, loose))

        def at(pairs: list[tuple[Ints, Ints]], *more: Ints) -> Ints:
            return np.concatenate([*(pairing.terminal[first] for first, _ in pairs), *more])

        voltages, currents = at(self._voltages, self._anchors), at(self._currents, self._ties.terminals)
        self._legs = np.nonzero(pairing.splits.legs >= 0)
        self._forecast = np.flatnonzero(pairing.devices.known.any(axis=0))
        powers = network.meter_probes(at(self._powers, pairing.splits.legs[self._legs], self._forecast))
        strength = network.typical_strength
        blocks = {
            "voltages": RowBlock([Block(VOLTAGE_ALONG, network.meter_probes(np.tile(voltages, 2)))], 1.0),
            "currents": RowBlock([Block(CURRENT_ALONG, network.meter_probes(np.tile(currents, 2)))], strength),
            "powers": RowBlock([Block(Kernel(part, 2, 2), powers) for part in (_mismatch_re, _mismatch_im)], strength),
        }
        no_references = np.zeros(0, int), np.zeros(0)
        self._virtual = VirtualMeasurements(network, no_references, pairing.metered)
        self._stack = RowStack(network, blocks | self._virtual.blocks)

    @cached_property
    def used(self) -> Mask:
        used = np.zeros(len(self.pairing.readings), bool)
        used[self.pairing.apart & self.pairing.present] = True
        for pair in self._voltages + self._currents + self._powers:
            used[np.concatenate(pair)] = True
        return used

    @cached_property
    def assumed(self) -> Ints:
        """The readings whose bus has no voltage magnitude to turn them into G and B."""
        found = np.concatenate([first[vm < 0] for (first, _), vm in zip(self._powers[:3], self._vm)])
        return found[~np.isin(self.pairing.readings.bus[found], self.pairing.phasor_buses)]

    def load(self, measured: Measured) -> Problem:
        value, sd, floor, network = measured.value, measured.sd, measured.floor, self.pairing.network
        angles = np.concatenate([self._reference_angles, value[self.pairing.index["va"]], np.angle(network.level)])
        anchors = angles[self._anchor_choice], 1.0, 0.0, self._anchor_sd, self._anchor_sd
        tie_sd = _LOOSE_TIE * self._ties.currents(measured)
        values = dict(self._virtual.values)
        for name, (rectangular, polar), extra in (
            ("voltages", self._voltages, anchors),
            ("currents", self._currents, (0.0, 0.0, 0.0, tie_sd, tie_sd)),
        ):
            (re, im), (size, angle) = rectangular, polar
            parts = [
                (0.0, value[re], value[im], sd[re], sd[im]),
                (value[angle], value[size], 0.0, sd[size], across(value[size], sd[size], sd[angle], floor[size])),
                extra,
            ]
            direction, *rest = np.hstack([np.broadcast_arrays(*part) for part in parts])
            cos, sin = np.cos(direction), np.sin(direction)
            axes = np.concatenate([cos, -sin]), np.concatenate([sin, cos])
            values[name] = RowValues(np.concatenate(rest[:2]), np.concatenate(rest[2:]), [axes])
        admittance, deviation = self._admittances(value, sd)
        deviation = np.where(deviation > 0, np.maximum(deviation, floor[np.hstack(self._powers)[0]]), 0.0)
        admittance, deviation = map(np.concatenate, zip((admittance, deviation), *self._loose_admittances(measured)))
        data = [(admittance.real.copy(), admittance.imag.copy())] * 2
        values["powers"] = RowValues(np.zeros(2 * len(admittance)), np.tile(deviation, 2), data)
        return self._stack.problem(values)

    def _admittances(self, value: Floats, sd: Floats) -> tuple[Complexes, Floats]:
        """G + jB, and one deviation for both parts of the current, since the voltage's angle is not known yet."""
        bus = self.pairing.readings.bus
        fallback = np.full(self.pairing.network.buses, self.pairing.usual_vm(value))
        fallback_sd = np.full(len(fallback), _ASSUMED_VM_SD)
        re, im = self._voltages[0]
        fallback[bus[re]], fallback_sd[bus[re]] = np.maximum(np.hypot(value[re], value[im]), 1e-3), sd[re]
        admittances, deviations = [], []
        for (key, _), (first, second), own in zip(POWER_PAIRS, self._powers, self._vm):
            vm = np.where(own >= 0, value[own], fallback[bus[first]])
            vm_error = np.where(own >= 0, sd[own], fallback_sd[bus[first]]) / vm
            power = {"im": 1, "p": 2, "g": 0}[key]
            if key == "im":
                reading, second_sd = value[first] * np.exp(1j * value[second]), value[first] * sd[second]
            else:
                reading, second_sd = value[first] + 1j * value[second], sd[second]
            admittances.append(reading / vm**power)
            deviations.append(np.sqrt((sd[first] ** 2 + second_sd**2 + (power * vm_error * np.abs(reading)) ** 2) / 2))
        return np.concatenate(admittances), np.concatenate(deviations)

    def _loose_admittances(self, measured: Measured) -> Iterator[tuple[Complexes, Floats]]:
        """The same for the legs that share a total evenly, and for the buses with a forecast."""
        pairing, splits, value = self.pairing, self.pairing.splits, measured.value
        total, deviations = self._legs[0], splits.deviations(value, np.maximum(measured.sd, measured.floor))
        yield splits.powers(value)[total] * splits.shares[self._legs], deviations[total]
        if len(self._forecast):
            power, sd = DevicePriors(pairing.devices, pairing.network, measured).node_powers()
            yield power[self._forecast], sd[self._forecast]

    def rescale(self, state: Floats, measured: Measured, trusted: Mask | None = None) -> Floats:
        """The factor by which each bus's voltage is to be scaled, to fit its island's `vm` readings."""
        network, readings = self.pairing.network, self.pairing.readings
        found = self.pairing.index["vm"]
        found = found[~network.neutral[readings.bus[found]]]
        found = found[self._unscaled[readings.bus[found]] & (True if trusted is None else trusted[readings.bus[found]])]
        island, size = network.island[readings.bus[found]], np.abs(network.voltages(state))[readings.bus[found]]
        weight = np.maximum(measured.sd, measured.floor)[found] ** -2.0
        top, bottom = (np.bincount(island, weight * size * x, network.buses) for x in (measured.value[found], size))
        return np.divide(top, bottom, out=np.ones(network.buses), where=bottom > 0)[network.island]
