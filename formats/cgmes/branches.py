"""Lines, transformers, switches and the lines to a boundary, from pypowsybl's ohms and siemens."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecsim.formats.assembly import Assembly
from ecsim.formats.cgmes.model import Frame, Model, card_names, column, labels, plain_name
from ecsim.models.arrays import Complexes, Floats, Ints, Mask

_SIDE_NAMES = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": "1"}
_PERMANENT = -1  # as a limit's acceptable duration


@dataclass(frozen=True, eq=False)
class _TwoPorts:
    """The library's form of every branch: an ideal `ratio` of volts at the first end, then a pi model."""

    frame: Frame
    names: list[str]
    mrids: tuple[Frame, Frame]  # of the terminals
    ends: Ints
    closed: Mask
    series: Complexes
    shunts: tuple[Complexes, Complexes]
    sides: tuple[str, str]  # by which its limits go
    ratio: Complexes | None = None
    rated_mva: Floats | float = np.nan


def _complex(frame: Frame, real: str, imaginary: str) -> Complexes:
    return column(frame, real) + 1j * column(frame, imaginary)


class Branches:
    """Adds them to the grid. `places` then has the `bus` and `branch` of each terminal by its mRID, and `boundary`
    the bus at the far end of each boundary line."""

    def __init__(self, grid: Assembly, model: Model, bus_rows: Frame) -> None:
        self._grid, self._model, self._bus_rows = grid, model, bus_rows
        limits = model.network.get_loading_limits().reset_index()
        limits = limits[(limits["acceptable_duration"] == _PERMANENT) & (limits["value"] > 0)]
        self._limits = limits.groupby(["type", limits["side"].map(_SIDE_NAMES), "element_id"])[["value"]].min()
        self.places: list[Frame] = []
        self.boundary = self._boundary_buses()
        for ports in (self._lines(), self._boundary_lines(), self._transformers(), *self._windings()):
            self._add(ports)
        self._add_switches()

    def _ends(self, frame: Frame, *sides: str) -> tuple[list[Frame], Ints, Mask]:
        ends = [self._model.ends(frame, side) for side in sides]
        buses = np.column_stack([self._bus_rows[end["bus"]].to_numpy(int) for end in ends])
        return [end["mrid"] for end in ends], buses, np.column_stack([end["closed"].to_numpy(bool) for end in ends])

    def _lines(self) -> _TwoPorts:
        frame = self._model.table("lines")
        (start, end), buses, closed = self._ends(frame, "1", "2")
        series, shunts = _complex(frame, "r", "x"), (_complex(frame, "g1", "b1"), _complex(frame, "g2", "b2"))
        return _TwoPorts(frame, list(frame["name"]), (start, end), buses, closed, series, shunts, ("1", "2"))

    def _boundary_buses(self) -> Ints:
        """The halves of a tie line meet at a bus that is named after the boundary node."""
        frame, cim = self._model.table("boundary_lines"), self._model.cim
        alone = frame["name"].where(frame["pairing_key"] == "", frame["pairing_key"])
        keys = frame["tie_line_id"].where(frame["paired"], frame.index)
        nodes = frame.get("CGMES.TopologicalNode_Boundary", pd.Series("", frame.index))
        _, first, group = np.unique(keys.to_numpy(str), return_index=True, return_inverse=True)
        mrids = nodes.groupby(group).max().to_numpy()
        titles = np.where(mrids == "", alone.iloc[first], cim.names(mrids))
        kv = self._grid.kv[self._ends(frame, "1")[1][first, 0]]
        vm, va = column(frame, "boundary_v_mag")[first] / kv, column(frame, "boundary_v_angle")[first]
        start = {"vm": np.where(vm > 0, vm, np.nan), "va": np.where(vm > 0, va, np.nan)}
        return self._grid.add_buses(list(map(plain_name, titles)), kv, labels(titles, mrids).tolist(), **start)[group]

    def _boundary_lines(self) -> _TwoPorts:
        """CGMES has half the shunt at each end. The library's own formats have it all at the grid's."""
        frame, cim = self._model.table("boundary_lines"), self._model.cim
        (near,), buses, closed = self._ends(frame, "1")
        far = frame.get("CGMES.Terminal_Boundary", pd.Series("", frame.index))
        changing = frame["name"][frame.index.isin(cim.of_class("PowerTransformer"))]
        self._grid.omissions.note("transformer", changing, "ends on the boundary, where pypowsybl takes it for a line")
        shunt = _complex(frame, "g", "b")
        shunts = (shunt / 2, shunt / 2) if cim.classes else (shunt, 0 * shunt)
        ends = np.column_stack([buses, self.boundary])
        closed = np.column_stack([closed, np.ones(len(frame), bool)])
        return _TwoPorts(
            frame, list(frame["name"]), (near, far), ends, closed, _complex(frame, "r", "x"), shunts, ("1", "")
        )

    def _transformers(self) -> _TwoPorts:
        frame = self._model.table("2_windings_transformers")
        (start, end), buses, closed = self._ends(frame, "1", "2")
        return self._winding(frame, "", list(frame["name"]), (start, end), buses, closed, ("1", "2"))

    def _windings(self) -> Iterator[_TwoPorts]:
        frame = self._model.table("3_windings_transformers")
        star = self._grid.add_buses([f"{plain_name(name)}_star" for name in frame["name"]], column(frame, "rated_u0"))
        for side in "123":
            (mrids,), buses, closed = self._ends(frame, side)
            ends, closed = np.column_stack([buses, star]), np.column_stack([closed, np.ones(len(frame), bool)])
            names, nowhere = [f"{name}_{side}" for name in frame["name"]], pd.Series("", frame.index)
            yield self._winding(frame, side, names, (mrids, nowhere), ends, closed, (side, ""))

    @staticmethod
    def _winding(
        frame: Frame,
        leg: str,
        names: list[str],
        mrids: tuple[Frame, Frame],
        ends: Ints,
        closed: Mask,
        sides: tuple[str, str],
    ) -> _TwoPorts:
        r, x, g, b = (column(frame, f"{key}{leg}_at_current_tap") for key in "rxgb")
        ratio = column(frame, f"rho{leg}") * np.exp(1j * np.radians(column(frame, f"alpha{leg}")))
        shunts = g + 1j * b, np.zeros(len(frame), complex)
        return _TwoPorts(
            frame, names, mrids, ends, closed, r + 1j * x, shunts, sides, ratio, column(frame, f"rated_s{leg}")
        )

    def _limit(self, kind: str, side: str, frame: Frame) -> Floats:
        return column(self._limits.reindex(pd.MultiIndex.from_product([[kind], [side], frame.index])), "value")

    def _ratings(self, ports: _TwoPorts, kv: Floats) -> dict[str, Floats]:
        """The permanent limits, or for want of any a transformer's rated power."""
        base = self._grid.base_mva
        amperes = np.column_stack([self._limit("CURRENT", side, ports.frame) for side in ports.sides])
        start, end = (amperes * np.sqrt(3) * kv / (base * 1e3)).T
        mva = np.fmin(*(self._limit("APPARENT_POWER", side, ports.frame) for side in ports.sides))
        mva = np.where(np.isnan(mva) & np.isnan(amperes).all(axis=1) & (ports.rated_mva > 0), ports.rated_mva, mva)
        both = np.where(start == end, start, np.nan)
        start, end = np.where(start == end, np.nan, [start, end])
        return {"s": mva / base, "imax": both, "imax_from": start, "imax_to": end}

    def _add(self, ports: _TwoPorts) -> None:
        """A line between two voltage bases is a T card, whose tap undoes the change of base."""
        kv = self._grid.kv[ports.ends]
        ohms = kv[:, 1] ** 2 / self._grid.base_mva
        ratio = (1 if ports.ratio is None else ports.ratio) * kv[:, 0] / kv[:, 1]
        series, start, end = ports.series / ohms, ports.shunts[0] * ohms, ports.shunts[1] * ohms
        even = np.where(start == end, start, 0)
        parts = {"": 2 * even, "_from": (start - even) * np.abs(ratio) ** 2, "_to": end - even}
        values = {"r": series.real, "x": series.imag} | self._ratings(ports, kv)
        for ending, shunt in parts.items():
            values |= {f"g{ending}": shunt.real, f"b{ending}": shunt.imag}
        values["label"] = labels(ports.frame["name"], ports.frame.index)
        is_line = (ratio == 1) & (ports.ratio is None)
        turns = {"tap": 1 / np.abs(ratio), "shift": -np.angle(ratio, deg=True)}
        for letter, rows, more in (("L", is_line, {}), ("T", ~is_line, turns)):
            names = card_names(letter, np.array(ports.names, object)[rows])
            chosen = {key: cells[rows] for key, cells in (values | more).items()}
            added = self._grid.add_branches(letter, names, ports.ends[rows], chosen, ports.closed[rows])
            self._note_places([mrids[rows] for mrids in ports.mrids], *added)

    def _add_switches(self) -> None:
        """The library makes a switch of each terminal that is disconnected from its node."""
        frame, cim = self._model.table("switches"), self._model.cim
        mrids, buses, closed = self._ends(frame, "1", "2")
        stands_for = frame.get("CGMES.Terminal", pd.Series("", frame.index))
        equipment = cim.names(cim.texts("Terminal.ConductingEquipment", stands_for))
        names = [f"{name}_terminal" if name else own for name, own in zip(equipment, frame["name"])]
        values = {"label": labels(names, stands_for.mask(stands_for == "", frame.index))}
        self._note_places(mrids, *self._grid.add_branches("S", card_names("S", names), buses, values, closed))

    def _note_places(self, mrids: list[Frame], branches: Ints, ends: Ints) -> None:
        self.places += [pd.DataFrame({"bus": ends[:, k], "branch": branches}, list(mrids[k])) for k in (0, 1)]
