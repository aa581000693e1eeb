"""What would make the unobservable buses observable."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from ecsim.engine.estimation.observability import analyse
from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.structure import Structure
from ecsim.engine.mna.network import Network
from ecsim.engine.notes import Note, about
from ecsim.models.card import DeviceCard
from ecsim.netlist.readings import VOLTAGE_KEYS

_MOST_JUNCTIONS = 5


def remedies(structure: Structure) -> tuple[Note, ...]:
    """Flow meters on a tree of branches that joins the observable islands (Monticelli and Wu, 1985), a voltage meter
    where an island has none, and the zero injections that a meter has ended. In three phases, the loads that no meter
    reads. Forecasts come first, where they would do."""
    return _by_forecasts(structure.pairing) + _by_meters(structure)


def _by_forecasts(pairing: Pairing) -> tuple[Note, ...]:
    network, devices = pairing.network, pairing.network.devices
    unread = ~pairing.known_injections[devices.node] & pairing.metered[devices.node] & (devices.letter != "V")
    if not unread.any() or (unread & devices.holds).sum() > np.sum(unread & ~devices.holds):
        return ()
    if (unsized := unread & np.isnan(devices.stated[0])).any():
        return about("needs_sizes", devices.names, np.unique(devices.card[unsized]))
    if network.device_unknowns.share:
        return ()
    allocated = Pairing(Network(network.circuit, network.parameters, forecasts=1.0), pairing.terminal, pairing.present)
    seen = analyse(allocated).buses | network.circuit.buses.off | pairing.sourceless
    return (Note("needs_forecasts"),) * bool(seen.all())


def _by_meters(structure: Structure) -> tuple[Note, ...]:
    pairing, observable, network = structure.pairing, structure.observable, structure.pairing.network
    circuit, readings, n = network.circuit, pairing.readings, network.buses
    unseen = ~observable.buses & ~circuit.buses.off
    if circuit.phasing:
        unread = unseen & ~pairing.known_injections & circuit.attached(DeviceCard)
        unread[circuit.tables["V"].nodes] = False
        return about("needs_loads", circuit.buses.names, unread)
    ends = np.sort(np.append(observable.islands(network), -1)[network.ends])
    joining = np.flatnonzero(network.live & (ends[:, 0] >= 0) & (ends[:, 0] != ends[:, 1]))
    joining = joining[np.unique(ends[joining], axis=0, return_index=True)[1]]
    graph = sparse.csr_array((joining + 1.0, tuple(ends[joining].T.astype(np.int32))), (n, n))
    notes = about("needs_flows", circuit.branches.names, np.sort(minimum_spanning_tree(graph).data).astype(int) - 1)
    dark = np.flatnonzero(unseen & ~network.in_island_with(np.append(pairing.buses_with("vm"), pairing.phasor_buses)))
    notes += about("needs_voltage", circuit.buses.names, dark[network.first_of_each_island(dark)])
    if not notes:
        notes = (Note("needs_pmus"),)

    empty = ~(circuit.attached(DeviceCard) | circuit.zero_injection)
    empty[readings.bus[(readings.branch < 0) & ~readings.of(*VOLTAGE_KEYS)]] = False
    beside = network.live & np.append(unseen, False)[network.ends].any(axis=1)
    for bus in np.intersect1d(np.flatnonzero(empty), network.ends[beside])[:_MOST_JUNCTIONS].tolist():
        meters = dict.fromkeys(readings.elements[k] for k in np.flatnonzero(readings.bus == bus))
        notes += (Note("junction", list(meters), (circuit.buses.names[bus],)),)
    return notes
