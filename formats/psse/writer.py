"""Brings a PSS/E RAW file up to date, field by field."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ecsim.formats.changes import CardChanges, Changes, Written, differs, energised
from ecsim.formats.psse.cells import Cells, Record
from ecsim.formats.psse.grid import ISOLATED, SWING
from ecsim.formats.psse.raw import Original, from_bytes
from ecsim.formats.psse.transformers import PAIRS, WINDING_OUT, from_fields, to_fields
from ecsim.models.arrays import Floats, Ints
from ecsim.models.errors import InputError
from ecsim.models.three_winding import pairs_of, star_of
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.table import SOLVED_Q, Table

_NAME = "the RAW file"
_FOLLOW_THE_STATE = ("twotermdc", "ntermdc", "vscdc", "facts", "indmach", "impcor")
_SHARES = ("pi", "pz", "qi", "qz")
_LOAD_FIELDS = ("pl", "ip", "yp", "ql", "iq", "yq")
# The fields of the voltage that each holds, and of the bus at which it does.
_SUPPLIER_FIELDS = {"generator": ("vs", "ireg"), "vscdc": ("acset", "vsreg"), "facts": ("vset", "fcreg")}
_NEGLIGIBLE = 1e-3  # p.u.: a load at a star point that moves no voltage by the file's precision


def write_raw(circuit: Circuit) -> Written:
    original = circuit.original
    if not isinstance(original, Original):
        raise InputError.of(
            "a .raw case can only be written for a grid that was read from one", hint="write .m or .ecn"
        )
    if any(original.lines.get(kind) for kind in _FOLLOW_THE_STATE):  # what these become depends on voltages and taps
        cells, changes = Cells(original), Changes(original.stated, circuit, _NAME)
        _write_state(cells, changes)
        original = from_bytes(cells.data(), original.name).original
    cells, changes = Cells(original), Changes(original.stated, circuit, _NAME)
    _write_state(cells, changes)
    _write_lines(cells, changes)
    _write_impedances(cells, changes["T"], circuit.base_mva)
    _write_shunts(cells, changes["Y"], circuit.base_mva)
    further = _write_loads(cells, changes) + _write_suppliers(cells, changes)
    _add_loads(cells, changes, further)
    changes.refuse_left()
    return Written(cells.data())


def _write_state(cells: Cells, changes: Changes) -> None:
    """Voltages, the types of the buses, and the transformers' ratios and states."""
    circuit, old, count = changes.circuit, changes.stated.buses, len(cells.original.lines["bus"])
    vm, va, sources = circuit.buses.vm.copy(), circuit.buses.va.copy(), circuit.tables["V"]
    slacks = sources.nodes[circuit.live(sources), 0]
    va[slacks] = sources.values["va"][circuit.live(sources)]
    legs = changes["T"].origin["side"] == "1"
    stars = dict(zip(changes["T"].old.nodes[legs, 1].tolist(), changes["T"].origin["row"][legs].tolist()))
    for bus in np.flatnonzero((differs(old.vm, vm) | differs(old.va, va)) & ~np.isnan(vm + va)).tolist():
        if bus < count:
            cells["bus", bus].set(vm=vm[bus], va=va[bus])
        else:
            cells["transformer", stars[bus]].set(vmstar=vm[bus], anstar=va[bus])
    for bus in slacks[slacks < count].tolist():
        cells["bus", bus].set(ide=SWING)
    for bus in np.flatnonzero((~energised(circuit) & ~old.off)[:count] & bool(len(slacks))).tolist():
        cells["bus", bus].set(ide=ISOLATED)

    cards = changes["T"]
    for row in cards.take("tap", "shift").tolist():
        record, winding = cells["transformer", cards.origin["row"][row]], cards.origin["side"][row] or "1"
        before, after = cards.old.values, cards.new.values
        nominal = old.kv[cards.old.nodes[row, 0]] if record.get("cw", 1) == 2 else 1.0
        ratio = (record.get(f"windv{winding}") or nominal) * after["tap"][row] / before["tap"][row]
        record.set(**{f"windv{winding}": ratio, f"ang{winding}": after["shift"][row]})
    for place in np.unique(cards.origin["row"][cards.take("off")]).tolist():
        out = np.flatnonzero(~cards.on[cards.origin["row"] == place])
        three = (cards.origin["row"] == place).sum() > 1
        cells["transformer", place].set(stat=WINDING_OUT[out[0]] if three and len(out) == 1 else int(not len(out)))


def _write_lines(cells: Cells, changes: Changes) -> None:
    for cards in (changes["L"], changes["S"]):
        places, values = cards.origin[["table", "row"]].tolist(), cards.new.values
        for key, tables in (("r", ["acline"]), ("x", ["acline", "sysswd"]), ("b", ["acline"])):
            for row in cards.take(key, among=cards.of(*tables)).tolist():
                cells[places[row]].set(**{f"{key}pu": values[key][row]})
        for row in cards.take("off", among=cards.of("acline", "sysswd")).tolist():
            cells[places[row]].set(stat=int(cards.on[row]))


def _write_impedances(cells: Cells, cards: CardChanges, mva: float) -> None:
    """Each leg's impedance in the file changes by the factor by which its card's has."""
    old, new = (table.values["r"] + 1j * table.values["x"] for table in (cards.old, cards.new))
    legs = defaultdict(list)
    for row, place in enumerate(cards.origin["row"].tolist()):
        legs[place].append(row)
    for place in np.unique(cards.origin["row"][cards.take("r", "x", among=old != 0)]).tolist():
        record, rows = cells["transformer", place], legs[place]
        code, keys = record.get("cz", 1), PAIRS[: len(rows)]
        bases = np.array([mva if code == 1 else record.get(f"sbase{pair}", mva) for pair in keys])
        r, x = (np.array([record.get(f"{part}{pair}") for pair in keys]) for part in "rx")
        pairs = from_fields(r, x, code, bases) / bases
        factors = np.divide(new[rows], old[rows], out=np.ones(len(rows), complex), where=old[rows] != 0)
        pairs = pairs * factors if len(rows) == 1 else pairs_of(star_of(pairs) * factors)
        for pair, z, base in zip(keys, (pairs * bases).tolist(), bases.tolist()):
            record.set(**dict(zip((f"r{pair}", f"x{pair}"), to_fields(z, code, base))))


def _write_shunts(cells: Cells, cards: CardChanges, mva: float) -> None:
    places, switched = cards.origin[["table", "row"]].tolist(), cards.of("swshunt")
    for key, field, among in (("g", "gl", ~switched), ("b", "bl", ~switched), ("b", "binit", switched)):
        for row in cards.take(key, among=among).tolist():
            cells[places[row]].set(**{field: cards.new.values[key][row] * mva})
    for row in cards.take("off", among=~cards.of("bus") & (~switched | (cells.original.revision > 31))).tolist():
        cells[places[row]].set(stat=int(cards.on[row]))


def _parts(table: Table) -> Floats:
    """By card: PL, IP, YP, QL, IQ and YQ, per unit."""
    values, found = table.values, []
    for key, sign in (("p", 1), ("q", -1)):
        total, current, impedance = np.nan_to_num(values[key]), values[f"{key}i"], values[f"{key}z"]
        found += [total * (1 - current - impedance), total * current, sign * total * impedance]
    return np.transpose(found)


def _at_buses(count: int, buses: Ints, parts: Floats) -> Floats:
    found = np.zeros((count, len(_LOAD_FIELDS)))
    np.add.at(found, buses, parts)
    return found


def _write_loads(cells: Cells, changes: Changes) -> Floats:
    """Gives, by bus, what has no load record to go into: new cards, and the change in converters and motors."""
    cards, mva, count = changes["D"], changes.circuit.base_mva, len(changes.circuit.buses)
    own, old, new = cards.of("load"), _parts(cards.old), _parts(cards.new)
    for row in cards.take("p", "q", *_SHARES, among=own).tolist():
        record = cells["load", cards.origin["row"][row]]
        moved = zip(_LOAD_FIELDS, ((new[row] - old[row]) * mva).tolist())
        record.set(**{field: record.get(field) + change for field, change in moved if change})
    for row in cards.take("off", among=own).tolist():
        cells["load", cards.origin["row"][row]].set(stat=int(cards.on[row]))
    rows, added = cards.take("p", "q", "off", *_SHARES), cards.take_added()
    change = new * cards.on[:, None] - old * ~cards.old.flags["off"][:, None]
    return _at_buses(count, cards.old.nodes[rows, 0], change[rows]) + _at_buses(count, added.nodes[:, 0], _parts(added))


def _write_suppliers(cells: Cells, changes: Changes) -> Floats:
    """Gives, by bus, the change in what converters and compensators draw."""
    cards, circuit = changes["G"], changes.circuit
    values, mva, machine = cards.new.values, circuit.base_mva, cards.of("generator")
    holds, at, live = ~np.isnan(values["vm"]), cards.old.nodes[:, 0], circuit.live(cards.new)
    q = np.where(holds, cards.new.note(SOLVED_Q).astype(float), values["q"]) * mva
    share = 100 * np.bincount(at[live & holds], values["share"][live & holds], len(circuit.buses))[at]
    same_kind = holds == ~np.isnan(cards.old.values["vm"])
    local = cards.take("remote", among=np.isnan(values["remote"]))
    shared, swing = cards.take("share"), circuit.attached_by("V")[at]
    moved = cards.take("p", "q", "vm", "qmin", "qmax", among=same_kind)
    further = np.zeros((len(at), len(_LOAD_FIELDS)))
    for row in np.union1d(np.concatenate([moved, local, shared]), np.flatnonzero(live & ~np.isnan(q) & holds)).tolist():
        origin = cards.origin[row]
        record, side = cells[origin["table"], origin["row"]], origin["side"]
        fields = _SUPPLIER_FIELDS[origin["table"]]
        if holds[row]:
            record.set(**{fields[0] + side: values["vm"][row]})
            record.set(**{fields[1] + side: 0} if row in local else {})
            record.set(**{"rmpct" + side: share[row]} if row in shared else {})
        if machine[row]:
            limited = circuit.options.qlim and not swing[row]
            _write_machine(record, values["p"][row] * mva, q[row], holds[row], limited)
        else:
            further[row, [0, 3]] = -cards.change("p")[row], -cards.change("q")[row]
            _widen(record, side, q[row], values["vm"][row])
    for row in cards.take("off", among=machine).tolist():
        cells["generator", cards.origin["row"][row]].set(stat=int(cards.on[row]))
    if np.isin(np.flatnonzero(circuit.attached_by("V")), at[machine & holds & live]).all():
        changes["V"].take("vm", "va")
        changes["V"].take_added()
    return _at_buses(len(circuit.buses), at, further)


def _write_machine(record: Record, p: float, q: float, holds: bool, limited: bool) -> None:
    """Its limits widen to its output. One with a fixed output keeps that, by whichever field fixes it."""
    record.set(pg=p)
    if np.isnan(q):
        return
    record.set(qg=q)
    mode, factor = record.get("wmod"), record.get("wpf", 1.0)
    if mode == 4:
        return
    if mode in (2, 3):
        most = abs(p) * np.sqrt(1 - factor**2) / abs(factor)
        if holds and not (limited and abs(q) > most):
            return
        if p:
            record.set(wpf=np.copysign(abs(p) / np.hypot(p, q), factor if holds else p * q))
            return
        record.set(wmod=1, qt=0.0, qb=0.0)
    if not holds:
        record.set(qt=q, qb=q)
    elif limited and record.get("qb", -9999) <= record.get("qt", 9999):
        record.set(qt=max(q, record.get("qt", 9999)), qb=min(q, record.get("qb", -9999)))


def _widen(record: Record, side: str, q: float, vm: float) -> None:
    """The reactive range of a converter or a compensator that holds a voltage."""
    if np.isnan(q + vm):
        return
    if side:
        most, least = record.get(f"maxq{side}", 9999), record.get(f"minq{side}", -9999)
        record.set(**{f"maxq{side}": max(q, most), f"minq{side}": min(q, least)})
    else:
        record.set(shmx=max(abs(q) / vm, record.get("shmx", 9999)))


def _add_loads(cells: Cells, changes: Changes, parts: Floats) -> None:
    circuit, count = changes.circuit, len(cells.original.lines["bus"])
    if (stars := np.abs(parts[count:]).max(axis=1, initial=0.0) > _NEGLIGIBLE).any():
        star = circuit.buses.comments[count + int(np.argmax(stars))]
        raise InputError.of(f"{_NAME} has no place for a load at the {star}", hint="write the circuit as .m or .ecn")
    taken = {(bus, name) for bus, name in zip(changes["D"].old.nodes[:, 0].tolist(), changes["D"].origin["identifier"])}
    for bus in np.flatnonzero(np.abs(parts[:count]).max(axis=1) > 1e-12).tolist():
        name = next(name for name in ("SE", *(f"E{k}" for k in range(10))) if (bus, name) not in taken)
        fields = dict(zip(_LOAD_FIELDS, (parts[bus] * circuit.base_mva).tolist()))
        cells.add_load(bus, name, fields)
