"""The buses: a topological node of a bus-branch model, or a connectivity node of a node-breaker one."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ecsim.formats.assembly import Assembly
from ecsim.formats.cgmes.model import Frame, Model, column, labels, plain_name
from ecsim.models.arrays import Floats

_WGS84 = ("4326", "CRS84")  # how the URN of a coordinate system in degrees ends


def add_buses(grid: Assembly, model: Model) -> Frame:
    """Returns each bus's row in the circuit, by its id. A stored voltage becomes the start of a power flow."""
    buses = model.network.get_bus_breaker_view_buses(all_attributes=True)
    levels = model.table("voltage_levels")[["substation_id", "nominal_v", "low_voltage_limit", "high_voltage_limit"]]
    buses = buses.join(levels, on="voltage_level_id").join(_names(model, buses))
    buses["station"] = model.table("substations")["name"].reindex(buses["substation_id"]).fillna("").to_numpy()
    buses = buses.sort_values(
        ["station", "nominal_v", "rank", "title", "key"], ascending=[True, False, True, True, True]
    )

    stored = buses[["v_mag", "v_angle"]].where(buses["v_mag"] > 0)
    joined = buses["bus_id"].mask(buses["bus_id"] == "", buses.index)
    stored = stored.fillna(stored.groupby(joined).transform("first"))
    kv = column(buses, "nominal_v")
    low, high = (column(buses, f"{end}_voltage_limit") / kv for end in ("low", "high"))
    columns = {"vm": column(stored, "v_mag") / kv, "va": column(stored, "v_angle")}
    columns |= {"vmin": np.where(low > 0, low, np.nan), "vmax": np.where(high > np.nan_to_num(low), high, np.nan)}
    names, notes = list(map(plain_name, buses["title"])), labels(buses["title"], buses["key"])
    rows = grid.add_buses(names, kv, notes.tolist(), **columns, **_coordinates(model, buses["substation_id"]))
    return pd.Series(rows, buses.index)


def _names(model: Model, buses: Frame) -> Frame:
    """Each bus's `title` and `key`. Of the connectivity nodes that make up a topological node, one takes its name and
    mRID, a busbar if there is one, so that a bus is called the same however the model was exported."""
    cim, ends = model.cim, model.terminals.reset_index()
    ends = ends.assign(rank=np.where(ends["kind"] == "busbar_sections", 0, 1)).sort_values("rank", kind="stable")
    ends["key"] = cim.texts("Terminal.ConnectivityNode", ends["mrid"])
    stated = cim.texts("Terminal.TopologicalNode", ends["mrid"])
    ends["topological"] = np.where(stated == "", cim.texts("ConnectivityNode.TopologicalNode", ends["key"]), stated)
    ends = ends[ends["bus"].isin(buses.index)].drop_duplicates("bus").set_index("bus")
    cut_off = ~cim.flags("ACDCTerminal.connected", ends["mrid"], True) & (ends["kind"] != "switches")
    first = (ends["topological"] != "") & ~cut_off & ~ends["topological"].mask(cut_off).duplicated()
    ends["key"] = ends["key"].mask(first, ends["topological"])
    ends["rank"] = np.where(first, 0, 1 + cut_off)
    ends["title"] = cim.names(ends["key"])
    busbars = (ends["key"] == "") & (ends["kind"] == "busbar_sections")
    ends.loc[busbars, "key"] = ends["id"][busbars]
    ends.loc[busbars, "title"] = model.table("busbar_sections")["name"][ends["id"][busbars]].to_numpy()

    levels = model.table("voltage_levels")["topology_kind"].reindex(buses["voltage_level_id"]).to_numpy()
    own = pd.DataFrame({"title": buses["name"].mask(buses["name"] == "", buses.index), "key": buses.index, "rank": 0})
    found = ends[ends["key"] != ""].reindex(buses.index[levels == "NODE_BREAKER"]).dropna(subset="key")
    own.loc[found.index] = found[own.columns]
    return own


def _coordinates(model: Model, stations: Frame) -> dict[str, Floats]:
    """Those of each bus's substation, from the GL profile or from XIIDM's extension."""
    cim = model.cim
    places = cim.pointing("Location.PowerSystemResources", stations)
    points = cim.pointing("PositionPoint.Location", places)
    x, y = (cim.numbers(f"PositionPoint.{axis}Position", points) for axis in "xy")
    systems = cim.texts("CoordinateSystem.crsUrn", cim.texts("Location.CoordinateSystem", places), _WGS84[0])
    if not cim.classes:
        x, y = (model.extension("substationPosition", key, stations) for key in ("longitude", "latitude"))
    known = np.isfinite(x + y)
    degrees = np.array([urn.endswith(_WGS84) for urn in systems], bool) & (np.abs(x) <= 180) & (np.abs(y) <= 90)
    chosen = {"lon": (x, degrees), "lat": (y, degrees), "x": (x, ~degrees), "y": (y, ~degrees)}
    return {key: np.where(known & rows, values, np.nan) for key, (values, rows) in chosen.items()}
