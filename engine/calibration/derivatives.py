"""How a fit's rows move with the unknowns of a calibration, while its state stays where it is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ecsim.engine.calibration.unknowns import Unknowns
from ecsim.engine.estimation.reading_rows import ReadingRows
from ecsim.engine.mna.coupling import incidence
from ecsim.engine.mna.kernels import differentiate
from ecsim.engine.mna.network import Network
from ecsim.engine.mna.stamps import branch_laws, law_kernel
from ecsim.engine.solvers.gain import scale_rows
from ecsim.models.arrays import Complexes, Floats, Ints, Sparse
from ecsim.models.card import BranchCard
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.corrections import turn_signs

_Entries = tuple[Ints, Ints, Floats]  # probes, unknowns and derivatives
_PHASOR_COLUMNS = 8  # of a law's kernel, before its parameters


def row_derivatives(unknowns: Unknowns, whole: Network, rows: ReadingRows, state: Floats, read: Floats) -> Sparse:
    """The `rows` must have been evaluated at this state last. `whole` is their network before any Kron reduction, and
    `read` what each meter would read."""
    of_probes = probe_derivatives(unknowns, whole, rows.pairing.network, state)
    of_meters = incidence(rows.reading_of, len(read)) @ _of_meters(unknowns, rows, read)
    return sparse.csr_array(rows.stack.equations.probe_jacobian.tocsr() @ of_probes + of_meters)


def probe_derivatives(unknowns: Unknowns, whole: Network, reduced: Network, state: Floats) -> Sparse:
    entries = [*_of_branches(unknowns, whole, reduced, state), *_of_shunts(unknowns, whole, state)]
    entries.append((np.zeros(0, int), np.zeros(0, int), np.zeros(0)))
    probe, unknown, value = (np.concatenate(part) for part in zip(*entries))
    used = (unknown >= 0) & (value != 0)
    return sparse.csr_array((value[used], (probe[used], unknown[used])), (len(whole.offset), len(unknowns)))


def _of_meters(unknowns: Unknowns, rows: ReadingRows, read: Floats) -> Sparse:
    """By reading. An angle beside its magnitude has a row across the current, which a turn moves by that magnitude."""
    readings, beside = rows.pairing.readings, rows.pairing.partner
    read = np.append(np.nan_to_num(read), 0.0)
    turn = turn_signs(readings) * read[unknowns.start.partner]
    turn = np.where(readings.of("va", "ia", "phi", "pf"), 1.0, turn)
    turn = np.where(readings.of("ia", "phi", "pf") & (beside >= 0), read[beside], turn)
    return scale_rows(unknowns.gains, read[:-1]) + scale_rows(unknowns.angles, turn) + unknowns.offsets


def _of_branches(unknowns: Unknowns, whole: Network, reduced: Network, state: Floats) -> Iterator[_Entries]:
    """A branch's laws give the change in its currents."""
    circuit, phasing = whole.circuit, whole.circuit.phasing
    voltages, currents = whole.stamp_phasors(state)
    plain, laws = np.tile(whole.live & ~whole.explicit, 2), branch_laws(circuit)
    of_voltages, of_currents = (_by_end(laws[:, :, part]) for part in (slice(0, 2), slice(2, 4)))
    if phasing:
        of_currents -= of_voltages @ phasing.series
    solve = splu(sparse.csc_array(scale_rows(of_currents, 1.0 * plain) + sparse.diags_array(1.0 * ~plain))).solve
    for (letter, key), of_rows in unknowns.of_cards.items():
        if letter == "Y":
            continue
        of_written = np.full(len(unknowns.stretch) + 1, -1)
        of_written[unknowns.circuit.branches.rows[letter]] = of_rows
        unknown = of_written[phasing.element] if phasing else of_written[:-1]
        yield from _of_explicit(whole, key, unknown)
        errors, chosen = _law_errors(circuit, key, voltages, currents), np.tile(unknown >= 0, 2)
        if phasing and key in ("r", "x"):
            errors -= of_voltages @ ((phasing.series.real if key == "r" else 1j * phasing.series.imag) @ currents)
        change = -solve(errors * plain * chosen)
        if phasing and key == "b":
            change += plain * chosen * (1j * phasing.shunt.imag @ (voltages + phasing.series @ currents))
        if phasing:
            change = _past_idle_nodes(whole, reduced, phasing.connection @ change)
        owner = np.tile(_owners(unknowns, whole, unknown), 2)
        yield _phasor_entries(whole, np.arange(whole.buses, len(whole.terminal_bus)), owner, change)
        yield _phasor_entries(whole, whole.terminal_bus[whole.buses :], owner, -change)


def _law_errors(circuit: Circuit, key: str, voltages: Complexes, currents: Complexes) -> Complexes:
    """The derivatives of every current law and then every voltage law, by the logarithm of a key."""
    found = np.zeros((2, len(circuit.branches)), complex)
    for card, table in (each for each in circuit.cards(BranchCard) if key in each[0].by_key):
        rows, place = circuit.branches.rows[card.letter], _PHASOR_COLUMNS + list(card.by_key).index(key)
        phasors = [each.reshape(2, -1)[end, rows] for each in (voltages, currents) for end in (0, 1)]
        columns = [part for each in phasors for part in (each.real, each.imag)]
        columns += [table.values[each] for each in card.by_key]
        for law in (0, 1):
            re, im = (differentiate(law_kernel(card, law, part, True), columns)[1][place] for part in ("re", "im"))
            found[law, rows] = (re + 1j * im) * table.values[key]
    return found.ravel()


def _of_explicit(network: Network, key: str, unknown: Ints) -> Iterator[_Entries]:
    """An explicit branch's laws are rows, and have its parameters among their probes."""
    for card, table in (each for each in network.circuit.cards(BranchCard) if key in each[0].by_key):
        rows = network.circuit.branches.rows[card.letter]
        probes, explicit = network.card_probes[card.letter][list(card.by_key).index(key)], network.explicit[rows]
        yield probes, unknown[rows[explicit]], table.values[key][explicit]


def _by_end(factors: Complexes) -> Sparse:
    """From every from end and then every to end, to every current law and then every voltage law."""
    blocks = [[sparse.diags_array(factors[:, law, end]) for end in (0, 1)] for law in (0, 1)]
    return sparse.block_array(blocks, format="csr")


def _owners(unknowns: Unknowns, network: Network, unknown: Ints) -> Ints:
    """The unknown that moves each branch's currents: its own, or that of its stretch."""
    if not (phasing := network.circuit.phasing):
        return unknown
    stretch = np.append(unknowns.stretch, -1)[phasing.element]
    of_stretch = np.full(stretch.max() + 2, -1)
    np.maximum.at(of_stretch, stretch, unknown)
    return of_stretch[stretch]


def _past_idle_nodes(whole: Network, reduced: Network, change: Complexes) -> Complexes:
    """The change at the branches' ends, once the idle nodes' voltages have moved so that they again draw nothing."""
    if not reduced.idle.any():
        return change
    idle = np.flatnonzero(reduced.idle)
    real = whole.probes[whole.current_probes(np.arange(len(whole.terminal_bus)))[0]]
    currents = sparse.csr_array(real[:, 2 * idle] - 1j * real[:, 2 * idle + 1])
    leaving = incidence(whole.terminal_bus[whole.buses :], whole.buses).T @ change
    return change + currents[whole.buses :] @ splu(currents[idle].tocsc(), "MMD_AT_PLUS_A").solve(leaving[idle])


def _of_shunts(unknowns: Unknowns, network: Network, state: Floats) -> Iterator[_Entries]:
    """A shunt's current is in proportion to its admittance, and is taken from what its bus passes on."""
    table, written = network.circuit.tables["Y"], unknowns.circuit.tables["Y"]
    for key, part in (("g", 1.0), ("b", 1j)) if len(table) else ():
        by_order = np.argsort(written.order)
        unknown = unknowns.of_cards["Y", key][by_order[np.searchsorted(written.order[by_order], table.order)]]
        current = part * table.values[key] * network.voltages(state)[table.nodes[:, 0]]
        yield _phasor_entries(network, table.nodes[:, 0], unknown, -current)


def _phasor_entries(network: Network, terminals: Ints, unknown: Ints, change: Complexes) -> _Entries:
    unknown = np.where(terminals >= 0, unknown, -1)
    return network.current_probes(terminals).ravel(), np.tile(unknown, 2), np.append(change.real, change.imag)
