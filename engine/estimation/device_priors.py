"""What is expected of loads and generators in one snapshot, and how loosely.

A device draws its stated power times its level, and deviates from that by the share `forecasts` of it. Deviations thus
depend on the levels, which are taken from an earlier fit of the same snapshot.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import gammainccinv, ndtr

from ecsim.engine.estimation.device_coverage import DeviceCoverage
from ecsim.engine.estimation.even_splits import UNEVEN
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.mna.network import Network
from ecsim.models.arrays import Complexes, Floats

# The ordinary level and its deviation, by what the level multiplies: `p`, `energy`, `s`, or a snapshot's forecast.
_LOAD_LEVELS = np.array([(1.0, 1.0), (1.0, 1.0), (0.4, 0.4), (1.0, 0.3)])
_GENERATOR_LEVELS = np.array([(0.3, 0.5), (1.0, 2.0), (0.25, 0.4), (1.0, 0.3)])
_LEAST_LEVEL = 0.4  # of the ordinary one: a device at a lower level is no more certain
_BETWEEN_SECTIONS = 0.2  # the deviation of a section's level, as a share of its class's
_TURN = 0.12  # radians: the deviation of a class's power-factor angle, and of a section's from that
_LEAST_SIZE = 0.01  # a forecast is as uncertain as one of at least this share of the median
_OWN_TANGENT = 0.3  # the deviation of an assumed Q over P
_LEAST_POWER = 0.3  # an assumed Q is as uncertain as that of a P of at least this share of the mean
_FEWEST_PEERS, _WILDEST_PEER = 5, 30.0
_FAR, _MOST_SKEWED = 4.0, 0.5  # deviations that are to cover a load's upper tail; the least shape of its distribution


def _covering_tail(mean: Floats, sd: Floats) -> Floats:
    """A deviation of which `_FAR` are as rarely exceeded as a normal variable's. One customer's demand is skewed,
    and is taken to follow a gamma distribution (Carpaneto and Chicco, 2008)."""
    shape = np.clip(mean**2 / (sd**2 + 1e-300), _MOST_SKEWED, 1e6)
    return sd * (gammainccinv(shape, ndtr(-_FAR)) - shape) / np.sqrt(shape) / _FAR


class DevicePriors:
    """By leg, a forecast is `fixed` plus what its level gives, with the deviation `sd`."""

    common_sd = _TURN

    def __init__(self, coverage: DeviceCoverage, network: Network, measured: Measured) -> None:
        self._coverage, self._network, self._measured = coverage, network, measured
        self._devices, self._unknowns = network.devices, network.device_unknowns

    @cached_property
    def _ordinary(self) -> Floats:
        """Each level's mean and deviation."""
        member = self._unknowns.member
        is_load, basis = self._devices.letter[member] == "D", self._devices.basis[member]
        return np.where(is_load, _LOAD_LEVELS[basis].T, _GENERATOR_LEVELS[basis].T)

    @cached_property
    def levels(self) -> Complexes:
        held = self._measured.held
        return (
            self._ordinary[0] + 0j if held is None else self._network.device_values(held)[: len(self._unknowns.parent)]
        )

    @cached_property
    def _scale(self) -> Floats:
        return np.hypot(self.levels.real, _LEAST_LEVEL * self._ordinary[0])

    @property
    def level_target(self) -> Floats:
        return np.array([self._ordinary[0] * (self._unknowns.parent < 0), np.zeros(len(self._scale))])

    @property
    def level_sd(self) -> Floats:
        parent, scale = self._unknowns.parent, self._scale
        apart = _BETWEEN_SECTIONS * np.maximum(scale[parent], scale)
        return np.array([np.where(parent < 0, self._ordinary[1], apart), _TURN * scale])

    @cached_property
    def _read(self) -> tuple[Floats, Floats]:
        """The P that is read at each node and of each leg, with a total shared evenly. NaN where there is none."""
        coverage, values = self._coverage, np.append(self._measured.value, np.nan)
        at_nodes, of_legs = coverage.node_reading[0], coverage.leg_reading[0]
        parts = np.bincount(at_nodes + 1)[at_nodes + 1]
        return values[at_nodes] / parts, values[of_legs] / coverage.leg_parts[0]

    @cached_property
    def _peers(self) -> tuple[Floats, Floats]:
        """For each leg, the level of the metered devices of its class, and how far one of those strays from that, with
        an allowance for their number and skew. With too few of them, these are 1 and 0."""
        devices, (at_nodes, of_legs) = self._devices, self._read
        alone = devices.at_nodes(np.ones(len(devices)))[devices.node] == 1
        with np.errstate(all="ignore"):
            ratio = np.where(alone, at_nodes[devices.node], of_legs) / devices.stated[0]
        peer, classes = np.isfinite(ratio), devices.classes
        ratio = np.where(peer, ratio, 0.0).clip(-_WILDEST_PEER, _WILDEST_PEER)
        count, weight = np.bincount(classes, peer), peer * devices.size
        level = np.bincount(classes, weight * ratio) / (np.bincount(classes, weight) + 1e-300)
        variance = np.bincount(classes, peer * (ratio - level[classes]) ** 2) / np.maximum(count - 1, 1)
        spread, enough = np.sqrt(variance * np.bincount(classes) / np.maximum(count, 1)), count >= _FEWEST_PEERS
        return np.where(enough, level, 1.0)[classes], np.where(enough, _covering_tail(level, spread), 0.0)[classes]

    @cached_property
    def fixed(self) -> Floats:
        return np.nan_to_num(self._devices.stated) * self._peers[0] * (self._unknowns.level < 0)

    @cached_property
    def sd(self) -> Floats:
        size, (of_peers, spread), level = self._devices.size, self._peers, self._unknowns.level
        least = _LEAST_SIZE * np.median(size[size > 0]) if size.any() else 0.0
        scale = np.where(level < 0, np.maximum(np.abs(of_peers), _LEAST_LEVEL), np.append(self._scale, 1.0)[level])
        return np.maximum(size, least) * np.maximum(self._unknowns.share * scale, spread)

    @cached_property
    def uneven(self) -> Floats:
        """The deviation of each leg's power from an even share of a total that is read."""
        values, sd = (np.append(part, 0.0)[self._coverage.leg_reading] for part in (self._measured.value, self._noise))
        return (UNEVEN * np.hypot(*values) + sd.max(axis=0)) / self._coverage.leg_parts.max(axis=0)

    @property
    def _noise(self) -> Floats:
        return np.maximum(self._measured.sd, self._measured.floor)

    @cached_property
    def assumed_power(self) -> Floats:
        """The P of each node, and then each leg, whose Q is assumed."""
        return np.append(self._read[0][self._coverage.node_assumed], self._read[1][self._coverage.leg_assumed])

    @cached_property
    def assumed_sd(self) -> Floats:
        size = np.abs(self.assumed_power)
        least = _LEAST_POWER * size.mean() if len(size) else 0.0
        return _OWN_TANGENT * np.hypot(size, least) + self._measured.resolution.min()

    def expected(self) -> tuple[Complexes, Floats]:
        """The power of each leg, as read or else forecast, and the variance of a forecast."""
        coverage, devices = self._coverage, self._devices
        stated = np.nan_to_num(devices.stated)
        power = (
            self.fixed[0]
            + 1j * self.fixed[1]
            + (stated[0] + 1j * stated[1]) * np.append(self.levels, 0)[self._unknowns.level]
        )
        read = np.append(self._measured.value, 0.0)[coverage.leg_reading] / coverage.leg_parts
        p, q = np.where(coverage.leg_read, read, [power.real, power.imag])
        q = np.where(coverage.leg_assumed, p * devices.tangent, q)
        return p + 1j * q, self.sd**2 * coverage.leg_forecast.any(axis=0)

    def node_powers(self) -> tuple[Complexes, Floats]:
        """What the rows make of each node's power, and a deviation. A part that they leave open is as read, or 0."""
        coverage, devices, (power, variance) = self._coverage, self._devices, self.expected()
        read = np.append(self._measured.value, 0.0)[coverage.node_reading]
        read[0] = np.nan_to_num(self._read[0])
        p, q = np.where(coverage.summed, [devices.at_nodes(power.real), devices.at_nodes(power.imag)], read)
        q = np.where(coverage.node_assumed, p * coverage.node_tangent, q)
        others = _OWN_TANGENT * np.abs(p) * (devices.at_nodes(variance) == 0) + self._measured.resolution.min()
        return p + 1j * q, np.sqrt(devices.at_nodes(variance)) + others

    def start(self) -> Complexes:
        """The unknowns' values at the start of a fit."""
        values, own = np.zeros(self._unknowns.count, complex), self._unknowns.own
        values[: len(self.levels)] = self.levels
        values[own[own >= 0]] = self.expected()[0][own >= 0]
        return values
