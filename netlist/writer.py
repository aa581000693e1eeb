"""From a circuit to a flat netlist that reads back as the same circuit."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ecsim.models.arrays import Floats, Mask
from ecsim.models.card import Card, Param
from ecsim.models.errors import EcsimError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import DECLARED
from ecsim.netlist.syntax.source import printable
from ecsim.netlist.syntax.units import IMPLAUSIBLE
from ecsim.netlist.table import Table


def number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(value + 0.0).removesuffix(".0")


def one_line(text: str) -> str:
    return " ".join(printable(text).split())


def write_netlist(circuit: Circuit) -> str:
    if circuit.sweep:
        raise EcsimError("a flat netlist cannot hold .step; write one point, circuit.sweep.circuit(index)")
    title = circuit.title if circuit.title.isprintable() else one_line(circuit.title)
    lines = [f".title {title}" if title[:1] == "." or "=" in title else title]
    lines += [f"* {one_line(comment)}".rstrip() for comment in circuit.comments]
    lines.append(f".base mva={number(circuit.base_mva)}")
    options = {key: value for key, value in vars(circuit.options).items() if value != DECLARED[key].default}
    if options:
        lines.append(".options" + _settings(options))
    lines += ["", *_bus_lines(circuit), "", *_card_lines(circuit), "", *_truth_lines(circuit)]
    lines += [f".print {item.analysis} {item.label}".replace("  ", " ") for item in circuit.prints]
    lines += [f".{analysis.kind}{_settings(analysis.settings)}" for analysis in circuit.analyses]
    return "\n".join([*lines, ".end", ""])


def _settings(settings: Mapping[str, object]) -> str:
    return "".join(f" {key}={str(value).lower()}" for key, value in settings.items())


def _pairs(key: str, values: Floats, shown: Mask | None = None) -> list[str]:
    shown = ~np.isnan(values) if shown is None else shown
    texts = np.full(len(values), "", object)
    texts[shown] = [f" {key}={number(value)}" for value in values[shown].tolist()]
    return texts.tolist()


def _flags(flag: str, rows: Mask) -> list[str]:
    return [f" {flag}" if on else "" for on in rows.tolist()]


def _bus_lines(circuit: Circuit) -> list[str]:
    buses = circuit.buses
    comments = [f" ; {one_line(buses.comments[k])}" if k in buses.comments else "" for k in range(len(buses))]
    columns = [_pairs(key, getattr(buses, key)) for key in ("kv", "vm", "va")]
    columns += [_flags("zero", buses.zero), _flags("off", buses.off), comments]
    return [".bus " + "".join(parts) for parts in zip(buses.names, *columns)]


def _truth_lines(circuit: Circuit) -> list[str]:
    buses = circuit.buses
    rows = zip(buses.names, _pairs("vm", buses.true_vm), _pairs("va", buses.true_va))
    return [f".truth {name}{vm}{va}" for name, vm, va in rows if vm]


def _card_lines(circuit: Circuit) -> list[str]:
    tables = [table for _, table in circuit.cards(Card)]
    buses = [f" {name}" for name in (*circuit.buses.names, "0")]
    branches = [*(f" branch={name}" for name in circuit.branches.names), ""]
    lines: list[str] = []
    for table in tables:
        columns = [[buses[node] for node in nodes] for nodes in table.nodes.T.tolist()]
        columns.append([branches[branch] for branch in table.branch.tolist()])
        columns += [_values(table, param) for param in table.card.params]
        columns += [_flags(flag, rows) for flag, rows in table.flags.items()]
        lines += map("".join, zip(table.names, *columns))
    order = np.concatenate([np.zeros(0, int), *(table.order for table in tables)])
    return [lines[k] for k in np.argsort(order, kind="stable").tolist()]


def _values(table: Table, param: Param) -> list[str]:
    values, spread = table.values[param.key], table.spreads.get(param.key)
    shown = ~np.isnan(values) & (values != param.default)
    if param.key in ("r", "x", "vm", "va") or len(table.card.params) <= 2:
        shown = ~np.isnan(values)  # people expect these even at their defaults, and a card may need one of them
    if spread:
        shown |= spread.given
    texts = _pairs(param.key, values, shown)
    if param.dimension in IMPLAUSIBLE and math.isnan(param.default):
        for row in np.flatnonzero(np.abs(values) >= IMPLAUSIBLE[param.dimension][0]).tolist():
            texts[row] += "pu"
    if spread:
        for row in np.flatnonzero(spread.given).tolist():
            sd, relative, low, high = (float(c[row]) for c in (spread.sd, spread.relative, spread.low, spread.high))
            if not math.isnan(low):
                texts[row] = f" {param.key}=[{number(low)},{number(high)}]"
            else:
                texts[row] += f"+-{_percent(relative)}%" if math.isnan(sd) else f"+-{number(sd)}"
    return texts


def _percent(fraction: float) -> str:
    percent = fraction * 100
    candidates = float(f"{percent:.12g}"), percent, math.nextafter(percent, 0), math.nextafter(percent, math.inf)
    return number(next((value for value in candidates if value / 100 == fraction), percent))
