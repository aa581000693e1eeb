"""Shares what a node draws among the devices there. Powers by node have P and then Q, and NaN where not known."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ecsim.engine.mna.devices import Devices
from ecsim.models.arrays import Complexes, Floats
from ecsim.models.demand import LoadCard


def by_schedule(devices: Devices, vm: Floats, drawn: Floats) -> Complexes:
    """In a power flow each draws what its card says, and those that hold a voltage share the rest evenly."""
    circuit, found = devices.circuit, np.full((2, len(devices)), np.nan)
    for letter in "DG":
        table, legs = circuit.tables[letter], devices.letter == letter
        table = table.take(np.flatnonzero(circuit.live(table)))
        asked = table.card.stamp(table.values)  # type: ignore[attr-defined]
        power = np.array([asked.p, np.where(np.isnan(asked.vm), asked.q, np.nan)])
        if isinstance(table.card, LoadCard) and (varies := table.card.varies(table.values)).any():
            values = {**table.values, "p": power[0], "q": power[1]}
            columns = {key: ca.DM(values[key][varies]) for key in table.card.by_key}
            at = ca.DM(vm[table.nodes[varies, 0]])
            power[:, varies] = [part.full().ravel() for part in table.card.drawn(at, **columns)]
        found[:, legs] = power[:, np.argsort(table.order, kind="stable")]
    for part, total in zip(found, drawn):
        free = np.isnan(part)
        with np.errstate(all="ignore"):
            rest = (total - devices.at_nodes(np.nan_to_num(part))) / devices.at_nodes(free)
        part[free] = rest[devices.node[free]]
        alone = devices.at_nodes(np.ones(len(part)))[devices.node] == 1
        part[:] = np.where(alone | np.isnan(total[devices.node]), total[devices.node], part)
    return _complex(found)


def with_remainders(devices: Devices, given: Complexes | None, drawn: Floats) -> Complexes:
    """In an estimate, the one device at a node whose power is not `given` draws what the others leave."""
    found = np.full((2, len(devices)), np.nan) if given is None else np.array([given.real, given.imag])
    for part, total in zip(found, drawn):
        free = np.isnan(part)
        rest = np.where(devices.at_nodes(free) == 1, total - devices.at_nodes(np.nan_to_num(part)), np.nan)
        part[free] = rest[devices.node[free]]
    return _complex(found)


def _complex(parts: Floats) -> Complexes:
    """With a NaN in one part kept out of the other."""
    return np.ascontiguousarray(parts.T).view(complex)[:, 0]
