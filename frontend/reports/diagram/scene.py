"""A result on its diagram: the shapes, their colours and labels, and the marks on what needs attention."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ecsim.reports.attention import Concern, Places, concerns
from ecsim.reports.diagram.colouring import Colouring, colourings, shown_voltage
from ecsim.reports.diagram.drawing import Drawing, drawing
from ecsim.reports.display import in_engineering_units
from ecsim.results.base import BaseResult, Columns


@dataclass(frozen=True, eq=False)
class Scene:
    """`titles` and `values` are the two lines of each place's label. Where room is short, its name has to do."""

    drawing: Drawing
    places: Places
    colourings: dict[str, Colouring]
    concerns: list[Concern]
    titles: list[str]
    values: list[str]

    @property
    def marks(self) -> dict[str, list[int]]:
        """The places of each kind of concern."""
        found: dict[str, dict[int, None]] = {}
        for concern in self.concerns:
            found.setdefault(concern.kind, {}).update(dict.fromkeys(concern.places))
        return {kind: list(places) for kind, places in found.items()}


def scene(result: BaseResult) -> Scene:
    circuit, places = result.circuit, Places(result.circuit)
    tables = _at_their_worst(result) if result.analysis == "series" else result.tables
    shapes = drawing(circuit, tables.get("branches", {}).get("p_from"))
    labels = circuit.buses.comments
    titles = [f"{name} · {labels[k]}" if labels.get(k) else name for k, name in enumerate(places.names)]
    titles = [title if len(title) <= 26 else title[:25] + "…" for title in titles]
    values = _voltages(result, tables["buses"]) + _flows(result, tables.get("branches"))
    return Scene(shapes, places, colourings(circuit, tables), concerns(result, places), titles, values)


def _at_their_worst(series: BaseResult) -> Mapping[str, Columns]:
    """Each bus's voltage furthest from nominal, and each branch's highest loading."""
    buses, loading = series.tables["buses"], series.tables["branches"]["loading_max"]
    vm = np.where(1 - buses["vm_min"] > buses["vm_max"] - 1, buses["vm_min"], buses["vm_max"])
    return {"buses": {"vm": vm}, "branches": {"loading": loading}}


def _figure(value: float, figures: int) -> str:
    return f"{value:.{max(figures - len(str(int(value))), 0)}f}"


def _voltages(result: BaseResult, table: Columns) -> list[str]:
    """A three-phase bus shows which phases it has, and the worst of them in per unit."""
    buses = result.circuit.buses
    vm, wires = shown_voltage(table), table.get("phases")
    levels = buses.kv if in_engineering_units(result) and result.circuit.phases == 1 else np.full(len(vm), np.nan)

    def text(vm: float, kv: float, off: bool) -> str:
        if np.isnan(vm):
            return "off" if off else "?"
        return f"{_figure(vm * kv, 4)} kV" if kv >= 1 else f"{1000 * vm * kv:.1f} V" if kv > 0 else f"{vm:.3f} pu"

    texts = list(map(text, vm.tolist(), levels.tolist(), buses.off.tolist()))
    return list(map(" ".join, zip(wires, texts))) if wires else texts


def _flows(result: BaseResult, branches: Columns | None) -> list[str]:
    """What enters at the sending end, and the loading."""
    live = result.circuit.branches.live
    if not branches or "p_from_mw" not in branches:
        loadings = branches["loading"] if branches else np.full(len(live), np.nan)
        return [f"{each:.0f}%" if each > 0 else "" if on else "open" for each, on in zip(loadings.tolist(), live)]
    engineering = in_engineering_units(result)
    sent = np.fmax(branches["p_from_mw"], branches["p_to_mw"]).clip(min=0)

    def text(mw: float, loading: float, on: bool) -> str:
        if not on or np.isnan(mw):
            return "" if on else "open"
        power = f"{_figure(mw, 3)} MW" if mw >= 1 else f"{_figure(1000 * mw, 3)} kW"
        power = power if engineering else f"{mw / result.circuit.base_mva:.3f} pu"
        return power if np.isnan(loading) else f"{power}, {loading:.0f}%"

    return list(map(text, sent.tolist(), branches["loading"].tolist(), live.tolist()))
