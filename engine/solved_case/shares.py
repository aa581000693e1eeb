"""Shares what a node draws among its loads, generators and sources: by their meters, or else by their sizes."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ecsim.engine.mna.devices import Devices
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.demand import LoadCard

_NO_SIZE = 1e-12  # stands for a size of nothing, which still has its card's sign
_UNLIMITED = 1e9  # the weight of a generator with no reactive limits, for each per unit of its output
# Of the devices at a node, those of the highest rank take what the others leave.
_METERED, _SIZED, _UNSIZED, _SOURCE, _PLANT, _IDLE_PLANT = range(6)


def rows_of(devices: Devices, letter: str) -> Ints:
    """For the legs with this letter, their rows in its table."""
    table = devices.circuit.tables[letter]
    rows = np.flatnonzero(devices.circuit.live(table))
    return rows[np.argsort(table.order[rows], kind="stable")]


def voltage_factors(devices: Devices, vm: Floats) -> Floats:
    """What each leg draws at these voltages, over the P and the Q on its card."""
    found, table = np.ones((2, len(devices))), devices.circuit.tables["D"].take(rows_of(devices, "D"))
    assert isinstance(table.card, LoadCard)
    if (varies := table.card.varies(table.values) & ~np.isnan(vm[table.nodes[:, 0]])).any():
        columns = {key: ca.DM(table.values[key][varies]) for key in table.card.by_key} | {"p": 1.0, "q": 1.0}
        parts = table.card.drawn(ca.DM(vm[table.nodes[varies, 0]]), **columns)
        found[:, np.flatnonzero(devices.letter == "D")[varies]] = [part.full().ravel() for part in parts]
    return found


def shared(devices: Devices, stated: Floats, metered: Floats, pools: Ints, totals: Floats) -> Floats:
    """The P and Q that each leg draws. For each of the two, `pools` labels the nodes whose legs share one of the
    `totals`, which may be NaN. `stated` is what each leg would draw, and `metered` what it is known to, or NaN."""
    pool, is_source = pools[:, devices.node], devices.letter == "V"
    rank = np.where(np.isnan(stated[0]), _UNSIZED, _SIZED)
    rank[is_source] = _SOURCE
    plant = devices.holds & ~is_source

    # The generators beside a slack source are that source's machines.
    swings = plant & np.isin(pool[0], pool[0, is_source])
    of_p = np.where(swings, np.where(np.nan_to_num(stated[0]) == 0, _IDLE_PLANT, _PLANT), rank)
    p = np.nan_to_num(np.where(np.isnan(metered[0]), stated[0], metered[0]))
    free = _takers(np.where(np.isnan(metered[0]), of_p, _METERED), pool[0], totals[0])
    size = np.where(p == 0, np.where(devices.letter == "D", _NO_SIZE, -_NO_SIZE), p)
    p[free] = _scaled(size[free], pool[0, free], totals[0] - _sums(pool[0], p * ~free, totals[0]))

    with np.errstate(all="ignore"):
        q = np.nan_to_num(stated[1] * np.nan_to_num(p / stated[0], nan=1.0, posinf=1.0, neginf=1.0))
    weight = np.hypot(p, q) + _NO_SIZE
    q[plant], weight[plant] = _reactive_ranges(devices, plant, p)
    q = np.where(np.isnan(metered[1]), q, metered[1])
    weight *= _takers(np.where(np.isnan(metered[1]), np.where(plant, _PLANT, rank), _METERED), pool[1], totals[1])
    rest = np.nan_to_num(totals[1] - _sums(pool[1], q, totals[1]))
    q += weight / (_sums(pool[1], weight, totals[1])[pool[1]] + 1e-300) * rest[pool[1]]
    return np.array([p, q])


def _sums(pool: Ints, values: Floats, like: Floats) -> Floats:
    return np.bincount(pool, values, len(like))


def _takers(rank: Ints, pool: Ints, totals: Floats) -> Mask:
    highest = np.zeros(len(totals), int)
    np.maximum.at(highest, pool, rank)
    return (rank == highest[pool]) & ~np.isnan(totals[pool])


def _scaled(size: Floats, pool: Ints, totals: Floats) -> Floats:
    """Each in proportion to its size. Where some draw and others supply, the first grow by the factor by which the
    others shrink, so that neither changes its sign."""
    drawn, supplied = (_sums(pool, part.clip(min=0.0), totals)[pool] for part in (size, -size))
    net = totals[pool]
    larger = (np.abs(net) + np.sqrt(net**2 + 4 * drawn * supplied)) / 2
    with np.errstate(all="ignore"):
        own = np.where((size > 0) == (net > 0), larger, drawn * supplied / larger)
        both = size * own / np.where(size > 0, drawn, supplied)
        return np.where((drawn > 0) & (supplied > 0), both, size * net / (drawn - supplied))


def _reactive_ranges(devices: Devices, plant: Mask, p: Floats) -> tuple[Floats, Floats]:
    """The middle and the width of each one's range, so that all reach their limits together, as in MATPOWER."""
    rows, values = rows_of(devices, "G")[plant[devices.letter == "G"]], devices.circuit.tables["G"].values
    low, high = -values["qmax"][rows], -values["qmin"][rows]
    limited = np.isfinite(low) & np.isfinite(high)
    middle = np.where(limited, np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2, np.clip(0.0, low, high))
    return middle, np.where(limited, high - low + _NO_SIZE, _UNLIMITED * (np.abs(p[plant]) + 1e-3))
