"""What an estimate makes of each load and generator, and what it has to say of its assumptions about them."""

from __future__ import annotations

import numpy as np

from ecsim.engine.estimation.device_priors import DevicePriors
from ecsim.engine.estimation.pairing import Pairing
from ecsim.engine.estimation.weights import Measured
from ecsim.engine.notes import Note, about
from ecsim.models.arrays import Complexes, Floats, Mask
from ecsim.models.sizing import ORDINARY_PF
from ecsim.netlist.graph import components

_DISAGREE = 5.0  # deviations between two readings of one power


def allocation(pairing: Pairing, measured: Measured, state: Floats) -> Complexes:
    """The power of each leg that is read apart or forecast, and else NaN. The forecasts at a node share what it draws
    beyond them in proportion to their variances."""
    network, coverage = pairing.network, pairing.devices
    devices, unknowns, values = network.devices, network.device_unknowns, np.append(network.device_values(state), 0)
    priors, stated = DevicePriors(coverage, network, measured), np.nan_to_num(devices.stated)
    expected = priors.fixed[0] + 1j * priors.fixed[1] + (stated[0] + 1j * stated[1]) * values[unknowns.level]
    power = np.where(unknowns.own >= 0, values[unknowns.own], expected)
    drawn = network.voltages(state)[: network.buses] * network.currents(state)[: network.buses].conj()
    found = np.empty(len(devices), complex)
    for k, (part, estimate, total) in enumerate(
        [(found.real, power.real, drawn.real), (found.imag, power.imag, drawn.imag)]
    ):
        variance = np.where(coverage.leg_forecast[k] & (unknowns.own < 0), priors.sd**2, 0.0)
        share = variance / (devices.at_nodes(variance)[devices.node] + 1e-300)
        known = coverage.leg_read[k] | coverage.leg_forecast[k] | (coverage.leg_assumed & bool(k))
        part[:] = np.where(known, estimate + share * (total - devices.at_nodes(estimate))[devices.node], np.nan)
    return found


def assumptions(pairing: Pairing, measured: Measured) -> tuple[Note, ...]:
    """The notes on forecasts, assumed power factors, and meters that may read less than they are taken to."""
    network, coverage, readings = pairing.network, pairing.devices, pairing.readings
    notes = _read_twice(pairing, measured)
    if not coverage.any:
        return notes
    devices, share = network.devices, network.device_unknowns.share
    notes += about(
        "forecast", network.circuit.buses.names, devices.at_nodes(coverage.leg_forecast.any(axis=0)) > 0, share
    )
    lacking = np.append(coverage.node_reading[0][coverage.node_assumed], coverage.leg_reading[0][coverage.leg_assumed])
    notes += about("power_factor", readings.elements, np.unique(lacking), ORDINARY_PF)
    if share:
        several = (devices.at_nodes(devices.letter == "D") > 1) & (coverage.node_reading[0] >= 0)
        notes += about("read_as_all", readings.elements, np.unique(coverage.node_reading[0][several]))
    return notes + about("direction", readings.names, _reversible(pairing, measured))


def _read_twice(pairing: Pairing, measured: Measured) -> tuple[Note, ...]:
    """Readings of one injection's P that disagree, where there are as many loads."""
    network, p = pairing.network, pairing.read_twice
    if not len(p):
        return ()
    node = pairing.terminal[p]
    count = np.bincount(node, minlength=network.buses)
    mean = np.bincount(node, measured.value[p], network.buses) / np.maximum(count, 1)
    apart = np.bincount(node, 2 * np.abs(measured.value[p] - mean[node]) > _DISAGREE * measured.sd[p], network.buses)
    doubted = (apart > 0) & (count <= network.devices.at_nodes(network.devices.letter != "V"))
    return about("read_twice", pairing.readings.names, p[doubted[node]])


def _reversible(pairing: Pairing, measured: Measured) -> Mask:
    """The lone magnitudes of flows that are less than the forecast generators beyond the source's section can give."""
    network, readings = pairing.network, pairing.readings
    devices, section = network.devices, network.device_unknowns.section
    lone = pairing.present & readings.of("im") & (pairing.partner < 0) & ~pairing.beside_power & (readings.branch >= 0)
    supplies = (devices.letter == "G") & (pairing.devices.leg_forecast[0] | pairing.devices.leg_read[0])
    if not (len(section) and lone.any() and supplies.any()):
        return lone & False
    fed = np.isin(section, section[devices.node[devices.letter == "V"]])
    ends = network.ends[network.live]
    feeder = components(network.buses, ends[~np.append(fed, True)[ends].any(axis=1)])
    capacity = np.bincount(feeder[devices.node], devices.size * supplies, network.buses)[feeder] * ~fed
    beside = np.append(capacity, 0.0)[network.ends].max(axis=1)
    return lone & (beside[readings.branch] > measured.value)
