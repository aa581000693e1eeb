"""PSS/E's machines, and its rules for which voltage each plant holds."""

from __future__ import annotations

import numpy as np

from ecsim.formats.psse.grid import LOAD_BUS, SWING, Grid, Suppliers
from ecsim.formats.psse.stored import joined_nodes
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.netlist.draft import first_of_each, rounded
from ecsim.netlist.graph import components

_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR, _INFEED = 2, 3, 4  # values of WMOD
_SAME_VOLTAGE = 1e-4  # set points and stored voltages are written to four or five decimals
_PAST_LIMIT = 1.0  # Mvar
_SLIPS = np.geomspace(1e-5, 0.2, 400)


def reactive_ratio(power_factor: Floats) -> Floats:
    """Q over P. A negative power factor gives them opposite signs."""
    return np.sqrt(1 - power_factor**2) / power_factor


def generators(grid: Grid) -> Suppliers:
    records = grid["generator"]
    bus, on = grid.buses_at(records, "ibus"), records.in_service()
    grid.note(records, on & (grid.kind[bus] == LOAD_BUS), "its bus is of type 1, so it is off, as in PSS/E")
    on &= grid.kind[bus] != LOAD_BUS
    p, q, qmax, qmin = records.number("pg"), records.number("qg"), records.limit("qt", 9999), records.limit("qb", -9999)
    mode, factor = records.code("wmod", 0, range(5)), records.number("wpf", 1.0)
    by_factor = np.isin(mode, (_LIMITS_BY_POWER_FACTOR, _FIXED_POWER_FACTOR))
    records.refuse(by_factor & ((factor == 0) | (np.abs(factor) > 1)), "needs WPF to be a power factor")
    rated = p * reactive_ratio(factor)
    cases = [mode == _LIMITS_BY_POWER_FACTOR, mode == _FIXED_POWER_FACTOR, mode == _INFEED]
    qmax, qmin = np.select(cases, [np.abs(rated), rated, q], qmax), np.select(cases, [-np.abs(rated), rated, q], qmin)
    grid.note(records, on & (mode == _INFEED), "an infeed machine is held at its present output")
    grid.note(records, on & (qmin > qmax), "QB is above QT, so its limits are left out")

    vm, target = records.number("vs", 1.0), grid.find(np.abs(records.number("ireg")))
    grid.note(records, on & (target < 0) & (records.number("ireg") != 0), "IREG is not a bus, so it holds its own")
    target, swing = np.where(target < 0, bus, target), grid.kind[bus] == SWING
    given, least, most = (np.bincount(bus[on], column[on], len(grid.buses))[bus] for column in (q, qmin, qmax))
    held = np.abs(np.abs(grid.voltage[target]) - vm) < _SAME_VOLTAGE
    ignored = grid.once_solved & on & held & ~swing & (mode < _FIXED_POWER_FACTOR) & (qmin <= qmax)
    ignored &= (given > most + _PAST_LIMIT) | (given < least - _PAST_LIMIT)
    if grid.setting("solver", "varlim", 0) >= 0:
        grid.note(records, ignored, "the case was solved with it past its reactive limits, so they are left out")
    qmin, qmax = (np.where(ignored | (qmin > qmax) | np.isinf(column), np.nan, column) for column in (qmin, qmax))
    fixed = (qmin == qmax) & ~swing
    records.refuse(on & ~fixed & ~grid.buses.off[bus] & (vm <= 0), "needs VS to be above 0")
    plant = np.bincount(bus[on & ~fixed], minlength=len(grid.buses))[bus]  # RMPCT is that of the whole plant
    return Suppliers(
        records,
        [f"G{row + 1}" for row in range(len(records))],
        on,
        bus,
        target,
        p / grid.mva,
        np.where(fixed, qmax, q) / grid.mva,
        np.where(fixed | (vm <= 0), np.nan, vm),
        qmin / grid.mva,
        qmax / grid.mva,
        records.number("rmpct", 100.0) / np.maximum(plant, 1),
    )


def add_suppliers(grid: Grid, kinds: list[Suppliers]) -> None:
    """Adds them and the slack sources, once every branch is there. Generators come first."""
    on, bus, wanted, p, q, vm, qmin, qmax, share = (
        np.concatenate([getattr(kind, key) for kind in kinds])
        for key in ("on", "bus", "target", "p", "q", "vm", "qmin", "qmax", "share")
    )

    def note(rows: Mask, message: str) -> None:
        for kind, own in zip(kinds, np.split(rows, np.cumsum([len(kind.bus) for kind in kinds]))):
            grid.note(kind.records, own, message)

    network = grid.draft.circuit()
    island, node = components(len(grid.buses), network.branches.nodes[network.branches.live]), joined_nodes(network)
    holds = on & ~np.isnan(vm) & ~grid.buses.off[bus]
    slack = _slacks(grid, island, bus[: len(kinds[0].bus)][holds[: len(kinds[0].bus)]])
    reachable = (island[wanted] == island[bus]) & (grid.kind[wanted] != SWING) & ~slack[bus]
    target = np.where(reachable & (node[wanted] != node[bus]), wanted, bus)

    # A plant has one set point and one target, which its last machine gives, unless a slack is part of it.
    rows = np.flatnonzero(holds)[::-1]
    rows = rows[np.argsort(~slack[bus[rows]], kind="stable")]
    asked, asked_vm = target.copy(), vm.copy()
    mate = rows[first_of_each(node[bus[rows]])]
    target[rows], vm[rows] = target[mate], vm[mate]
    vm[rows] = vm[rows[first_of_each(node[target[rows]])]]
    overruled = (node[asked] != node[target]) | (np.abs(asked_vm - vm) > _SAME_VOLTAGE)
    note(overruled, "another device at its bus, or one that holds the same bus, overrules its set point")
    plants = np.unique(mate)
    sharing = holds & (np.bincount(node[target[plants]], minlength=len(node))[node[target]] > 1)
    note(sharing & (share <= 0), "RMPCT is not above 0, and is taken as 100")

    sources = rows[slack[bus[rows]]]
    sources = sources[np.unique(node[bus[sources]], return_index=True)[1]]
    at = bus[sources]
    held = {"vm": vm[sources], "va": grid.buses.va[at], "origin": grid["bus"].origins()[at]}
    grid.draft.add("V", [f"V{grid.buses.names[k]}" for k in at], at, held)
    values = {"p": p, "q": np.where(np.isnan(vm), q, np.nan), "vm": vm, "qmin": qmin, "qmax": qmax}
    values["remote"] = np.where((target != bus) & ~np.isnan(vm), target, np.nan)
    values["share"] = np.where(sharing & (share > 0), share / 100, np.nan)
    names = [name for kind in kinds for name in kind.names]
    values = {key: rounded(column) for key, column in values.items()}
    values["origin"] = np.concatenate([kind.records.origins(kind.side) for kind in kinds])
    grid.draft.add("G", names, bus, values, flags={"off": ~on})


def _slacks(grid: Grid, island: Ints, plants: Ints) -> Mask:
    """The swing buses that have a machine, and the first plant of each island that has no such bus."""
    records, count = grid["bus"], len(grid["bus"])
    supplied = np.isin(np.arange(count), plants)
    grid.note(records, (grid.kind == SWING) & ~supplied, "no machine is in service, so it is not a swing bus")
    slack = supplied & (grid.kind == SWING)
    orphans = np.flatnonzero(supplied & ~np.isin(island[:count], island[:count][slack]))
    promoted = np.isin(np.arange(count), orphans[first_of_each(island[orphans])])
    grid.note(records, promoted, "its island has no swing bus, so it becomes the slack")
    return np.append(slack | promoted, np.zeros(len(island) - count, bool))


def add_induction_machines(grid: Grid) -> None:
    """Each draws what its double-cage circuit does at the stored voltage and the slip that gives PSET."""
    records = grid["indmach"]
    bus, on, wanted = grid.buses_at(records, "ibus"), records.in_service(), records.number("pset")
    base, rated = records.positive("mbase", grid.mva), records.number("ratekv")
    vm = np.abs(grid.voltage[bus]) * np.nan_to_num(np.where(rated > 0, grid.buses.kv[bus] / rated, 1), nan=1.0)
    defaults = {"ra": 0, "xa": 0, "xm": 2.5, "r1": 999, "x1": 999, "r2": 999, "x2": 999, "x3": 0}
    ra, xa, xm, r1, x1, r2, x2, x3 = (records.number(*field)[:, None] for field in defaults.items())
    slip = np.where(wanted < 0, -1, 1)[:, None] * _SLIPS
    rotor = 1j * x3 + 1 / (1 / (r1 / slip + 1j * x1) + np.where((r2 == 0) & (x2 == 0), 0, 1 / (r2 / slip + 1j * x2)))
    gap = 1 / (1 / rotor + 1 / (1j * xm))
    current = vm[:, None] / (ra + 1j * xa + gap)
    drawn = vm[:, None] * current.conj() * base[:, None]
    shaft = np.abs(current) ** 2 * gap.real * (1 - slip) * base[:, None]
    scheduled = np.abs(np.where((records.code("pcode", 1, (1, 2)) == 1)[:, None], shaft, drawn.real))
    rising = np.maximum.accumulate(scheduled, axis=1)
    power = np.array([np.interp(abs(goal), *curve) for goal, *curve in zip(wanted, rising, drawn)], complex)
    usable = np.isfinite(power) & (rising[:, -1] >= np.abs(wanted))
    power = np.where(usable, power, wanted) / grid.mva
    grid.add_one_ports("D", bus, {"p": power.real, "q": power.imag, "origin": records.origins()}, on, "motor")
    grid.note(records, on & usable, "taken as constant power, from its circuit without saturation")
    grid.note(records, on & ~usable, "its circuit cannot give PSET, so it draws that and no reactive power")
