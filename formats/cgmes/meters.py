"""`Analog` measurements as meters, which pypowsybl does not read. Each is a card, with its mRID as the tag."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecsim.formats.assembly import Assembly
from ecsim.formats.cgmes.cim import Cim
from ecsim.formats.cgmes.measurements import latest_values, terminals_of
from ecsim.formats.cgmes.model import Frame, Model, card_names, plain_name
from ecsim.models.arrays import Floats, Ints, Texts
from ecsim.netlist.options import Options
from ecsim.netlist.readings import QUANTITIES
from ecsim.netlist.syntax.units import unit_factors
from ecsim.netlist.table import INJECTION, Spread

# By `measurementType`: the reading, CIM's symbol for its unit, and the unit that CGMES uses where none is given.
_TYPES = {
    **dict.fromkeys(("threephaseactivepower", "activepower"), ("p", "W", "MW")),
    **dict.fromkeys(("threephasereactivepower", "reactivepower"), ("q", "VAr", "MVAr")),
    **dict.fromkeys(("threephasecurrent", "linecurrent", "current"), ("im", "A", "A")),
    **dict.fromkeys(("linetolinevoltage", "voltage"), ("vm", "V", "kV")),
    "phasevoltage": ("vm", "V", "kVln"),
    "angle": ("va", "deg", "deg"),
}
_HARMLESS_TYPES = ("frequency", "temperature", "pressure")
_MULTIPLIERS = {"none": 1.0, "micro": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_IN_CIM_UNITS = {"MW": 1e6, "MVAr": 1e6, "A": 1.0, "kV": 1e3, "kVln": 1e3, "deg": 1.0}
_FLOWS = ("p", "q", "im")


def read_analogs(model: Model) -> Frame:
    """Those that can be used: `name`, `key`, `unit`, the `terminal`'s mRID, and `value` and `range` in that unit.
    `scale` turns the measurement's raw value into that."""
    cim, note = model.cim, model.omissions.note
    ids = cim.of_class("Analog")
    kinds = [kind.lower() for kind in cim.texts("Measurement.measurementType", ids)]
    analogs = pd.DataFrame([_TYPES.get(kind, ("", "", "")) for kind in kinds], ids, ["key", "symbol", "unit"])
    analogs["name"], analogs["terminal"] = cim.names(ids), _terminals(cim, ids)
    phases = cim.texts("Measurement.phases", ids, "ABC")
    one_phase = ~np.isin(phases, ("ABC", "ABCN"))
    analogs.loc[(analogs["key"] == "vm") & np.isin(phases, ("A", "B", "C", "AN", "BN", "CN")), "unit"] = "kVln"
    analogs["scale"] = _scales(cim, analogs)
    partial = one_phase & np.isin(analogs["key"], ("p", "q", "va")) | (phases == "N")
    usable = (analogs["key"] != "") & analogs["scale"].notna() & ~partial
    lost = analogs["name"][~usable & ~np.isin(kinds, _HARMLESS_TYPES)]
    note("Analog", lost, "its type, unit or phase is not that of a meter, so it is left out")
    return _with_values(model, analogs[usable])


def _terminals(cim: Cim, ids: list[str]) -> Texts:
    """A measurement may name only its equipment, which serves if that has a single terminal."""
    owners = pd.Series(cim.columns.get("Terminal.ConductingEquipment", {}), dtype=object).drop_duplicates(keep=False)
    only = pd.Series(owners.index, owners.to_numpy()).reindex(cim.texts("Measurement.PowerSystemResource", ids))
    stated = terminals_of(cim, ids)
    return np.where(stated == "", only.fillna("").to_numpy(), stated)


def _scales(cim: Cim, analogs: Frame) -> Floats:
    """NaN where the unit does not fit the type. `positiveFlowIn` is the netlist's own sign."""
    symbols = cim.texts("Measurement.unitSymbol", analogs.index, "none")
    multiplier = pd.Series(cim.texts("Measurement.unitMultiplier", analogs.index, "none")).map(_MULTIPLIERS).to_numpy()
    size = np.where(symbols == analogs["symbol"], multiplier / analogs["unit"].map(_IN_CIM_UNITS), np.nan)
    size = np.where((symbols == "rad") & (analogs["key"] == "va"), np.degrees(multiplier), size)
    size = np.where((symbols == "none") & (multiplier == 1), 1.0, size)
    turned = ~cim.flags("Analog.positiveFlowIn", analogs.index, True) & analogs["key"].isin(("p", "q"))
    return np.where(turned, -size, size).astype(float)


def _with_values(model: Model, analogs: Frame) -> Frame:
    """`sensorAccuracy` is a limit of error, as a percentage of the meter's `range`."""
    cim, note = model.cim, model.omissions.note
    values = latest_values(cim, model.omissions, "Analog").reindex(analogs.index)
    value = values["value"].astype(float) * analogs["scale"]
    value = value.mask(analogs["key"] == "im", value.abs())  # CIM lets a current carry the sign of its power
    impossible = (analogs["key"] == "vm") & (value <= 0)
    note("Analog", analogs["name"][impossible], "reads no voltage, so its value is left out")
    span = analogs["scale"].abs() * np.abs(cim.numbers("Analog.maxValue", analogs.index))
    return analogs.assign(value=value.mask(impossible), accuracy=values["accuracy"], range=span.where(span > 0))


def _deviations(grid: Assembly, model: Model, analogs: Frame) -> Frame:
    """A meter that states no range is given that of the largest reading of its kind at its voltage."""
    alike = [analogs["unit"].replace("MVAr", "MW"), grid.kv[analogs["bus"].to_numpy(int)]]
    largest = analogs["value"].abs().groupby(alike).transform("max").mask(analogs["key"] == "va", 180.0)
    unranged = (analogs["accuracy"] > 0) & analogs["range"].isna() & analogs["key"].isin(_FLOWS)
    message = "has an accuracy but no maxValue, so its range is taken to be the largest such reading at its voltage"
    model.omissions.note("Analog", analogs["name"][unranged], message)
    sd = analogs["range"].fillna(largest) * analogs["accuracy"] / 100 / Options().sigmas
    return sd.where(sd > 0)


def with_own_buses(grid: Assembly, equipment: Frame, analogs: Frame) -> tuple[Frame, Frame]:
    """A meter with no branch reads all that its bus draws, and no shunt. So metered equipment that is a shunt or has
    company moves behind a switch. Returns it, and the `bus` and `branch` of each of its terminals."""
    buses, branches = equipment["bus"].to_numpy(), np.full(len(equipment), INJECTION)
    is_shunt, moved = (equipment["letter"] == "Y").to_numpy(), buses.copy()
    crowd = np.bincount(buses[~is_shunt], minlength=len(grid.bus_names))
    metered = equipment["mrid"].isin(analogs["terminal"][analogs["key"].isin(_FLOWS)]) & (equipment["mrid"] != "")
    rows = metered.to_numpy() & (is_shunt | (crowd[buses] > 1) | ~equipment["live"].to_numpy())
    names = [f"{plain_name(name)}_bay" for name in equipment["name"][rows]]
    moved[rows], branches[rows] = grid.behind_switches(names, buses[rows])
    return equipment.assign(bus=moved), pd.DataFrame({"bus": buses, "branch": branches}, list(equipment["mrid"]))


def add_meters(grid: Assembly, model: Model, analogs: Frame, places: Frame) -> Ints:
    """Returns the buses at which a voltage is read."""
    analogs = _placed(model, analogs, places[(places.index != "") & ~places.index.duplicated()])
    for key, part in analogs.assign(sd=_deviations(grid, model, analogs) if len(analogs) else []).groupby("key"):
        buses, units = part["bus"].to_numpy(int), part["unit"].to_numpy(object)
        factors = unit_factors(units, QUANTITIES[key].dimension, grid.base_mva, grid.kv[buses])
        values = {
            key: part["value"].to_numpy() / factors,
            f"{key}.unit": units,
            f"{key}.tag": part.index.to_numpy(object),
        }
        values[f"{key}.scale"] = part["scale"].to_numpy()
        spreads = {key: Spread.blank(len(part), sd=part["sd"].to_numpy() / factors)}
        branches = part["branch"].to_numpy(int) if key in _FLOWS else None
        letter, live = "P" if key == "va" else "R", np.ones(len(part), bool)
        grid.add(letter, card_names(letter, part["name"]), buses, values, live, spreads=spreads, branch=branches)
    return analogs["bus"][(analogs["key"] == "vm") & analogs["value"].notna()].to_numpy(int)


def _placed(model: Model, analogs: Frame, places: Frame) -> Frame:
    """A voltage may be read at a terminal that has no card, such as a busbar's: another at its node tells the bus."""
    analogs = analogs.join(places, on="terminal")
    for kind in ("ConnectivityNode", "TopologicalNode"):
        known = places[model.cim.flags("ACDCTerminal.connected", places.index, True)]
        by_node = known["bus"].groupby(model.cim.texts(f"Terminal.{kind}", known.index)).min().drop("", errors="ignore")
        beside = by_node.reindex(model.cim.texts(f"Terminal.{kind}", analogs["terminal"])).to_numpy(float)
        analogs["bus"] = np.where(analogs["bus"].isna() & ~analogs["key"].isin(_FLOWS), beside, analogs["bus"])
    lost = analogs["bus"].isna()
    model.omissions.note("Analog", analogs["name"][lost], "is not at a terminal of the grid, so it is left out")
    return analogs[~lost]
