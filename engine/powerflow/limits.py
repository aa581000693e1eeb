"""Reactive limits: which plants hold their voltage, and which are fixed at a limit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ecsim.engine.powerflow.balance import Balance
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.netlist.options import Options

_POWER_TOLERANCE, _VOLTAGE_TOLERANCE = 5e-8, 1e-8  # how far past a limit or a set point counts as past it
_STORED_POWER, _STORED_VOLTAGE = 0.05, 2e-5  # the errors that voltages stored to five decimals leave
_MOST_RELEASES = 4  # a plant that comes back to its limit so often is hunting, and stays there


Solve = Callable[[Balance, Floats], Floats | None]


def solve_within_limits(
    balance: Balance, start: Floats, solve: Solve, options: Options
) -> tuple[Balance, Floats | None, Mask]:
    """The last equations, their solution if there is one, and the plants that are kept at a limit though their
    voltage has crossed the set point.

    As in MATPOWER, every plant past a limit is fixed there at once. Only `qrelease` lets one hold its voltage again.
    """
    releasing, releases = options.qlim and options.qrelease, np.zeros_like(balance.demands.side)

    def fixed_at(side: Ints) -> Balance:
        same = (side == balance.demands.side).all()
        return balance if same else Balance(balance.network, replace(balance.demands, side=side))

    if releasing and options.start == "given":
        balance = fixed_at(_stored_sides(balance, start))
    state = solve(balance, start)
    if state is None and releasing and (side := _remote_sides(balance, start)) is not None:
        state = solve(balance := fixed_at(side), start)
    while state is not None and options.qlim:
        relieved = _relieved(balance, state) & releasing
        released = relieved & (releases < _MOST_RELEASES)
        side = np.where(released, 0, balance.demands.side + _exceeded(balance, state))
        if (side == balance.demands.side).all():
            return balance, state, relieved
        found = solve(trial := fixed_at(side), state)
        if found is None and released.any():
            releases[released] = _MOST_RELEASES
        else:
            balance, state, releases = trial, found, releases + released
    return balance, state, np.zeros(len(releases), bool)


def _exceeded(balance: Balance, state: Floats) -> Ints:
    """The side on which each plant that holds a voltage is past its limit, or 0."""
    plants, q = balance.demands.plants, balance.reactive(state)
    side = (q > plants.q_high + _POWER_TOLERANCE).astype(int) - (q < plants.q_low - _POWER_TOLERANCE)
    return np.where((balance.demands.side == 0) & balance.energised[plants.bus], side, 0)


def _relieved(balance: Balance, state: Floats) -> Mask:
    """The plants at a limit that would move away from it: the voltage has crossed the set point or, where other
    plants still hold it, this one's share has come back into its range."""
    demands, plants, q = balance.demands, balance.demands.plants, balance.reactive(state)
    share = q[demands.leader] * plants.share / plants.share[demands.leader]
    limit = np.where(demands.side < 0, plants.q_low, plants.q_high)
    by_share = demands.side * (limit - share) > _POWER_TOLERANCE
    by_voltage = demands.side * -_above_set_point(balance, state) > _VOLTAGE_TOLERANCE
    return np.where(demands.leader < 0, by_voltage, by_share) & (demands.side != 0)


def _stored_sides(balance: Balance, state: Floats) -> Ints:
    """The limits that plants are at in a stored solution. Starting from these keeps to that solution, where a grid
    has several, or none with every voltage held."""
    plants, q, above = balance.demands.plants, balance.reactive(state), _above_set_point(balance, state)
    high = (np.abs(q - plants.q_high) < _STORED_POWER) & (above > _STORED_VOLTAGE)
    low = (np.abs(q - plants.q_low) < _STORED_POWER) & (above < -_STORED_VOLTAGE)
    return np.where(balance.energised[plants.bus], high.astype(int) - low, 0)


def _remote_sides(balance: Balance, state: Floats) -> Ints | None:
    """A plant may have too little effect on its remote bus to hold it with any output. This puts each such plant at
    the limit that it would run to; None if there is none to try."""
    plants, before = balance.demands.plants, balance.demands.side
    towards = np.where(_above_set_point(balance, state) > 0, 1, -1)
    bounded = np.isfinite(np.where(towards > 0, plants.q_high, plants.q_low))
    side = np.where((before == 0) & (plants.target != plants.bus) & bounded, towards, before)
    return None if (side == before).all() else side


def _above_set_point(balance: Balance, state: Floats) -> Floats:
    plants = balance.demands.plants
    return np.abs(balance.network.voltages(state)[plants.target]) - plants.vm
