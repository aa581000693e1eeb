"""Lines, transformers, switches and the lines to a boundary, from pypowsybl's ohms and siemens."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ecsim.formats.assembly import Assembly
from ecsim.formats.cgmes.model import (
    NOTABLE,
    SIDE_NUMBERS,
    Frame,
    Model,
    card_names,
    column,
    labels,
    origins_of,
    plain_name,
    texts,
)
from ecsim.formats.cgmes.taps import tap_changers
from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Texts
from ecsim.models.nameplate import HOUR

_PERMANENT = -1  # as a limit's acceptable duration


@dataclass(frozen=True, eq=False)
class _Ends:
    """A column for each end of some branches. `sides` are the library's, and "" for an end that is no terminal."""

    sides: tuple[str, str]
    buses: Ints
    closed: Mask
    mrids: Texts


@dataclass(frozen=True, eq=False)
class _TwoPorts:
    """The library's form of every branch: an ideal `ratio` of volts at the first end, then a pi model.
    `stored` is the power into the first end that the file holds."""

    frame: Frame
    ends: _Ends
    series: Complexes
    shunts: tuple[Complexes, Complexes]
    stored: Complexes
    ratio: Complexes | None = None
    leg: str = ""

    def with_even_shunts(self) -> _TwoPorts:
        half = (self.shunts[0] + self.shunts[1]) / 2
        return replace(self, shunts=(half, half))


def _complex(frame: Frame, real: str, imaginary: str) -> Complexes:
    return column(frame, real) + 1j * column(frame, imaginary)


class Branches:
    """Adds them to the grid. `places` then has the `bus` and `branch` of each terminal by its mRID, and `boundary`
    the bus at the far end of each boundary line."""

    def __init__(self, grid: Assembly, model: Model, bus_rows: Frame) -> None:
        self._grid, self._model, self._bus_rows = grid, model, bus_rows
        limits = model.network.get_loading_limits().reset_index()
        limits = limits[(limits["acceptable_duration"] == _PERMANENT) & (limits["value"] > 0)]
        self._limits = limits.groupby(["type", limits["side"].map(SIDE_NUMBERS), "element_id"])[["value"]].min()
        self.places: list[Frame] = []
        self.boundary = self._boundary_buses()
        lines, halves, transformers = self._lines(), self._halves(), list(self._transformers())
        self._judge_sv(lines, transformers[0])
        (halves,) = self._shunts_placed([halves], usually_even=bool(model.cim.classes))
        for ports in (lines, halves, *self._shunts_placed(transformers, usually_even=model.solved)):
            self._add(ports)
        self._add_switches()

    def _ends(self, frame: Frame, side: str = "1", far: Ints | None = None) -> _Ends:
        """Both terminals, or one and the buses `far`."""
        near = self._model.ends(frame, side)
        other = self._model.ends(frame, "2") if far is None else near.assign(closed=True, mrid="")
        buses = [self._bus_rows[near["bus"]], self._bus_rows[other["bus"]] if far is None else far]
        closed, mrids = (np.column_stack([near[key], other[key]]) for key in ("closed", "mrid"))
        return _Ends((side, "2" if far is None else ""), np.column_stack(buses).astype(int), closed.astype(bool), mrids)

    def _lines(self) -> _TwoPorts:
        frame = self._model.table("lines")
        shunts = _complex(frame, "g1", "b1"), _complex(frame, "g2", "b2")
        return _TwoPorts(frame, self._ends(frame), _complex(frame, "r", "x"), shunts, _complex(frame, "p1", "q1"))

    def _boundary_buses(self) -> Ints:
        """The halves of a tie line meet at a bus that is named after the boundary node."""
        frame, cim = self._model.table("boundary_lines"), self._model.cim
        keys = frame["tie_line_id"].where(frame["paired"], frame.index)
        _, first, group = np.unique(keys.to_numpy(str), return_index=True, return_inverse=True)
        mrids = texts(frame, "CGMES.TopologicalNode_Boundary").groupby(group).max().to_numpy()
        unnamed = frame["pairing_key"].mask(frame["pairing_key"] == "", frame["name"] + "_boundary")
        titles = np.where(mrids == "", unnamed.iloc[first], cim.names(mrids))
        kv = self._grid.kv[self._bus_rows[frame["bus_breaker_bus_id"].iloc[first]]]
        solved = cim.pointing("SvVoltage.TopologicalNode", mrids)
        vm, va = cim.numbers("SvVoltage.v", solved) / kv, cim.numbers("SvVoltage.angle", solved)
        start = {"vm": np.where(vm > 0, vm, np.nan), "va": np.where(vm > 0, va, np.nan)}
        return self._grid.add_buses(list(map(plain_name, titles)), kv, labels(titles, mrids).tolist(), **start)[group]

    def _halves(self) -> _TwoPorts:
        frame = self._model.table("boundary_lines")
        changing = frame["name"][frame.index.isin(self._model.cim.of_class("PowerTransformer"))]
        self._grid.omissions.note("transformer", changing, "ends on the boundary, where pypowsybl takes it for a line")
        ends, shunt = self._ends(frame, far=self.boundary), _complex(frame, "g", "b")
        ends.mrids[:, 1] = texts(frame, "CGMES.Terminal_Boundary")
        return _TwoPorts(frame, ends, _complex(frame, "r", "x"), (shunt, 0 * shunt), _complex(frame, "p", "q"))

    def _transformers(self) -> Iterator[_TwoPorts]:
        """Those with two windings, and then each winding of those with three, which meet at a star point."""
        two, three = (self._model.table(f"{count}_windings_transformers") for count in "23")
        star = self._grid.add_buses([f"{plain_name(name)}_star" for name in three["name"]], column(three, "rated_u0"))
        first_angle = self._inner_angle(three, "1")
        for leg in ("", "1", "2", "3"):
            frame, ends = (three, self._ends(three, leg, star)) if leg else (two, self._ends(two))
            r, x, g, b = (column(frame, f"{key}{leg}_at_current_tap") for key in "rxgb")
            ratio = column(frame, f"rho{leg}") * np.exp(1j * np.radians(column(frame, f"alpha{leg}")))
            far = first_angle if leg else self._grid.bus_column("va")[ends.buses[:, 1]]
            ratio = ratio * self._vector_group(frame, leg, far - self._inner_angle(frame, leg))
            stored = _complex(frame, f"p{leg or 1}", f"q{leg or 1}")
            yield _TwoPorts(frame, ends, r + 1j * x, (g + 1j * b, 0j * b), stored, ratio, leg)

    def _inner_angle(self, frame: Frame, leg: str) -> Floats:
        """The stored angle behind the ideal ratio of each of these windings."""
        buses = self._bus_rows[self._model.ends(frame, leg or "1")["bus"]].to_numpy(int)
        return self._grid.bus_column("va")[buses] + column(frame, f"alpha{leg}")

    def _vector_group(self, frame: Frame, leg: str, lead: Floats) -> Complexes:
        """The factor on the ratio for `phaseAngleClock`. Most programs leave that out of a power flow, so it is taken
        where SV's angles show it: where the far side, or the first winding, is that much in the `lead`."""
        cim = self._model.cim
        ends = (self._model.ends(frame, side)["mrid"] for side in (leg or "1", "1" if leg else "2"))
        own, far = (
            cim.numbers("PowerTransformerEnd.phaseAngleClock", cim.pointing("TransformerEnd.Terminal", mrids))
            for mrids in ends
        )
        turn = np.exp(1j * np.radians(HOUR * ((np.nan_to_num(own) - np.nan_to_num(far)) % 12)))
        seen = np.exp(1j * np.radians(lead)) if self._model.solved else np.full(len(frame), np.nan)
        message = "no solution shows whether its phaseAngleClock counts, so the angles beyond it are without that shift"
        self._grid.omissions.note("transformer", frame["name"][np.isnan(seen) & (turn != 1)], message)
        return np.where(np.abs(seen - turn) < np.abs(seen - 1), turn, 1)

    def _judge_sv(self, *kinds: _TwoPorts) -> None:
        """A model that was never solved may still be exported with an SV profile, of start values and zeros."""
        misfit = np.concatenate([self._misfit(ports) for ports in kinds])
        if (misfit > NOTABLE).sum() > (misfit <= NOTABLE).sum():
            message = "most of its flows do not fit its voltages, so it is no solution and SSH's set points are taken"
            self._grid.omissions.note("profile", ["SV"], message)
            self._model.solved = False

    def _shunts_placed(self, kinds: list[_TwoPorts], usually_even: bool) -> list[_TwoPorts]:
        """The library has the whole shunt of a transformer or a boundary line at the first end. CIM has half of a
        line's at each end, and the programs behind ENTSO-E's models do the same with a transformer's. Where SV has
        flows, they tell which was meant."""
        even = [ports.with_even_shunts() for ports in kinds]
        uneven_fits = np.nansum(self._misfit(kinds[0])) < np.nansum(self._misfit(even[0]))
        return even if usually_even and not uneven_fits else kinds

    def _misfit(self, ports: _TwoPorts) -> Floats:
        """How far SV's flow is from what its voltages drive, as the error of voltage in per unit that would do it."""
        grid, ratio = self._grid, 1 if ports.ratio is None else ports.ratio
        volts = grid.kv * grid.bus_column("vm") * np.exp(1j * np.radians(grid.bus_column("va")))
        start, end = volts[ports.ends.buses].T
        current = np.conj(ports.stored / (start * ratio)) - ports.shunts[0] * start * ratio
        misfit = np.abs(start * ratio - end - current * ports.series) / np.abs(end)
        return np.where(ports.ends.closed.all(axis=1) & self._model.solved, misfit, np.nan)

    def _limit(self, kind: str, side: str, frame: Frame) -> Floats:
        return column(self._limits.reindex(pd.MultiIndex.from_product([[kind], [side], frame.index])), "value")

    def _ratings(self, ports: _TwoPorts, kv: Floats) -> dict[str, Floats]:
        """The permanent limits, or for want of any a transformer's rated power, or a limit of active power."""
        base, rated = self._grid.base_mva, column(ports.frame, f"rated_s{ports.leg}")
        amperes = np.column_stack([self._limit("CURRENT", side, ports.frame) for side in ports.ends.sides])
        start, end = (amperes * np.sqrt(3) * kv / (base * 1e3)).T
        mva = np.fmin(*(self._limit("APPARENT_POWER", side, ports.frame) for side in ports.ends.sides))
        mw = np.fmin(*(self._limit("ACTIVE_POWER", side, ports.frame) for side in ports.ends.sides))
        mva = np.where(np.isnan(mva) & np.isnan(amperes).all(axis=1), np.where(rated > 0, rated, mw), mva)
        both = np.where(start == end, start, np.nan)
        start, end = np.where(start == end, np.nan, [start, end])
        return {"s": mva / base, "imax": both, "imax_from": start, "imax_to": end}

    def _add(self, ports: _TwoPorts) -> None:
        """A line between two voltage bases is a T card, whose tap undoes the change of base."""
        ends, names = ports.ends, ports.frame["name"] + (ports.leg and f"_{ports.leg}")
        message = "SV's flow does not fit its voltages and this equipment, so a power flow will differ from SV"
        self._grid.omissions.note("branch", names[self._misfit(ports) > NOTABLE], message)
        kv = self._grid.kv[ends.buses]
        ohms = kv[:, 1] ** 2 / self._grid.base_mva
        ratio = (1 if ports.ratio is None else ports.ratio) * kv[:, 0] / kv[:, 1]
        series, start, end = ports.series / ohms, ports.shunts[0] * ohms, ports.shunts[1] * ohms
        even = np.where(start == end, start, 0)
        shunts = {"": 2 * even, "_from": (start - even) * np.abs(ratio) ** 2, "_to": end - even}
        values = {"r": series.real, "x": series.imag} | self._ratings(ports, kv)
        for ending, shunt in shunts.items():
            values |= {f"g{ending}": shunt.real, f"b{ending}": shunt.imag}
        values["label"] = labels(ports.frame["name"], ports.frame.index)
        values["origin"] = origins_of(ports.frame, "branch", str(ports.leg))
        is_line = (ratio == 1) & (ports.ratio is None)
        turns = {"tap": 1 / np.abs(ratio), "shift": -np.angle(ratio, deg=True)}
        if ports.ratio is not None:
            turns |= tap_changers(self._model, ports.frame, ports.leg)
        for letter, rows, more in (("L", is_line, {}), ("T", ~is_line, turns)):
            chosen = {key: cells[rows] for key, cells in (values | more).items()}
            cards = card_names(letter, names[rows])
            added = self._grid.add_branches(letter, cards, ends.buses[rows], chosen, ends.closed[rows])
            self._note_places(ends.mrids[rows], *added)

    def _add_switches(self) -> None:
        """The library makes a switch of each terminal that is disconnected from its node."""
        frame, cim = self._model.table("switches"), self._model.cim
        ends, stands_for = self._ends(frame), texts(frame, "CGMES.Terminal")
        equipment = cim.names(cim.texts("Terminal.ConductingEquipment", stands_for))
        names = [f"{name}_terminal" if name else own for name, own in zip(equipment, frame["name"])]
        values = {"label": labels(names, stands_for.mask(stands_for == "", frame.index))}
        values["origin"] = origins_of(frame, "switch")
        values["state.tag"] = self._model.discretes.states["tag"].reindex(frame.index).fillna("").to_numpy(object)
        added = self._grid.add_branches("S", card_names("S", names), ends.buses, values, ends.closed)
        self._note_places(ends.mrids, *added)

    def _note_places(self, mrids: Texts, branches: Ints, buses: Ints) -> None:
        self.places.append(pd.DataFrame({"bus": buses.ravel(), "branch": branches.repeat(2)}, mrids.ravel()))
