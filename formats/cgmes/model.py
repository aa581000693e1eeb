"""pypowsybl's network as tables, in which every switch stands between two buses of its own."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.assembly import ENORMOUS
from ecsim.formats.cgmes.cim import TRUE, Cim
from ecsim.formats.cgmes.measurements import Discretes
from ecsim.formats.fields import Omissions
from ecsim.models.arrays import Floats, Mask, Texts
from ecsim.netlist.origins import POWSYBL, Origins, origins
from ecsim.netlist.syntax.source import printable

Frame = Any  # a pandas DataFrame, in kV, MW, ohms, siemens, amperes and degrees
# The tables of equipment, with the endings that tell the columns of its terminals apart.
_SIDES = {
    **dict.fromkeys(("lines", "2_windings_transformers", "switches"), ("1", "2")),
    "3_windings_transformers": ("1", "2", "3"),
    **dict.fromkeys(("busbar_sections", "boundary_lines", "loads", "generators", "batteries"), ("",)),
    **dict.fromkeys(("shunt_compensators", "static_var_compensators"), ("",)),
    **dict.fromkeys(("vsc_converter_stations", "lcc_converter_stations"), ("",)),
}
SIDE_NUMBERS = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": "1"}
_NOT_IN_A_NAME = re.compile(r"[^\w-]+")
_LONGEST_NAME = 100
NOTABLE = 1e-3  # per unit: a smaller difference from SV is put down to the rounding of a solver or a file


def plain_name(name: str) -> str:
    """A name as one word of a netlist."""
    return _NOT_IN_A_NAME.sub("_", name).strip("_-")[:_LONGEST_NAME] or "unnamed"


def card_names(letter: str, names: Iterable[str]) -> list[str]:
    """The name itself where it starts with the card's letter, and L_NAME otherwise."""
    return [name if name[0].upper() == letter else f"{letter}_{name}" for name in map(plain_name, names)]


def origins_of(frame: Frame, table: str, side: str = "") -> Origins:
    return origins(len(frame), format=POWSYBL, table=table, identifier=frame.index, side=side, name=frame["name"])


def labels(names: Iterable[str], ids: Iterable[str]) -> Texts:
    """What the name in the netlist does not show: its true spelling, and the id."""
    shown = (
        {"" if plain_name(name) == name else name: 0, "" if key == name else key: 0} for name, key in zip(names, ids)
    )
    return np.array([" ".join(parts).strip() for parts in shown], object)


def column(frame: Frame, key: str) -> Floats:
    """NaN for what is missing, and for the largest float, which files write for no limit."""
    values = frame[key].to_numpy(float) if key in frame else np.full(len(frame), np.nan)
    return np.where(np.abs(values) < ENORMOUS, values, np.nan)


def texts(frame: Frame, key: str) -> Frame:
    """A property, for which there is a column only if some row has it."""
    return frame.get(key, pd.Series("", frame.index, object))


class Model:
    def __init__(self, network: Any, cim: Cim, discretes: Discretes, omissions: Omissions) -> None:
        self.network, self.cim, self.discretes, self.omissions = network, cim, discretes, omissions
        flows = cim.numbers("SvPowerFlow.p", cim.of_class("SvPowerFlow"))
        voltages = cim.numbers("SvVoltage.v", cim.of_class("SvVoltage"))
        self.solved = bool((voltages > 0).any() and (flows.any() or not len(flows)))  # whether SV holds a solution
        self._tables: dict[str, Frame] = {}
        switches = network.get_switches(attributes=["node1"])
        between_nodes = switches.index[switches["node1"] >= 0]
        network.update_switches(id=between_nodes, retained=np.ones(len(between_nodes), bool))

    def table(self, kind: str) -> Frame:
        """With a `name` for every row, and in the order of the names."""
        if kind not in self._tables:
            frame = getattr(self.network, f"get_{kind}")(all_attributes=True)
            frame["name"] = np.array([printable(name or key) for key, name in frame["name"].items()], object)
            self._tables[kind] = frame.sort_index().sort_values("name", kind="stable")
        return self._tables[kind]

    def extension(self, name: str, key: str, ids: Any) -> Floats:
        found = self.network.get_extensions(name)
        return column(found[~found.index.duplicated()].reindex(ids), key)

    @cached_property
    def terminals(self) -> Frame:
        """By the equipment's id and side ("1" if it has only one): the `bus` id, whether it is `closed` there, the
        `kind` of equipment, and the `mrid` of the CGMES terminal."""
        levels = self.table("voltage_levels")
        with_switches = levels.index[levels["topology_kind"] == "NODE_BREAKER"]
        aliases = self.network.get_aliases()
        parts = []
        for kind, sides in _SIDES.items():
            frame = self.table(kind)
            for side in sides:
                known = aliases["alias"][aliases["alias_type"] == f"CGMES.Terminal{side or 1}"]
                part = pd.DataFrame({"side": side or "1", "kind": kind, "bus": frame[f"bus_breaker_bus{side}_id"]})
                part["mrid"] = known.reindex(frame.index).fillna("")
                if kind == "switches":
                    closed = self._closed(frame) & self.cim.flags("ACDCTerminal.connected", part["mrid"], True)
                else:  # among nodes, the library calls disconnected whatever lies behind an open switch
                    closed = frame[f"connected{side}"] | frame[f"voltage_level{side}_id"].isin(with_switches)
                part["closed"] = closed & self._in_service(frame)
                parts.append(part)
        return pd.concat(parts).set_index("side", append=True)

    def ends(self, frame: Frame, side: str = "1") -> Frame:
        return self.terminals.reindex(pd.MultiIndex.from_product([frame.index, [side]]))

    def _from_sv(self, frame: Frame, stated: Mask, reference: str, key: str) -> Mask:
        solved = self.cim.texts(key, self.cim.pointing(reference, frame.index))
        found = np.where(solved == "", stated, np.isin(solved, TRUE))
        self.disagree("equipment", frame["name"][found != stated], "its status")
        return found

    def _closed(self, switches: Frame) -> Mask:
        stated = ~self._from_sv(switches, switches["open"].to_numpy(bool), "SvSwitch.Switch", "SvSwitch.open")
        read = column(self.discretes.states.reindex(switches.index), "value")
        for state, word in ((0, "open"), (1, "closed")):
            changed = switches["name"][(read == state) & (stated != state)]
            self.omissions.note("switch", changed, f"measured as {word}, and so taken, though the model says otherwise")
        return np.where(np.isnan(read), stated, read == 1)

    def _in_service(self, frame: Frame) -> Mask:
        """SV's `inService` is false for all that is dead or open too, so it is only heeded where it is true."""
        solved = self.cim.pointing("SvStatus.ConductingEquipment", frame.index)
        normally = self.cim.flags("Equipment.normallyInService", frame.index, True)
        given = self.cim.texts("Equipment.inService", frame.index) != ""
        stated = np.where(given, self.cim.flags("Equipment.inService", frame.index, True), normally)
        found = stated | self.cim.flags("SvStatus.inService", solved, False)
        self.disagree("equipment", frame["name"][found != stated], "its status")
        return found

    def disagree(self, kind: str, names: Iterable[str], subject: str) -> None:
        self.omissions.note(kind, names, f"SSH and SV disagree on {subject}, and SV's is taken")
