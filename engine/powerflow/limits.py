"""Reactive limits: which plants hold their voltage, and which are fixed at a limit."""

from __future__ import annotations

import numpy as np

from ecsim.engine.powerflow.balance import Balance
from ecsim.models.arrays import Floats, Ints, Mask

_POWER_TOLERANCE, _VOLTAGE_TOLERANCE = 5e-8, 1e-8  # how far past a limit or a set point counts as past it
_STORED_POWER, _STORED_VOLTAGE = 0.05, 2e-5  # the errors that voltages stored to five decimals leave
MOST_RELEASES = 4  # a plant that comes back to its limit so often is hunting, and stays there


def exceeded(balance: Balance, state: Floats) -> Ints:
    """The side on which each plant that holds a voltage is past its limit, or 0."""
    plants, q = balance.demands.plants, balance.reactive(state)
    side = (q > plants.q_high + _POWER_TOLERANCE).astype(int) - (q < plants.q_low - _POWER_TOLERANCE)
    return np.where((balance.demands.side == 0) & balance.energised[plants.bus], side, 0)


def relieved(balance: Balance, state: Floats) -> Mask:
    """The plants at a limit that would move away from it: the voltage has crossed the set point or, where other
    plants still hold it, this one's share has come back into its range."""
    demands, plants, q = balance.demands, balance.demands.plants, balance.reactive(state)
    share = q[demands.leader] * plants.share / plants.share[demands.leader]
    limit = np.where(demands.side < 0, plants.q_low, plants.q_high)
    by_share = demands.side * (limit - share) > _POWER_TOLERANCE
    by_voltage = demands.side * -_above_set_point(balance, state) > _VOLTAGE_TOLERANCE
    return np.where(demands.leader < 0, by_voltage, by_share) & (demands.side != 0)


def stored_sides(balance: Balance, state: Floats) -> Ints:
    """The limits that plants are at in a stored solution. Starting from these keeps to that solution, where a grid
    has several, or none with every voltage held."""
    plants, q, above = balance.demands.plants, balance.reactive(state), _above_set_point(balance, state)
    high = (np.abs(q - plants.q_high) < _STORED_POWER) & (above > _STORED_VOLTAGE)
    low = (np.abs(q - plants.q_low) < _STORED_POWER) & (above < -_STORED_VOLTAGE)
    return np.where(balance.energised[plants.bus], high.astype(int) - low, 0)


def _above_set_point(balance: Balance, state: Floats) -> Floats:
    plants = balance.demands.plants
    return np.abs(balance.network.voltages(state)[plants.target]) - plants.vm
