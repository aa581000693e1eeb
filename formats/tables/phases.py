"""The `phase` column of a table of readings."""

from __future__ import annotations

import re
from collections import defaultdict
from functools import cached_property

from ecsim.formats.tables.places import BadCell
from ecsim.formats.tables.tag_map import CONTROLS
from ecsim.models.phases.devices import SUMMED
from ecsim.models.phases.wires import EARTH, PHASES, WIRES
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.phases.lowering import lowered
from ecsim.netlist.readings import VOLTAGE_KEYS

_NUMBERED = str.maketrans("1234", WIRES)


class Phases:
    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit

    @cached_property
    def _wires(self) -> dict[int, str]:
        """Of each bus."""
        found: dict[int, str] = defaultdict(str)
        if phasing := lowered(self.circuit).phasing:
            for bus, wire in zip(phasing.bus[phasing.outer].tolist(), phasing.wire.tolist()):
                found[bus] += wire
        return found

    def find(self, text: str, key: str, bus: int, branch: int) -> str:
        """A wire, a pair of wires, or nothing for a total."""
        leg = re.sub(r"l(?=[123])|[-\s]|\.0$", "", text.lower()).translate(_NUMBERED)
        whole = leg in ("", "total")
        if self.circuit.phases == 1 and not whole:
            raise BadCell("phase", "this grid is balanced, and has no phases", "give the total of the three")
        if self.circuit.phases == 1 or (key in CONTROLS and whole):
            return ""
        if key in CONTROLS:
            raise BadCell("phase", f"a {key} is that of a whole card", "give each phase a card, and name that one")
        wires, name = self._wires[bus], self.circuit.buses.names[bus]
        if not leg and len(wires) == 1:
            return wires
        if whole or leg == PHASES:
            if key not in SUMMED:
                raise BadCell("phase", f"{key} needs a phase", "only p, q and vm can be read of all phases at once")
            return ""
        if not (len(leg) == len(set(leg)) <= 2 and leg[0] in WIRES and leg[-1] in WIRES + EARTH):
            raise BadCell("phase", f"'{text[:40]}' is not a phase", "write a, b, c or n, a pair such as ab, or total")
        if lacking := set(leg) - {*wires, EARTH}:
            hint = f"bus {name} has {', '.join(wires)}" + "; one phase alone is read to ground" * ("n" in lacking)
            raise BadCell("phase", f"bus {name} does not have wire {min(lacking)}", hint)
        paired = key in (*VOLTAGE_KEYS, "p", "q") or (key == "im" and leg[-1] == "n")
        if len(leg) == 2 and branch >= 0 and not paired:
            raise BadCell("phase", f"a flow's {key} is read on one phase", "only p and q are read across a pair")
        return leg
