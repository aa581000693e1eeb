"""PSS/E RAW files, revisions 32 to 35, through powerio."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.formats.matpower.cards import from_case
from ecsim.formats.matpower.case import Case
from ecsim.models.errors import Diagnostic, InputError, Position, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import Draft, named_by_bus, rounded
from ecsim.netlist.extras import require
from ecsim.netlist.syntax.source import Source, read_source

_SECTIONS = (
    *("SYSTEM-WIDE", "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "SYSTEM SWITCHING DEVICE", "TRANSFORMER"),
    *("AREA", "TWO-TERMINAL DC", "VOLTAGE SOURCE CONVERTER", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS CONTROL DEVICE", "SWITCHED SHUNT"),
    *("GNE DEVICE", "INDUCTION MACHINE", "SUBSTATION"),
)
_TERMINATOR = re.compile(r"\s*0\s*(?:/(.*))?")
_BUS_TYPES = {"PQ": 1, "PV": 2, "REF": 3, "ISOLATED": 4}
_READ = ("buses", "loads", "shunts", "branches", "generators", "transformers_3w", "switches", "areas", "generated_uids")


def _labelled(source: Source) -> tuple[str, dict[str, int]]:
    """The text as powerio needs it, and the number of lines in each section.

    The format tells sections by position, but powerio goes by the comments on their closing lines and silently
    reads nothing without them. It also accepts a file that is cut short, and refuses the minus sign that marks a
    branch's metered end.
    """
    lines = source.text.lstrip("\n").split("\n")
    skipped = len(source.lines) - len(lines)
    records = [k for k, line in enumerate(lines) if not line.lstrip().startswith("@!")]
    header = re.split(r"\s*,\s*|\s+", lines[records[0]].partition("/")[0].strip()) if records else []
    revision = header[2] if len(header) > 2 else "33"
    body = [k for k in records[3:] if lines[k].strip()]
    sections = [name for name in _SECTIONS if revision >= "34" or name not in ("SYSTEM SWITCHING DEVICE", "SUBSTATION")]
    at = int(not body or bool(re.match(r"\s*[1-9]", lines[body[0]])))
    counts: dict[str, int] = defaultdict(int)
    for k in body:
        if lines[k].strip().upper() == "Q" or at >= len(sections) - 1:
            return "\n".join(lines), counts
        if closing := _TERMINATOR.fullmatch(lines[k]):
            begun = (closing[1] or "").upper().partition("BEGIN ")[2]
            following = next(
                (n for n in range(at + 1, len(sections)) if begun.startswith(sections[n] + " DATA")), at + 1
            )
            lines[k], at = f"0 / END OF {sections[at]} DATA, BEGIN {sections[following]} DATA", following
        else:
            counts[sections[at]] += 1
            if sections[at] in ("BRANCH", "SYSTEM SWITCHING DEVICE"):
                lines[k] = re.sub(r"^(\s*\d+[\s,]+)-", r"\1", lines[k])
    if at <= sections.index("TRANSFORMER"):
        at_end = source.position(skipped + (body[-1] + 1 if body else 1))
        raise InputError.of(f"the file ends inside its {sections[at].lower()} data", at_end, "is it cut short?")
    return "\n".join(lines), counts


def from_raw(path: Path) -> Circuit:
    powerio = require("powerio", "formats", "reading PSS/E RAW")
    at = Position(str(path))
    text, counts = _labelled(source := read_source(path))
    try:
        module = powerio.parse(text.encode(), format="psse")
        data = json.loads(powerio.serialize(module).text)["value"]["data"]
    except (powerio.PowerIOError, ValueError) as error:
        raise InputError.of(str(error).split(": ", 1)[-1], at) from None
    found = {"BUS": "buses", "LOAD": "loads", "GENERATOR": "generators"}
    for section, key in found.items():
        if len(data.get(key, ())) != counts[section] or not data.get("buses"):
            raise InputError.of(f"only {len(data.get(key, ()))} of {counts[section]} {key} could be read", at)
    grid = _Grid(data)
    notes = [entry.message.partition(":")[0] for entry in module.diagnostics if entry.severity != "note"]
    notes += [f"{name_some(names)}: {what}" for what, names in grid.omissions.items()]
    notes += [
        f"{len(rows)} {key} record(s) are not modelled"
        for key, rows in data.items()
        if isinstance(rows, list) and rows and key not in _READ
    ]
    tables = {"baseMVA": np.array([[data["base_mva"]]], float), "bus": np.array(grid.bus, float)}
    tables |= {"gen": np.array(grid.gen, float).reshape(-1, 8), "branch": np.array(grid.branch, float).reshape(-1, 12)}
    warnings = source.warnings + tuple(Diagnostic(note, at, severity="warning") for note in notes)
    case = Case(path.stem, tables, lambda table, row: at, grid.names, warnings)
    circuit = from_case(case, tables["branch"][:, 11])
    draft, row_of = Draft(circuit), {row[0]: k for k, row in enumerate(grid.bus)}
    for letter, keys, entries in (("Y", "gb", grid.shunts), ("D", "pq", grid.loads)):
        buses, values = (
            np.array([row_of[entry[0]] for entry in entries], int),
            np.array([e[1] for e in entries], complex),
        )
        columns = dict(zip(keys, (rounded(values.real), rounded(values.imag))))
        off = np.array([not entry[2] for entry in entries], bool)
        draft.add(letter, named_by_bus(letter, circuit.buses.names, buses), buses, columns, flags={"off": off})
    return draft.circuit()


class _Grid:
    """powerio's records as MATPOWER's rows, with loads and shunts as (bus, per-unit value, in service)."""

    def __init__(self, data: dict[str, Any]) -> None:
        self.omissions: dict[str, list[str]] = defaultdict(list)
        self.branch: list[list[float]] = []
        self.loads: list[tuple[int, complex, bool]] = []
        mva = data["base_mva"]
        self.names = [bus.get("name") or "" for bus in data["buses"]]
        self.bus = [
            [bus["id"], _BUS_TYPES.get(bus["kind"].upper(), 0), 0, 0, 0, 0, 1, bus["vm"], bus["va"], bus["base_kv"]]
            for bus in data["buses"]
        ]
        self._star = max(row[0] for row in self.bus)
        self.shunts = [(s["bus"], complex(s["g"], s["b"]) / mva, s["in_service"]) for s in data.get("shunts", ())]
        for shunt in data.get("shunts", ()):
            if (shunt.get("control") or {}).get("mode", "locked") != "locked":
                self.omissions["a switched shunt is held at its present value"].append(f"bus {shunt['bus']}")
        self.gen = []
        for gen in data.get("generators", ()):
            self.gen.append(
                [gen["bus"], *(gen[key] for key in ("pg", "qg", "qmax", "qmin", "vg", "mbase", "in_service"))]
            )
            if gen.get("regulated_bus") not in (None, gen["bus"]) and gen["in_service"]:
                self.omissions["a generator holds its own bus's voltage, not a remote one's"].append(
                    f"bus {gen['bus']}"
                )
        for load in data.get("loads", ()):
            self._add_load(load, mva)
        for branch in data.get("branches", ()):
            self._add_branch(branch)
        for switch in data.get("switches", ()):
            self.branch.append([switch["from"], switch["to"], 0, 0, 0, 0, 0, 0, 0, 0, switch["closed"], 0])
        for transformer in data.get("transformers_3w", ()):
            self._add_three_winding(transformer.get("value", transformer))

    def _add_load(self, load: dict[str, Any], mva: float) -> None:
        power, parts = complex(load["p"], load["q"]), load.get("voltage_model") or {}
        if impedance := complex(parts.get("p_constant_impedance", 0), parts.get("q_constant_impedance", 0)):
            self.shunts.append((load["bus"], impedance.conjugate() / mva, load["in_service"]))
        if parts.get("p_constant_current") or parts.get("q_constant_current"):
            self.omissions["a constant-current load is taken as constant power"].append(f"bus {load['bus']}")
        if any("dgen" in key.lower() for key in load.get("extras", ())):
            self.omissions["a load's distributed generation is left out"].append(f"bus {load['bus']}")
        self.loads.append((load["bus"], (power - impedance) / mva, load["in_service"]))

    def _add_branch(self, branch: dict[str, Any]) -> None:
        """What the two ends' shunts have in common stays in the pi model, and the rest goes on their buses."""
        start, end, on = branch["from"], branch["to"], branch["in_service"]
        ends = branch.get("charging") or {"g_fr": 0, "g_to": 0, "b_fr": branch["b"] / 2, "b_to": branch["b"] / 2}
        near, far = complex(ends["g_fr"], ends["b_fr"]), complex(ends["g_to"], ends["b_to"])
        common = min(near, far, key=abs)
        rest = (start, (near - common) / (branch["tap"] or 1) ** 2), (end, far - common)
        self.shunts += [(bus, value, on) for bus, value in rest if value]
        series = branch["r"], branch["x"], 2 * common.imag
        self.branch.append([start, end, *series, 0, 0, 0, branch["tap"], branch["shift"], on, 2 * common.real])
        self._note_controls(branch, f"transformer {start}-{end}")

    def _note_controls(self, record: dict[str, Any], name: str) -> None:
        if (record.get("control") or {}).get("enabled"):
            self.omissions["the tap is held at its present value"].append(name)
        if any("impedance_correction" in key for key in (*record, *record.get("extras", ()))):
            self.omissions["the impedance correction table is not applied"].append(name)

    def _add_three_winding(self, transformer: dict[str, Any]) -> None:
        windings = transformer["windings"]
        live = [transformer["in_service"] and on for on in transformer["extras"].get("winding_in_service", [True] * 3)]
        name = "transformer " + "-".join(str(winding["bus"]) for winding in windings)
        self._star += 1
        self.bus.append(
            [self._star, 1 if any(live) else 4, 0, 0, 0, 0, 1, transformer["star_vm"], transformer["star_va"], 0]
        )
        self.names.append(f"star point of {name}")
        z12, z23, z31 = (complex(z["r"], z["x"]) for z in transformer["z"])
        for winding, opposite, on in zip(windings, (z23, z31, z12), live):
            z = (z12 + z23 + z31) / 2 - opposite
            self.branch.append(
                [winding["bus"], self._star, z.real, z.imag, 0, 0, 0, 0, winding["tap"], winding["shift"], on, 0]
            )
        if magnetising := complex(transformer["mag_g"], transformer["mag_b"]):
            self.shunts.append((windings[0]["bus"], magnetising, live[0]))
        for record in (transformer, *windings):
            self._note_controls(record, name)
