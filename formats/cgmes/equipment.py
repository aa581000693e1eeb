"""All that has one terminal, as one table. Its power is in MW and MVAr, and positive when it is drawn.

| Column | Holds |
|---|---|
| `name`, `letter`, `bus`, `live`, `mrid` | The card, and its terminal |
| `p`, `q` | The set point, at the nominal voltage |
| `solved_p`, `solved_q` | SV's flow |
| `target_kv`, `regulated` | The voltage that it holds, if any, and at which bus |
| `qmin`, `qmax`, `size` | A generator's limits of output, and its greatest active power |
| `g`, `b` | A shunt's siemens |
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.cgmes.cim import Cim
from ecsim.formats.cgmes.model import Frame, Model, column, texts
from ecsim.models.arrays import Floats, Ints, Mask

_NUMBERS = ("p", "q", "solved_p", "solved_q", "target_kv", "regulated", "qmin", "qmax", "size", "g", "b")


def equipment_table(model: Model, bus_rows: Frame, boundary: Ints) -> Frame:
    parts = [*_Reader(model, bus_rows).parts(), *_beyond_boundary(model, boundary), _unmodelled(model, bus_rows)]
    table = pd.concat(parts).reindex(columns=["name", "letter", "bus", "live", "mrid", *_NUMBERS])
    return table.astype({"bus": int, "live": bool} | dict.fromkeys(_NUMBERS, float)).fillna({"mrid": ""})


def _solved_power(cim: Cim, ids: Frame, terminals: Frame) -> dict[str, Floats]:
    """SV may have no flow for a converter, which states one of its own. One that follows the others may state 0."""
    flows, found = cim.pointing("SvPowerFlow.Terminal", terminals), {}
    for key in "pq":
        flow = cim.numbers(f"SvPowerFlow.{key}", flows)
        own = cim.numbers(f"ACDCConverter.{key}", ids)
        found[f"solved_{key}"] = np.where(np.isnan(flow) & (own != 0), own, flow)
    return found


class _Reader:
    def __init__(self, model: Model, bus_rows: Frame) -> None:
        self._model, self._bus_rows = model, bus_rows

    def parts(self) -> Iterator[Frame]:
        table = self._model.table
        for frame in (table("generators"), table("batteries")):
            output = {"p": -column(frame, "target_p"), "q": -column(frame, "target_q"), "size": column(frame, "max_p")}
            yield self._part("G", frame, **output, **self._control(frame, frame.get("voltage_regulator_on", False)))
        yield self._compensators(table("static_var_compensators"))
        frame = table("vsc_converter_stations")
        control = self._control(frame, frame["voltage_regulator_on"])
        yield self._part("G", frame, p=self._converted(frame), q=-column(frame, "target_q"), **control)
        frame = table("lcc_converter_stations")
        p = self._converted(frame)
        yield self._part("D", frame, p=p, q=np.abs(p * np.tan(np.arccos(column(frame, "power_factor")))))
        frame = table("loads")
        yield self._part("D", frame, p=column(frame, "p0"), q=column(frame, "q0"))
        frame = table("shunt_compensators")
        yield self._part("Y", frame, g=np.nan_to_num(column(frame, "g")), b=np.nan_to_num(column(frame, "b")))

    def _part(self, letter: str, frame: Frame, **columns: Any) -> Frame:
        ends = self._model.ends(frame).droplevel(1)
        place = {"bus": self._bus_rows[ends["bus"]].to_numpy(), "live": ends["closed"], "mrid": ends["mrid"]}
        solved = _solved_power(self._model.cim, frame.index, ends["mrid"])
        return pd.DataFrame({"name": frame["name"], "letter": letter, **place, **solved, **columns}, frame.index)

    def _control(self, frame: Frame, on: Any) -> dict[str, Floats]:
        buses = frame.get("regulated_bus_breaker_bus_id", frame["bus_breaker_bus_id"])
        limits = {
            f"q{end}": np.where(
                np.isnan(curve := column(frame, f"{end}_q_at_target_p")), column(frame, f"{end}_q"), curve
            )
            for end in ("min", "max")
        }
        target, regulated = (
            np.where(on, column(frame, "target_v"), np.nan),
            self._bus_rows.reindex(buses).to_numpy(float),
        )
        stated_kv, stated_bus = self._stated_control(frame, lost=np.isnan(target))
        target, regulated = np.fmax(target, stated_kv), np.where(np.isnan(stated_kv), regulated, stated_bus)
        return {"target_kv": target, "regulated": regulated, **limits}

    def _stated_control(self, frame: Frame, lost: Mask) -> tuple[Floats, Floats]:
        """The kV and the bus of each voltage control that is on in the file, though the library has `lost` it."""
        model, cim = self._model, self._model.cim
        controls = cim.texts("RegulatingCondEq.RegulatingControl", frame.index)
        on = cim.flags("RegulatingCondEq.controlEnabled", frame.index, False) & lost
        on &= cim.flags("RegulatingControl.enabled", controls, False)
        on &= cim.texts("RegulatingControl.mode", controls) == "voltage"
        in_kv = np.isin(cim.texts("RegulatingControl.targetValueUnitMultiplier", controls), ("", "k"))
        kv = cim.numbers("RegulatingControl.targetValue", controls)
        buses = model.terminals.drop_duplicates("mrid").set_index("mrid")["bus"].drop("", errors="ignore")
        bus = self._bus_rows.reindex(buses.reindex(cim.texts("RegulatingControl.Terminal", controls))).to_numpy(float)
        usable = on & in_kv & (kv > 0) & ~np.isnan(bus)
        message = "its voltage control has no usable target or terminal, and is left out"
        model.omissions.note("equipment", frame["name"][on & ~usable], message)
        return np.where(usable, kv, np.nan), bus

    def _compensators(self, frame: Frame) -> Frame:
        """A static var compensator's limits are susceptances, taken here at its nominal voltage."""
        kv = self._model.table("voltage_levels")["nominal_v"][frame["voltage_level_id"]].to_numpy()
        holds = frame["regulating"] & (frame["regulation_mode"] == "VOLTAGE")
        control = self._control(frame, holds) | {f"q{end}": column(frame, f"b_{end}") * kv**2 for end in ("min", "max")}
        sloped = self._model.extension("voltagePerReactivePowerControl", "slope", frame.index) > 0
        unsolved = np.isnan(column(frame, "q")) | (not self._model.solved)
        self._model.omissions.note("compensator", frame["name"][holds & sloped & unsolved], "its slope is left out")
        return self._part("G", frame, p=0.0, q=np.where(frame["regulating"], column(frame, "target_q"), 0.0), **control)

    def _converted(self, stations: Frame) -> Floats:
        """What a DC line's converters draw: the set point at the rectifier, less the losses at the inverter."""
        model = self._model
        lines = model.table("hvdc_lines").reindex(stations["hvdc_line_id"])
        both = pd.concat([model.table(f"{kind}_converter_stations") for kind in ("vsc", "lcc")])
        forward = lines["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
        rectifier = lines["converter_station1_id"].where(forward, lines["converter_station2_id"])
        kept = 1 - column(both.reindex(rectifier), "loss_factor") / 100
        sent = column(lines, "target_p") * kept
        arrived = sent - column(lines, "r") * (sent / column(lines, "nominal_v")) ** 2
        delivered = arrived * (1 - column(stations, "loss_factor") / 100)
        running = lines["connected1"].eq(True) & lines["connected2"].eq(True)
        model.omissions.note("DC line", lines["name"][running], "taken as the power that its converters draw")
        return np.where(running, np.where(rectifier == stations.index, column(lines, "target_p"), -delivered), 0.0)


def _beyond_boundary(model: Model, buses: Ints) -> Iterator[Frame]:
    """What stands for the missing half of a tie line."""
    frame, cim = model.table("boundary_lines"), model.cim
    mrids = texts(frame, "CGMES.EquivalentInjectionTerminal")
    shared = pd.DataFrame({"name": frame["name"], "bus": buses, "live": True})
    sources = model.network.get_boundary_lines_generation().reindex(frame.index)
    generating = ~np.isnan(column(sources, "target_p"))
    solved = _solved_power(cim, frame.index, mrids)
    drawn = {"p": column(frame, "p0"), "q": column(frame, "q0")}
    load = shared.assign(letter="D", mrid=mrids.mask(generating, ""), **drawn, **solved)
    load.loc[generating, list(solved)] = np.nan
    yield load[~frame["paired"] & ~(generating & (drawn["p"] == 0) & (drawn["q"] == 0))]
    target = column(sources, "target_v") * np.where(sources["voltage_regulator_on"].eq(True), 1, np.nan)
    output = {"p": -column(sources, "target_p"), "q": -column(sources, "target_q"), "target_kv": target}
    yield shared.assign(letter="G", mrid=mrids, **output, **solved)[~frame["paired"] & generating]


def _unmodelled(model: Model, bus_rows: Frame) -> Frame:
    """The power that a state estimator left on a bus, with no equipment to draw it."""
    buses = model.network.get_bus_breaker_view_buses(attributes=["fictitious_p0", "fictitious_q0"])
    buses = buses.set_axis(["p", "q"], axis=1).fillna(0.0)
    buses = buses[(buses != 0).any(axis=1)]
    return buses.assign(name=buses.index, letter="D", bus=bus_rows[buses.index], live=True)
