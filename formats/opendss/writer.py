"""A script that runs the user's own, and then edits its circuit into another."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ecsim.formats.changes import Changes, Solve, Written, warning
from ecsim.formats.opendss.devices import load_factors, source_kv
from ecsim.formats.opendss.grid import converted
from ecsim.formats.opendss.sheet import Element, Sheet
from ecsim.formats.opendss.syntax import Parameter
from ecsim.formats.patching import digits
from ecsim.models.demand import LoadCard
from ecsim.models.errors import Diagnostic, InputError
from ecsim.models.phases.devices import phase_voltages
from ecsim.models.phases.wires import EARTH, PHASES, ROOT_3, legs
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.table import Table

_HEADING = "! A solved case: the circuit of another script, with its controls held and its state brought up to date."
_AGREEMENT = 1e-6  # p.u.
_ANY_VOLTAGE = "vminpu=0 vmaxpu=1000"
_SEQUENCES = ("vm", "va", "u2", "u2_angle", "u0", "u0_angle")


def write_edits(circuit: Circuit, source: Path, folder: Path, solve: Solve) -> Written:
    """For a circuit that came from the script `source`. The new one is to be saved in `folder`."""
    stated, sheet = converted(source)
    changes, edits = Changes(stated, circuit, "a script of edits"), _Edits(sheet, circuit)
    lines = ["Set mode=snapshot maxiterations=300 maxcontroliter=200", "Solve", "Set controlmode=off tolerance=1e-8"]
    for heading, commands in (
        ("Switches, taps and capacitors", [*edits.states(changes), *edits.taps(changes), *edits.capacitors()]),
        ("Sources", list(edits.sources(changes, solve))),
        ("Loads", list(edits.devices(changes, "D"))),
        ("Generators", list(edits.devices(changes, "G"))),
    ):
        lines += ["", f"! {heading}", *commands] if commands else []
    changes.refuse_left()

    def script(path: str) -> bytes:
        return "\n".join([_HEADING, "Clear", f"Redirect {path}", *lines, "", "Solve", ""]).encode()

    return Written(
        script(_path(source, folder)), (*edits.warnings, *_checked(script(_token(source.as_posix())), circuit, solve))
    )


def _checked(script: bytes, circuit: Circuit, solve: Solve) -> tuple[Diagnostic, ...]:
    """Has OpenDSS solve it, as for a conversion."""
    if not (flow := solve()):
        return ()
    with TemporaryDirectory() as folder:
        (path := Path(folder, "solved.dss")).write_bytes(script)
        try:
            theirs = converted(path)[0].solved
        except InputError:  # its voltages are not finite
            theirs = {}
    if not theirs:
        return (warning("OpenDSS finds no solution of the script"),)
    bases = dict(zip(circuit.buses.names, circuit.buses.kv / ROOT_3))
    nodes = [node for node in theirs if np.isfinite(flow.voltage.get(node, np.nan))]
    distance, node = max((abs(theirs[node] / bases[node[:-2]] - flow.voltage[node]), node) for node in nodes)
    message = f"OpenDSS's solution of the script is up to {distance:.2g} p.u. from the circuit's, at {node}"
    return (warning(message),) if distance > _AGREEMENT else ()


def _token(text: str) -> str:
    """As one word, which OpenDSS takes for no command, variable or file."""
    if not text.isprintable() or re.search(r"[=@]", text):
        raise InputError.of(f"{text[:60]!r} cannot be written as one word of a script", hint="rename it")
    try:
        return Parameter("", text).text
    except ValueError as fault:
        raise InputError.of(f"{text[:60]!r}: {fault}", hint="rename it") from None


def _path(source: Path, folder: Path) -> str:
    try:
        return _token(Path(os.path.relpath(source, folder.resolve())).as_posix())
    except ValueError:  # on another drive
        return _token(source.as_posix())


class _Edits:
    def __init__(self, sheet: Sheet, circuit: Circuit) -> None:
        self.sheet, self.circuit, self.warnings = sheet, circuit, list[Diagnostic]()
        self._kva = 1e3 * circuit.base_mva
        self._elements = {(e.kind, e.name): e for kind in sheet.found["elements"] for e in sheet.elements(kind)}
        self._taken = {(kind, each["name"]) for kind, listed in sheet.found["elements"].items() for each in listed}
        self._buses = {own: name for name, own in sheet.buses.items()}

    def _element(self, origin: np.void) -> Element:
        return self._elements[origin["table"], origin["identifier"]]

    def _edit(self, element: Element, keys: str) -> str:
        return f"Edit {_token(f'{element.kind}.{element.name}')} {keys}"

    def _new(self, kind: str, stem: str, keys: str) -> str:
        stem = re.sub(r"[^\w-]", "_", stem.lower())
        name = next(
            name for k in range(len(self._taken) + 1) if (kind, name := stem + f"_{k}" * (k > 0)) not in self._taken
        )
        self._taken.add((kind, name))
        return f"New {kind}.{name} {keys}"

    def _nodes(self, bus: str, wires: str) -> str:
        if bus not in self._buses:
            raise InputError.of(f"the script has no bus {bus}, at which the circuit draws power", hint="write .ecn")
        numbers = {wire: number for number, wire in self.sheet.wires[self._buses[bus]].items()}
        return _token(".".join([self._buses[bus], *(str(numbers[wire]) for wire in wires)]))

    def states(self, changes: Changes) -> Iterator[str]:
        for cards in (changes[letter] for letter in "LST"):
            whole = cards.of("line", "transformer", "reactor", "capacitor") & (cards.origin["side"] == "")
            for row in cards.take("off", among=whole).tolist():
                element = self._element(cards.origin[row])
                name = _token(f"{element.kind}.{element.name}")
                if cards.on[row] and not element["on"]:
                    yield f"Enable {name}"
                yield from (f"{'Close' if cards.on[row] else 'Open'} {name} {end}" for end in (1, 2))

    def taps(self, changes: Changes) -> Iterator[str]:
        """Those of the regulators too, where they settled."""
        cards = changes["T"]
        taps = {
            (name, k): self._elements["transformer", name]["taps"][k - 1]
            for name, k in self.sheet.found["regulated"].items()
            if ("transformer", name) in self._elements
        }
        for row in cards.take("tap").tolist():
            unit, ratio = self._element(cards.origin[row]), cards.new.values["tap"][row] / cards.old.values["tap"][row]
            leg, raises = cards.origin["side"][row], cards.old.flags["regulator"][row]
            winding = int(leg) if leg else 2 if raises else 1
            taps[unit.name, winding] = unit["taps"][winding - 1] * ratio
        for (name, winding), tap in taps.items():
            yield self._edit(self._elements["transformer", name], f"wdg={winding} tap={digits(tap)}")

    def capacitors(self) -> Iterator[str]:
        if not self.sheet.found["switches_capacitors"]:
            return
        for element in self.sheet.elements("capacitor"):
            yield self._edit(element, f"states=[{' '.join(map(str, element['states']))}]")

    def sources(self, changes: Changes, solve: Solve) -> Iterator[str]:
        cards = changes["V"]
        for row in cards.take(*_SEQUENCES).tolist():
            source, card = self._element(cards.origin[row]), cards.new.take(np.array([row]))
            bus, wires = source.terminals[0].bus, card.note("ph")[0] or PHASES
            voltages = card.values["vm"] * np.exp(1j * np.radians(card.values["va"])) * phase_voltages(card.values)[0]
            if len(wires) != source["phases"]:
                raise InputError.of(
                    f"vsource.{source.name} is several cards, which a script cannot set", hint="write .ecn"
                )
            if np.isnan(card.values["u2"][0]) and np.isnan(card.values["u0"][0]):
                yield self._edit(source, self._voltage(voltages[0] * self.sheet.kv[bus] / ROOT_3 / source_kv(source)))
                continue
            # OpenDSS has only balanced sources, so each phase gets one, with the positive-sequence impedance.
            ohms = self.sheet.kv[bus] ** 2 / self.circuit.base_mva
            z1, z0 = (complex(card.values[f"r{k}"][0], card.values[f"x{k}"][0]) * ohms for k in ("", "0"))
            if flow := solve():
                zero = np.mean([flow.voltage[f"{bus}.{wire}"] for wire in wires])
                voltages -= (z0 - z1) / z0 * (voltages.mean() - zero)
            pair = f"[{digits(z1.real)} {digits(z1.imag)}]"
            for k, (wire, voltage) in enumerate(zip(wires, voltages)):
                keys = f"phases=1 bus1={self._nodes(bus, wire)} bus2={self._nodes(bus, EARTH)} model=thevenin "
                keys += f"basekv={digits(self.sheet.kv[bus] / ROOT_3)} {self._voltage(voltage)} "
                keys += f"z1={pair} z2={pair} z0={pair}"
                yield self._new("vsource", f"{source.name}_{wire}", keys) if k else self._edit(source, keys)

    def _voltage(self, voltage: complex) -> str:
        return f"pu={digits(abs(voltage))} angle={digits(np.angle(voltage, deg=True))}"

    def devices(self, changes: Changes, letter: str) -> Iterator[str]:
        """An element that is still one card is edited. Any other is disabled, and each of its cards becomes one."""
        cards, parts = changes[letter], defaultdict(list)
        places = cards.origin[["table", "identifier"]].tolist()
        for row, place in enumerate(places):
            parts[place].append(row)
        for place in dict.fromkeys(places[row] for row in cards.take("p", "q", "off").tolist()):
            element, rows = self._elements[place], np.array(parts[place])
            if element.kind == ("load" if letter == "D" else "generator") and len(rows) == 1 and cards.on[rows[0]]:
                yield self._edit(element, self._power(cards.new.take(rows), element))
            else:
                yield self._edit(element, "enabled=no")
                yield from self._added(cards.new.take(rows[cards.on[rows]]))
        yield from self._added(cards.take_added())

    def _added(self, table: Table) -> Iterator[str]:
        for card in (table.take(np.array([row])) for row in range(len(table))):
            bus, own = self.circuit.buses.names[card.nodes[0, 0]], legs(card.note("ph")[0], card.note("across")[0])
            origin = card.origin[0]
            element = self._elements.get((origin["table"], origin["identifier"]))
            kind = "load" if table.card.letter == "D" else "generator"
            like = element if element and element.kind == kind else None
            each = card.updated({key: card.values[key] / len(own) for key in "pq"})
            for leg in own:
                kv = self.sheet.nominal(bus, leg) * each.values.get("v", [1.0])[0]
                keys = f"like={_token(like.name)} enabled=yes " if like else ""
                keys += f"phases=1 bus1={self._nodes(bus, leg)} conn=wye kv={digits(kv)} {self._power(each, like)}"
                yield self._new(kind, f"{origin['identifier'] or card.names[0]}_{leg.removesuffix(EARTH)}", keys)

    def _power(self, card: Table, element: Element | None) -> str:
        """A load keeps its model if its card follows that, and its share of the script's multiplier."""
        p, q = (float(np.nan_to_num(card.values[key][0])) * self._kva for key in "pq")
        is_load = isinstance(card.card, LoadCard)
        if isinstance(card.card, LoadCard) and (card.card.varies(card.values) | card.has("zip"))[0]:
            if element and element.kind == "load" and all(factors := load_factors(self.sheet, element)):
                return f"kw={digits(p / factors[0])} kvar={digits(q / factors[1])}"
            self.warnings.append(warning(f"{card.names[0]} is written as a constant power"))
        limit = "vlowpu=0" if is_load else f"maxkvar={digits(abs(q))} minkvar={digits(-abs(q))}"
        return f"model=1 status=fixed {_ANY_VOLTAGE} kw={digits(p)} kvar={digits(q)} {limit}"
