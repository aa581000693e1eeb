"""power-grid-model's branches and shunts as three-phase cards. The model's data are by sequence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ecsim.formats.pgm.branches import Tap, Terminals, phase_impedances, phase_matrix, shift, star_legs
from ecsim.formats.pgm.dataset import PHASES, Component, Dataset
from ecsim.formats.phase_text import CardText, line_keys, number, ohms
from ecsim.models.arrays import Complexes, Ints
from ecsim.models.nameplate import HOUR
from ecsim.models.phases.line import from_sequences
from ecsim.netlist.origins import Origin, unpacked

WYE, WYE_N, DELTA, ZIGZAG, ZIGZAG_N = range(5)
_ZIGZAG_SHARE = 0.1  # the model's zero-sequence impedance of a zigzag winding, over that of the transformer

End = tuple[int, int]  # the bus and the branch at which a sensor on a terminal reads


class Cards(CardText):
    """Buses and branches are known by their rows."""

    def __init__(self, nodes: Component) -> None:
        super().__init__(nodes.at)
        self.buses, self.volts = nodes.names("b"), nodes.positive("u_rated").tolist()
        self.branches: list[str] = []
        self._origin = Origin()
        self.joined: list[tuple[int, int]] = []

    def each(self, part: Component, stem: str) -> Iterator[str]:
        """The names of a component's records. The cards that are added meanwhile have that record as their origin."""
        for self._origin, name in zip(unpacked(part.origins()), part.names(stem)):
            yield name
        self._origin = Origin()

    def add_bus(self, name: str, like: int) -> int:
        self.buses.append(name)
        self.volts.append(self.volts[like])
        return len(self.buses) - 1

    def add(self, name: str, bus: int, keys: str, live: bool = True) -> None:
        self.write(f"{name} {self.buses[bus]} {keys}" + " off" * (not live), self._origin)

    def add_branch(self, name: str, start: int, end: int, keys: str, live: bool = True) -> int:
        self.add(name, start, f"{self.buses[end]} {keys}", live)
        self.branches.append(name)
        self.joined += [(start, end)] * bool(live)
        return len(self.branches) - 1

    def behind_switch(self, name: str, bus: int, closed: bool = True) -> End:
        """A new bus, and the switch that leads to it."""
        inner = self.add_bus(name, bus)
        return inner, self.add_branch(f"S{name}", bus, inner, "", closed)

    def add_shunt(
        self, name: str, bus: int, positive: complex, zero: complex, live: bool = True, star: str = ""
    ) -> None:
        """Siemens by sequence: a `star`, grounded if not given, carries the zero sequence, and a delta the rest."""
        for ending, legs, siemens in (("", star, zero), ("_delta", "across=abc ", (positive - zero) / PHASES)):
            if siemens or not (ending or positive):
                self.add(name + ending, bus, f"{legs}g={number(siemens.real)}S b={number(siemens.imag)}S", live)


@dataclass(frozen=True)
class _Side:
    """A transformer's winding. `grounding` is in ohms."""

    bus: int
    closed: bool
    volts: float
    kind: int = WYE_N
    grounding: complex = 0j


def _two_port(
    cards: Cards, name: str, ends: list[int], closed: list[bool], keys: str, apart: tuple[bool, ...] = (False, False)
) -> tuple[list[End], list[int]]:
    """Returns its terminals, and the buses of the card itself. An end gets a bus of its own if it is to be `apart`,
    or is open while the other is not, so that the branch still draws its charging current."""
    live = all(closed) if name[0] == "S" else any(closed)
    inner, switches = list(ends), {}
    for side in (0, 1):
        if apart[side] or (live and not closed[side]) or (side and inner[0] == inner[1]):
            ending = ("from", "to")[side] if closed[side] or apart[side] else "open"
            inner[side], switches[side] = cards.behind_switch(f"{name}_{ending}", ends[side], closed[side])
    branch = cards.add_branch(name, inner[0], inner[1], keys, live)
    return [(ends[side], switches.get(side, branch)) for side in (0, 1)], inner


def _ends(part: Component, nodes: Component) -> Iterator[tuple[list[int], list[bool]]]:
    ends = np.column_stack([part.rows_in(nodes.ids, key, "node") for key in ("from_node", "to_node")])
    return zip(ends.tolist(), np.column_stack([part.status("from_status"), part.status("to_status")]).tolist())


def _line_matrices(part: Component) -> tuple[Complexes, Complexes]:
    """In ohms, and in µS + j nF."""
    if part.name == "asym_line":
        by_phase = ~np.isnan(part.get("c_aa"))
        sequences = from_sequences(part.need("c1", ~by_phase), part.need("c0", ~by_phase), PHASES)
        farads = np.where(by_phase[:, None, None], phase_matrix(part, "c", "abc", by_phase), sequences)
        return phase_impedances(part), 1e9j * farads
    series = (part.need(f"r{k}") + 1j * part.need(f"x{k}") for k in "10")
    shunt = (part.need(f"c{k}") * (2e6 * np.pi * part.hz * part.get(f"tan{k}", 0.0) + 1e9j) for k in "10")
    return from_sequences(next(series), next(series), PHASES), from_sequences(next(shunt), next(shunt), PHASES)


def _lines(cards: Cards, part: Component, nodes: Component) -> Iterator[list[End]]:
    for name, (ends, closed), series, shunt, amperes in zip(
        cards.each(part, "L"), _ends(part, nodes), *_line_matrices(part), part.get("i_n")
    ):
        rating = f" imax={number(amperes)}A" if 0 < amperes < np.inf else ""
        yield _two_port(cards, name, ends, closed, line_keys(series, shunt) + rating)[0]


def _transformer(cards: Cards, name: str, sides: list[_Side], clock: int, plate: dict[str, float]) -> list[End]:
    """A zigzag winding shifts as a delta does and passes no zero sequence on, but a grounded one has its own path."""
    zigzag = any(side.kind >= ZIGZAG for side in sides)
    letters = ["d" if side.kind >= DELTA else "yn" if side.kind == WYE_N and not zigzag else "y" for side in sides]
    steps_up = sides[0].volts < sides[1].volts
    high, low = letters[::-1] if steps_up else letters
    rating, ur = plate["s"], plate["ur"]
    uk = np.copysign(max(abs(plate["uk"]), abs(ur)), plate["uk"])
    keys = [f"group={high.upper()}{low}{(-clock if steps_up else clock) % 12} s={number(rating / 1e3)}kVA"]
    keys += [f"v{k}={number(side.volts / 1e3)}kV" for k, side in enumerate(sides, 1)]
    keys += [f"uk={number(100 * uk)}% ur={number(100 * ur)}%", *["leg"] * bool(uk <= 0 or ur < 0)]
    if current := max(abs(plate["i0"]), plate["p0"] / rating):
        keys.append(f"p0={number(plate['p0'] / 1e3)}kW i0={number(100 * current)}%")
    earthed = [bool(letter == "yn" and side.grounding) for letter, side in zip(letters, sides)]
    keys += [f"{key}=abcn" for key, wired in zip(("ph", "ph2"), earthed) if wired]
    stars = [side.kind == WYE_N for side in sides]
    cores = [star * _further_core(plate) / max(sum(stars), 1) / side.volts**2 for star, side in zip(stars, sides)]
    apart = tuple(wired or side.kind == ZIGZAG_N or bool(core) for wired, side, core in zip(earthed, sides, cores))
    ends, inner = _two_port(cards, name, [s.bus for s in sides], [s.closed for s in sides], " ".join(keys), apart)
    for label, side, bus, wired, core in zip(("from", "to"), sides, inner, earthed, cores):
        if core:
            cards.add_shunt(f"Y{name}_{label}", bus, 0j, core, star="across=abcn " * (wired and not all(stars)))
        if wired:
            cards.add(f"L{name}_{label}", bus, f"0 ph=n {ohms(side.grounding)}")
        elif side.kind == ZIGZAG_N:
            own = complex(ur, np.sign(uk) * np.sqrt(uk**2 - ur**2)) * side.volts**2 / rating
            cards.add_shunt(f"Y{name}_{label}", bus, 0j, 1 / (_ZIGZAG_SHARE * own + PHASES * side.grounding))
    return ends


def _further_core(plate: dict[str, float]) -> complex:
    """What the core draws in the zero sequence beyond that in the positive one, in VA at the rated voltage."""

    def drawn(current: float, loss: float) -> complex:
        return complex(loss, -np.sqrt(max((current * plate["s"]) ** 2 - loss**2, 0.0)))

    return drawn(plate.get("i0_zero", plate["i0"]), plate.get("p0_zero", plate["p0"])) - drawn(plate["i0"], plate["p0"])


def _sides(part: Component, nodes: Component, tap: Tap, k: int, keys: tuple[str, str, str]) -> list[_Side]:
    """`keys` are those of its node and its status, and the ending of the others."""
    node, status, ending = keys
    grounding = part.get(f"r_grounding_{ending}", 0.0) + 1j * part.get(f"x_grounding_{ending}", 0.0)
    columns = part.rows_in(nodes.ids, node, "node"), part.status(status), tap.volts(k)
    return list(map(_Side, *(c.tolist() for c in (*columns, part.choice(f"winding_{ending}", 5), grounding))))


def _clocks(part: Component, key: str) -> Ints:
    return np.rint(shift(part, key) / HOUR).astype(int)


def _transformers(cards: Cards, part: Component, nodes: Component) -> Iterator[list[End]]:
    tap, rating, clocks = Tap(part, 2), part.positive("sn"), _clocks(part, "clock")
    sides = [_sides(part, nodes, tap, k, (f"{end}_node", f"{end}_status", end)) for k, end in enumerate(("from", "to"))]
    plates = {"s": rating, "uk": tap.interpolated("uk"), "ur": tap.interpolated("pk") / rating}
    plates |= {key: part.need(key) for key in ("i0", "p0")}
    plates["i0_zero"] = current = part.get("i0_zero_sequence", plates["i0"])
    plates["p0_zero"] = part.get("p0_zero_sequence", plates["p0"] + part.need("pk") * (current**2 - plates["i0"] ** 2))
    for row, name in enumerate(cards.each(part, "T")):
        plate = {key: column[row] for key, column in plates.items()}
        yield _transformer(cards, name, [side[row] for side in sides], clocks[row], plate)


def _stars(cards: Cards, part: Component, nodes: Component) -> Iterator[list[End]]:
    """As in the model, the first winding's connection sits at the star point, which a grounded star leads to."""
    tap, ratings = Tap(part, 3), [part.positive(f"sn_{k}") for k in "123"]
    sides = [_sides(part, nodes, tap, k, (f"node_{end}", f"status_{end}", end)) for k, end in enumerate("123")]
    (uk, ur), clocks = star_legs(part, tap), [np.zeros(len(part), int), *(_clocks(part, f"clock_1{k}") for k in "23")]
    core = {key: part.need(key) for key in ("i0", "p0")}
    for row, name in enumerate(cards.each(part, "T")):
        first, found = sides[0][row], []
        star = cards.add_bus(f"star{part.ids[row]}", first.bus)
        for k, side in enumerate(column[row] for column in sides):
            outer = side if k else _Side(side.bus, side.closed, side.volts, WYE_N, side.grounding)
            inner, s = _Side(star, True, first.volts, first.kind if k else WYE_N), ratings[k][row]
            plate = {"s": s, "uk": uk[k, row] * s, "ur": ur[k, row] * s}
            plate |= {key: column[row] * (k == 0) for key, column in core.items()}
            found.append(_transformer(cards, f"{name}_{k + 1}", [outer, inner], -clocks[k][row], plate)[0])
        yield found


def terminals(ids: Ints, ends: list[End]) -> Terminals:
    return Terminals(ids, *np.array(ends, int).reshape(-1, 2).T)


def add_branches(cards: Cards, dataset: Dataset) -> dict[int, list[Terminals]]:
    """Returns the ends that sensors can name, by their `measured_terminal_type`."""
    nodes, links, generic = dataset["node"], dataset["link"], dataset["generic_branch"]
    generic.refuse(np.ones(len(generic), bool), "has no zero sequence, so the grid can only be converted as balanced")
    found = {name: list(_lines(cards, dataset[name], nodes)) for name in ("line", "asym_line")}
    found["link"] = [
        _two_port(cards, name, *ends, "")[0] for name, ends in zip(cards.each(links, "S"), _ends(links, nodes))
    ]
    found["transformer"] = list(_transformers(cards, dataset["transformer"], nodes))
    places = {
        side: [terminals(dataset[name].ids, [ends[side] for ends in rows]) for name, rows in found.items()]
        for side in (0, 1)
    }
    three = dataset["three_winding_transformer"]
    windings = list(_stars(cards, three, nodes))
    return places | {6 + side: [terminals(three.ids, [ends[side] for ends in windings])] for side in range(3)}
