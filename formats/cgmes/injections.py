"""Loads, generators and shunts as cards. Where a model has an SV profile, they give back its solution."""

from __future__ import annotations

import numpy as np

from ecsim.formats.assembly import Assembly
from ecsim.formats.cgmes.model import NOTABLE, Frame, Model, card_names, column, labels, origins_of
from ecsim.models.arrays import Floats, Ints, Mask

_SHARES = ("pz", "pi", "qz", "qi")


def add_injections(grid: Assembly, model: Model, table: Frame, bus_rows: Frame) -> Ints:
    """Returns the buses of the slack sources, of which each island that can be solved has one."""
    table = table.assign(**_load_shares(model, table))
    solved_vm = grid.bus_column("vm") if model.solved else np.full(len(grid.bus_names), np.nan)
    table = _with_solved_power(grid, model, table, solved_vm[table["bus"]])
    table = _with_set_points(grid, model, table, solved_vm)
    table = _with_slacks(grid, model, table, solved_vm, _claims(grid, model, table, bus_rows))
    base, ohms = grid.base_mva, grid.kv[table["bus"]] ** 2 / grid.base_mva
    p, q, vm = column(table, "p") / base, column(table, "q") / base, column(table, "vm")
    holds = ~np.isnan(vm)
    limits = {key: np.where(holds, column(table, key) / base, np.nan) for key in ("qmin", "qmax")}
    values = {
        "V": {"vm": vm, "va": np.nan_to_num(grid.bus_column("va")[table["bus"]])},
        "G": {"p": -p, "q": np.where(holds, np.nan, -q), "vm": vm, **limits, **_remote_control(model, table)},
        "D": {"p": p, "q": q, **{key: column(table, key) for key in _SHARES}},
        "Y": {"g": column(table, "g") * ohms, "b": column(table, "b") * ohms},
    }
    for letter, columns in values.items():
        rows = (table["letter"] == letter).to_numpy()
        part = table[rows]
        chosen = {key: cells[rows] for key, cells in columns.items()} | {"label": labels(part["name"], part.index)}
        chosen["origin"] = origins_of(part, "injection")
        grid.add(letter, card_names(letter, part["name"]), part["bus"].to_numpy(), chosen, part["live"].to_numpy())
    return table["bus"][table["letter"] == "V"].to_numpy()


def _load_shares(model: Model, table: Frame) -> dict[str, Floats]:
    """Power that goes as v^n is taken as the shares with the same slope and curvature at the nominal voltage."""
    cim = model.cim
    responses = cim.texts("EnergyConsumer.LoadResponse", table.index)
    by_exponent = cim.flags("LoadResponseCharacteristic.exponentModel", responses, False)
    shares = {}
    for key in "pq":
        n, impedance, current, power = (
            np.nan_to_num(cim.numbers(f"LoadResponseCharacteristic.{key}{ending}", responses))
            for ending in ("VoltageExponent", "ConstantImpedance", "ConstantCurrent", "ConstantPower")
        )
        whole = np.where(impedance + current + power == 0, 1, impedance + current + power)
        shares[f"{key}z"] = np.where(by_exponent, n * (n - 1) / 2, impedance / whole)
        shares[f"{key}i"] = np.where(by_exponent, n * (2 - n), current / whole)
        inexact = table["name"][by_exponent & ~np.isin(n, (0, 1, 2)) & table["live"]]
        model.omissions.note(
            "load", inexact, "its voltage exponent is matched by constant impedance, current and power"
        )
    return shares


def _with_solved_power(grid: Assembly, model: Model, table: Frame, vm: Floats) -> Frame:
    """SV's power differs from SSH's by a share of the slack, or by a control that was at work."""
    table, differs = table.copy(), np.zeros(len(table), bool)
    for key in "pq":
        response = 1 + column(table, f"{key}z") * (vm**2 - 1) + column(table, f"{key}i") * (vm - 1)
        solved = column(table, f"solved_{key}") / response
        rows = ~np.isnan(solved) & table["live"].to_numpy()
        is_free = (key == "q") & ~np.isnan(column(table, "target_kv"))
        differs |= rows & ~is_free & (np.abs(solved - column(table, key)) > NOTABLE * grid.base_mva)
        table[key] = np.where(rows, solved, column(table, key))
    return table.assign(differs=differs)


def _with_set_points(grid: Assembly, model: Model, table: Frame, solved_vm: Floats) -> Frame:
    """Adds `vm`, and keeps `regulated` only where it is another bus than the generator's own."""
    own, node, island = table["bus"].to_numpy(), grid.groups("S"), grid.groups()
    regulated = table["regulated"].fillna(table["bus"]).to_numpy(int)
    holds, live = ~np.isnan(column(table, "target_kv")), table["live"].to_numpy()
    target = column(table, "target_kv") / grid.kv[regulated]
    apart = holds & live & (island[regulated] != island[own])
    model.omissions.note("generator", table["name"][apart], "the bus that it regulates is cut off, so it holds its own")
    regulated = np.where(apart | (node[regulated] == node[own]), own, regulated)
    missed = holds & live & (np.abs(solved_vm[regulated] - target) > NOTABLE)
    model.disagree("generator", table["name"][missed], "its voltage")

    # SV says how several plants share the holding of one bus only through their own voltages.
    plants = np.unique(np.column_stack([node[regulated], node[own]])[holds & live], axis=0)
    shared = np.bincount(plants[:, 0], minlength=len(node))[node[regulated]] > 1
    local = holds & (regulated != own) & shared & ~np.isnan(solved_vm[own])
    model.omissions.note(
        "generator", table["name"][local & live], "holds its own bus at SV's voltage, not a shared one"
    )
    regulated = np.where(local, own, regulated)
    vm = np.where(holds & ~np.isnan(solved_vm[regulated]), solved_vm[regulated], target)
    return table.assign(vm=vm, regulated=np.where(holds & (regulated != own), regulated, np.nan))


def _remote_control(model: Model, table: Frame) -> dict[str, Floats]:
    """Plants that hold one bus share the work by their stated percentages, or else by their ranges."""
    remote = column(table, "regulated")
    stated = model.extension("coordinatedReactiveControl", "q_percent", table.index)
    share = np.where(stated > 0, stated, column(table, "qmax") - column(table, "qmin"))
    shared = table["regulated"].duplicated(keep=False).to_numpy() & ~np.isnan(remote)
    return {"remote": remote, "share": np.where(shared & (share > 0), share, np.nan)}


def _claims(grid: Assembly, model: Model, table: Frame, bus_rows: Frame) -> Floats:
    """Each row's claim to be the slack: 0 on the bus that the file names, then its priority, and NaN for none."""
    priority = model.extension("referencePriorities", "priority", table.index)
    named = model.network.get_extensions("slackTerminal")["bus_id"]
    buses = model.network.get_bus_breaker_view_buses(attributes=["bus_id"])["bus_id"]
    node = grid.groups("S")
    at_slack = np.isin(node[table["bus"]], node[bus_rows[buses.index[buses.isin(named[named != ""])]]])
    return np.where(at_slack, 0, np.where(priority > 0, priority, np.nan))


def _with_slacks(grid: Assembly, model: Model, table: Frame, solved_vm: Floats, claim: Floats) -> Frame:
    """In each island the stated reference becomes a V card, or else the largest generator that holds a voltage.
    Failing that, what feeds the most does."""
    vm, drawn = column(table, "vm"), column(table, "p")
    own, is_remote = table["bus"].to_numpy(), table["regulated"].notna().to_numpy()
    is_generator: Mask = (table["letter"] == "G").to_numpy()
    island, holds = grid.groups(), ~np.isnan(vm)
    # SV says which islands are alive. Without it, one besides the largest needs a generator that holds its voltage.
    is_main = island[own] == np.bincount(island).argmax()
    alive = ~np.isnan(solved_vm[own]) if model.solved else is_main | (holds & ~grid.is_stub()[own])
    able = table["live"].to_numpy() & alive & (holds | (drawn < 0) | (is_generator & ~np.isnan(claim)))
    claim = np.where(is_generator & ~np.isnan(np.fmax(vm, solved_vm[own])), claim, np.nan)
    order = np.lexsort((drawn, -column(table, "size"), is_remote, ~holds, claim))
    order = order[able[order]]
    slack = np.zeros(len(table), bool)
    slack[order[np.unique(island[own[order]], return_index=True)[1]]] = True

    model.disagree("equipment", table["name"][table["differs"] & ~slack], "its power")
    unsolved, note = slack & np.isnan(solved_vm[own]), model.omissions.note
    picked = unsolved & np.isnan(claim) & (np.bincount(island[own], able)[island[own]] > 1)
    note("equipment", table["name"][picked], "no generator is named as its island's slack, so this one is")
    note("equipment", table["name"][unsolved & ~holds], "has no voltage to hold as the slack, so it holds 1 p.u.")
    note(
        "generator", table["name"][unsolved & is_remote], "as the slack it holds its own bus, not the one it regulates"
    )
    stored = grid.bus_column("vm")[own]
    vm = np.where(slack & (~unsolved | is_remote) & ~np.isnan(stored), stored, vm)
    return table.assign(letter=table["letter"].mask(slack, "V"), vm=vm)
