"""Writes any balanced circuit as a MATPOWER case with the same power flow."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from ecsim.formats.changes import Changes, Flow, Solve, Written, energised, warning
from ecsim.formats.matpower.cards import ISOLATED, PQ, PV, SLACK
from ecsim.formats.matpower.original import holds_circuit, updated
from ecsim.formats.patching import digits
from ecsim.models import demand, sizing
from ecsim.models.arrays import Complexes, Floats, Ints, Mask
from ecsim.models.errors import Diagnostic, InputError, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.table import GROUND, SOLVED_Q, Table
from ecsim.netlist.writer import one_line

_SWITCH = 1e-3  # a switch's reactance, as a share of a typical branch's
_NO_LIMIT = 99999.0  # MW and MVAr
_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max ramp_agc ramp_10 ramp_30 "
    "ramp_q apf",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}


def write_case(circuit: Circuit, name: str, solve: Solve) -> Written:
    """The file that it was converted from, where that can hold it, and otherwise a new one."""
    lost: tuple[Diagnostic, ...] = ()
    if holds_circuit(circuit.original, circuit):
        changes = Changes(circuit.original.stated, circuit, "the MATPOWER file")
        written = updated(circuit.original, changes, solve)
        if not (left := changes.left()):
            return written
        lost = (warning(f"the source has no place for {name_some(left)}, so this is a new case, without its costs"),)
    case = _Case(circuit, solve)
    return Written(case.text(name).encode(), (*lost, *case.warnings))


class _Case:
    """What MATPOWER has no model for is replaced by what draws and carries the same in the circuit's power flow."""

    def __init__(self, circuit: Circuit, solve: Solve) -> None:
        self.circuit, self._solve, self.warnings = circuit, solve, list[Diagnostic]()
        buses, count = circuit.buses, len(circuit.buses)
        own = all(re.fullmatch(r"[1-9][0-9]{0,8}", name) for name in buses.names)
        self.numbers = np.array(list(map(int, buses.names))) if own else 1 + np.arange(count)
        self.bus = np.zeros((count, 13))
        self.bus[:, 0], self.bus[:, 1], self.bus[:, 6], self.bus[:, 10] = self.numbers, PQ, 1, 1
        start = np.nan_to_num(buses.vm, nan=1.0), np.nan_to_num(buses.va)
        limits = np.nan_to_num(buses.vmax, nan=2.0), np.nan_to_num(buses.vmin)
        self.bus[:, [7, 8, 9, 11, 12]] = np.transpose([*start, np.nan_to_num(buses.kv), *limits])
        self.labels = {"bus": [buses.comments.get(k, name) if own else name for k, name in enumerate(buses.names)]}
        self._add_loads()
        shunts = self._live("Y")
        self._add_shunts(shunts.nodes[:, 0], shunts.values["g"] + 1j * shunts.values["b"])
        self.gen, self.branch = self._generators(), self._branches()
        self.bus[~energised(circuit) if len(self._live("V")) else buses.off, 1] = ISOLATED

    def _live(self, letter: str) -> Table:
        return self.circuit.tables[letter].take(np.flatnonzero(self.circuit.live(self.circuit.tables[letter])))

    def _flow(self, names: Iterable[str], what: str) -> tuple[Complexes, Flow]:
        """The voltages and the power flow, for cards that MATPOWER has no model for."""
        if not (flow := self._solve()):
            raise InputError.of(f"{name_some(names)}: MATPOWER has no {what}, and no power flow tells what else serves")
        self.warnings.append(
            warning(f"{name_some(names)}: MATPOWER has no {what}, so each is held as in this power flow")
        )
        voltage = np.nan_to_num(np.array(list(flow.voltage.values())), nan=1.0)
        self.bus[:, 7], self.bus[:, 8] = np.abs(voltage), np.angle(voltage, deg=True)
        return voltage, flow

    def _stated(self, table: Table) -> tuple[Floats, Floats]:
        faults = [fault.rows for fault in table.card.incomplete(table.values)]  # type: ignore[attr-defined]
        if len(rows := np.flatnonzero(np.any(faults, axis=0) & self.circuit.live(table))):
            self.warnings.append(warning(f"{name_some(table.take(rows).names)}: a power that is not stated is 0"))
        return np.nan_to_num(table.values["p"]), np.nan_to_num(sizing.reactive(table.values))

    def _add_loads(self) -> None:
        loads = self._live("D")
        (p, q), at = self._stated(loads), loads.nodes[:, 0]
        if (varies := demand.varies(loads.values)).any():
            voltage = self._flow(loads.take(np.flatnonzero(varies)).names, "load that follows the voltage")[0]
            shares = {key: loads.values[key] for key in ("pz", "pi", "qz", "qi")}
            p, q = demand.drawn(np.abs(voltage[at]), p, q, **shares)
        np.add.at(self.bus[:, 2:4], at, np.column_stack([p, q]) * self.circuit.base_mva)

    def _add_shunts(self, at: Ints, admittance: Complexes) -> None:
        parts = np.column_stack([admittance.real, admittance.imag]) * self.circuit.base_mva
        np.add.at(self.bus[:, 4:6], at[at != GROUND], parts[at != GROUND])

    def _generators(self) -> Floats:
        """A slack bus that has no generator gets one."""
        circuit, table, sources = self.circuit, self.circuit.tables["G"], self._live("V")
        values, at, live = table.values, table.nodes[:, 0], circuit.live(table)
        holds, held = live & ~np.isnan(values["vm"]), np.full(len(self.bus), np.nan)
        held[at[holds]] = values["vm"][holds]
        if (remote := holds & ~np.isnan(values["remote"])).any():
            voltage = self._flow(table.take(np.flatnonzero(remote)).names, "remote regulation")[0]
            held[at[holds]] = np.abs(voltage[at[holds]])
        if circuit.options.qlim:
            self.warnings.append(warning("the circuit heeds reactive limits, as MATPOWER does with pf.enforce_q_lims"))
        slacks = sources.nodes[:, 0]
        held[slacks], bare = sources.values["vm"], np.flatnonzero(~np.isin(slacks, at[holds]))
        self.bus[at[holds], 1] = PV
        self.bus[slacks, 1], self.bus[slacks, 8] = SLACK, sources.values["va"]
        self.bus[:, 7] = np.where(np.isnan(held), self.bus[:, 7], held)

        p, q = self._stated(table)
        q = np.where(holds, np.nan_to_num(table.note(SOLVED_Q).astype(float)), q)
        fixed = live & ~holds & ~np.isnan(held[at])  # MATPOWER would let it regulate
        limits = [np.where(fixed, q, values[key]) for key in ("qmax", "qmin")]
        gen = np.zeros((len(table) + len(bare), 21))
        gen[:, 3:5] = _NO_LIMIT, -_NO_LIMIT
        gen[: len(table), 1:5] = (np.transpose([p, q, *limits]) * circuit.base_mva).clip(-_NO_LIMIT, _NO_LIMIT)
        buses = np.append(at, slacks[bare])
        gen[:, 0], gen[:, 5], gen[:, 6] = self.numbers[buses], self.bus[buses, 7], circuit.base_mva
        gen[:, 7], gen[:, 8:10] = np.append(live, np.ones(len(bare))), (_NO_LIMIT, -_NO_LIMIT)
        self.labels["gen"] = _labels(table) + _labels(sources.take(bare))
        return gen

    def _branches(self) -> Floats:
        circuit, branches = self.circuit, self.circuit.branches
        ends, live = branches.nodes, branches.live

        def column(key: str, default: float = 0.0) -> Floats:
            found = np.full(len(branches), default)
            for letter, rows in branches.rows.items():
                found[rows] = circuit.tables[letter].values.get(key, default)
            return found

        z, half = column("r") + 1j * column("x"), (column("g") + 1j * column("b")) / 2
        ratio = column("tap", 1.0) * np.exp(1j * np.radians(column("shift")))
        grounded, b = (ends == GROUND).any(axis=1), column("b")
        with np.errstate(all="ignore"):
            inner = np.where(grounded, half + 1 / z, half.real)
        for end, side, turns in ((0, "from", np.abs(ratio) ** 2), (1, "to", 1.0)):
            self._add_shunts(ends[live, end], (inner / turns + column(f"g_{side}") + 1j * column(f"b_{side}"))[live])
        if (ideal := z == 0).any():
            reactance = _SWITCH * float(np.median(np.abs(z[~ideal])) if not ideal.all() else 0.1)
            z[ideal] = 1j * reactance
            if (ideal & live).any():
                self._offset(ideal & live, reactance, ratio, b)
        rating = np.fmin(branches.s, np.fmin(*branches.imax.T)) * circuit.base_mva
        tapped = np.isin(np.arange(len(z)), branches.rows.get("T", [])) | (ratio != 1)
        branch = np.zeros((len(z), 13))
        branch[:, :2], branch[:, 11:] = self.numbers[ends], (-360, 360)
        columns = z.real, z.imag, b, np.nan_to_num(rating), np.abs(ratio) * tapped, np.angle(ratio, deg=True), live
        branch[:, [2, 3, 4, 5, 8, 9, 10]] = np.transpose(columns)
        labels = np.array([label or name for label, name in zip(circuit.branch_labels, branches.names)], object)
        self.labels["branch"] = labels[~grounded].tolist()
        return branch[~grounded]

    def _offset(self, rows: Mask, reactance: float, ratio: Complexes, b: Floats) -> None:
        """Changes the ratio and the charging of branches that were given a reactance, to make up for it."""
        branches = self.circuit.branches
        voltage, flow = self._flow([branches.names[k] for k in np.flatnonzero(rows)], "branch without impedance")
        v = voltage[branches.nodes[rows, 1]]
        current = v * 0.5j * b[rows] - np.nan_to_num(flow.currents[rows, 1])
        extra = reactance * np.abs(current / v) ** 2
        ratio[rows] *= v / (v + 1j * reactance * (current + v * 0.5j * extra))
        b[rows] += extra

    def text(self, name: str) -> str:
        name = re.sub(r"[^A-Za-z0-9_]", "_", name)
        lines = [f"function mpc = {name if name[:1].isalpha() else 'case_' + name}"]
        lines += [f"%% {one_line(text)}" for text in (self.circuit.title, *self.circuit.comments)]
        lines += ["", "mpc.version = '2';", f"mpc.baseMVA = {digits(self.circuit.base_mva)};"]
        for key, matrix in (("bus", self.bus), ("gen", self.gen), ("branch", self.branch)):
            lines += ["", "%\t" + _HEADINGS[key].replace(" ", "\t"), f"mpc.{key} = ["]
            form = "\t%.15g" * matrix.shape[1] + ";"
            lines += [*(form % tuple(row) for row in (matrix + 0.0).tolist()), "];"]
        for key, labels in self.labels.items():
            lines += [
                "",
                f"mpc.{key}_name = {{",
                *("\t'" + one_line(s).replace("'", "''") + "';" for s in labels),
                "};",
            ]
        return "\n".join([*lines, ""])


def _labels(table: Table) -> list[str]:
    return [label or name for label, name in zip(table.note("label").tolist(), table.names)]
