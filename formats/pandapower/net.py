"""pandapower networks. pandapower itself turns its elements into per-unit branches and injections."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.formats.matpower.cards import from_case
from ecsim.formats.matpower.case import Case
from ecsim.formats.pandapower.meters import add_measurements
from ecsim.models.arrays import Ints, Mask
from ecsim.models.errors import Diagnostic, InputError, Position, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import Draft, rounded
from ecsim.netlist.extras import require

_NOT_MODELLED: tuple[str, ...] = (
    "dcline",
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "bus_dc",
    "line_dc",
    "load_dc",
)
_NOT_MODELLED += ("source_dc", "controller")
_DEVICES = (
    "load",
    "sgen",
    "gen",
    "ext_grid",
    "storage",
    "motor",
    "ward",
    "xward",
    "asymmetric_load",
    "asymmetric_sgen",
)
_ASYMMETRY = ("BR_R_ASYM", "BR_X_ASYM", "BR_G_ASYM", "BR_B_ASYM")


@contextmanager
def _pandapower(at: Position) -> Iterator[None]:
    """Keeps pandapower quiet, and turns its many kinds of error into ours."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError.of(f"pandapower cannot use this network: {type(error).__name__}: {error}", at) from None
    finally:
        logger.setLevel(level)


def from_json(path: Path) -> Circuit:
    return _from_file(path, "read_json")


def from_excel(path: Path) -> Circuit:
    return _from_file(path, "read_excel")


def _from_file(path: Path, reader: str) -> Circuit:
    at = Position(str(path))
    with _pandapower(at):
        require("pandapower", "formats", "reading a pandapower network")
        from ecsim.formats.fields import Omissions
        from ecsim.formats.pandapower import files

        return _convert(getattr(files, reader)(path, Omissions(at)), at)


def from_net(net: Any, at: Position | None = None) -> Circuit:
    """Bus 7 is named b7, since pandapower counts from 0 and node 0 is ground. The `net` is left as it is."""
    if type(net).__name__ != "pandapowerNet":
        raise InputError.of(f"cannot convert a {type(net).__name__}", hint="give a file name or a pandapower net")
    at = at or Position("<pandapower net>")
    with _pandapower(at):
        return _convert(copy.deepcopy(net), at)


def _leave_out(net: Any) -> list[str]:
    notes = []
    for table in _NOT_MODELLED:
        if table in net and len(net[table]):
            notes.append(f"{table} {name_some(map(str, net[table].index))}: not modelled, and left out")
            net[table] = net[table].iloc[:0]
    shares = net.load[[column for column in net.load if column.startswith("const_")]].fillna(0)
    if len(dependent := net.load.index[shares.any(axis=1) & net.load.in_service]):
        notes.append(f"load {name_some(map(str, dependent))}: voltage-dependent, but taken as constant power")
    notes += [f"{table}: taken as balanced" for table in ("asymmetric_load", "asymmetric_sgen") if len(net[table])]
    return notes


def _convert(net: Any, at: Position) -> Circuit:
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch

    notes = _leave_out(net)
    # pandapower fuses the buses of a closed switch unless it has an impedance. Its meters need their own buses.
    ideal = (net.switch.et == "b") & net.switch.closed & ~(net.switch.z_ohm > 0)
    net.switch.loc[ideal, "z_ohm"] = 1.0
    to_ppc(net, init="flat", calculate_voltage_angles=True, mode="pf")  # this sets the options
    ppc = _pd2ppc(net)[0]  # unlike the above, it keeps what is out of service, and the conductances
    bus, gen, branch = (np.real(ppc[key]).copy() for key in ("bus", "gen", "branch"))
    spans, rows = net._pd2ppc_lookups["branch"], net._pd2ppc_lookups["bus"][net.bus.index]
    row_of = np.zeros(int(bus[:, 0].max()) + 1, int)
    row_of[bus[:, 0].astype(int)] = np.arange(len(bus))
    rows = row_of[rows]
    names, labels = [f"aux{k + 1}" for k in range(len(bus))], [""] * len(bus)
    for row, index, name in zip(rows.tolist(), net.bus.index, net.bus.name.fillna("")):
        names[row], labels[row] = f"b{index}", str(name)

    r_asym, x_asym, g_asym, b_asym = (branch[:, getattr(idx_brch, key)] for key in _ASYMMETRY)
    if np.any((np.hypot(r_asym, x_asym) > 1e-12) & (branch[:, 10] != 0)):
        raise InputError.of("an impedance element differs in its two directions, which cannot be modelled", at)
    for k in np.flatnonzero((np.hypot(g_asym, b_asym) > 1e-12) & (branch[:, 10] != 0)):
        bus[row_of[int(branch[k, 1])], 4:6] += np.array([g_asym[k], b_asym[k]]) * net.sn_mva / 2
        notes.append(
            f"branch {k + 1} has unequal shunts; the difference is put on its to bus, where its meters miss it"
        )
    for table in ("line", "switch", "impedance", "xward"):
        branch[slice(*spans.get(table, (0, 0))), 8] = 0.0
    switches = np.zeros(len(branch), bool)
    if "switch" in spans:
        switches[slice(*spans["switch"])] = ideal[net._impedance_bb_switches]
    branch[switches, 2:5] = 0.0
    bus[:, 7:9] = np.where((bus[:, 1] == 3)[:, None], bus[:, 7:9], np.nan)  # no start values but the slack's
    bus[:, 0], gen[:, 0], branch[:, :2] = bus[:, 0] + 1, gen[:, 0] + 1, branch[:, :2] + 1
    gen[:, 3:5] = np.where(np.abs(gen[:, 3:5]) < 1e9, gen[:, 3:5], np.nan)
    branch[:, 2:5] = rounded(branch[:, 2:5].ravel()).reshape(-1, 3)

    tables = {"baseMVA": np.array([[float(net.sn_mva)]]), "bus": bus, "gen": gen, "branch": branch}
    said = tuple(Diagnostic(note, at, severity="warning") for note in notes)
    case = Case(str(net.name or Path(at.file).stem), tables, lambda table, row: at, labels, said)
    circuit = from_case(case, branch[:, idx_brch.BR_G], names)
    if not len(net.measurement):
        return circuit
    bus_row = dict(zip(net.bus.index, rows.tolist()))
    return add_measurements(_with_unknown_injections(circuit, net, bus_row, switches), net, bus_row, at)


def _with_unknown_injections(circuit: Circuit, net: Any, bus_row: dict[int, int], switches: Mask) -> Circuit:
    """pandapower's estimator takes no bus to draw nothing, except its own auxiliary ones and, in effect, the empty
    buses that switches join to a measured one. So every other bus needs a D card."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    def marked(indices: Any) -> Mask:
        return np.isin(np.arange(n), [bus_row[index] for index in indices if index in bus_row])

    n, table, ends = len(circuit.buses), net.measurement, circuit.branches.nodes[switches]
    group: Ints = connected_components(sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (n, n)), directed=False)[1]
    measured = marked(table.element[(table.element_type == "bus") & table.measurement_type.isin(["p", "q"])])
    occupied = marked(index for key in _DEVICES for index in net[key].bus[net[key].in_service])
    real = marked(bus_row)
    empty = real & ~occupied & ~measured & np.isin(group, group[measured])
    supplied = np.isin(np.arange(n), np.concatenate([circuit.tables[letter].nodes[:, 0] for letter in "VG"]))
    demands = circuit.tables["D"]
    rows = np.union1d(demands.nodes[:, 0], np.flatnonzero(real & ~empty & ~supplied))
    values = {key: np.bincount(demands.nodes[:, 0], column, n)[rows] for key, column in demands.values.items()}
    draft = Draft(circuit)
    draft.add("D", [f"D{circuit.buses.names[k]}" for k in rows], rows, values)
    return draft.circuit(buses=replace(circuit.buses, zero=(empty | ~real) & ~supplied & ~circuit.buses.off))
