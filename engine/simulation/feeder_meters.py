"""The meters that a distribution operator has: P, Q and voltage at the head, P and Q at each load, some voltages."""

from __future__ import annotations

import numpy as np

from ecsim.engine.mna.network import Network
from ecsim.models.card import DeviceCard
from ecsim.models.phases.wires import PHASES
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import Draft

VOLTAGE_SHARE = 0.2  # of the loads, those whose meter also reads the voltage


def with_feeder_meters(circuit: Circuit, share: float, random: np.random.Generator) -> Circuit:
    """With placeholder values. In three phases the head has a meter on each phase, and a load one on each leg."""
    nodes = Network(circuit).circuit
    phasing, sources = nodes.phasing, nodes.tables["V"]
    head = np.zeros(len(nodes.buses), bool)
    head[sources.nodes[nodes.live(sources)]] = True
    loads = nodes.attached(DeviceCard) & ~head
    bus, names = np.arange(len(head)), np.array(circuit.buses.names, object)
    if phasing:
        bus, names = phasing.bus, names[phasing.bus] + "_" + phasing.wire
        head = np.isin(bus, bus[head]) & np.isin(phasing.wire, list(PHASES))
    loaded = np.unique(bus[loads])
    read = head | np.isin(bus, random.permutation(loaded)[: round(share * len(loaded))])
    chosen = np.flatnonzero(head | loads)
    chosen = chosen[np.argsort(bus[chosen], kind="stable")]
    ones, based = np.ones(len(chosen)), ~np.isnan(nodes.buses.kv[chosen])
    columns = {"vm": np.where(read[chosen], 1.0, np.nan), "p": ones, "q": ones}
    for key, unit in (("vm", "kV"), ("p", "kW"), ("q", "kVAr")):
        columns[f"{key}.unit"] = np.where(based & ~np.isnan(columns[key]), unit, "")
    if phasing:
        wire, outer = phasing.wire[chosen], phasing.outer[chosen]
        columns |= {"ph": np.where(outer, wire, ""), "across": np.where(outer, "", wire)}
    draft = Draft(circuit)
    draft.add("R", ("RTU" + names[chosen]).tolist(), bus[chosen], columns)
    return draft.circuit()
