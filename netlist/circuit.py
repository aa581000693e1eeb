"""A circuit: its buses, one column table per card type, and what to run on it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from ecsim.models.arrays import Complexes, Floats, Ints, Mask, Sparse, Texts
from ecsim.models.card import Bases, BranchCard, Card, DeviceCard, MeterCard
from ecsim.models.errors import Diagnostic, Position
from ecsim.models.phases.wires import meter_base
from ecsim.netlist.options import Analysis, Options
from ecsim.netlist.origins import Origin, unpacked
from ecsim.netlist.readings import QUANTITIES, Readings
from ecsim.netlist.syntax.source import Source
from ecsim.netlist.syntax.units import unit_factors
from ecsim.netlist.table import GROUND, Table

if TYPE_CHECKING:
    import networkx as nx

C = TypeVar("C", bound=Card)
BUS_KEYS = ("kv", "vm", "va", "vmin", "vmax", "x", "y", "lon", "lat")


@dataclass(frozen=True, eq=False)
class Buses:
    """What `.bus` and `.truth` say of each bus. NaN marks a value that was not given. `comments` are labels."""

    names: list[str]
    kv: Floats
    vm: Floats
    va: Floats
    true_vm: Floats
    true_va: Floats
    zero: Mask
    off: Mask
    vmin: Floats
    vmax: Floats
    x: Floats
    y: Floats
    lon: Floats
    lat: Floats
    comments: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def named(cls, names: list[str], **columns: Any) -> Buses:
        n = len(names)
        blank: dict[str, Any] = {key: np.full(n, np.nan) for key in (*BUS_KEYS, "true_vm", "true_va")}
        blank |= {"zero": np.zeros(n, bool), "off": np.zeros(n, bool)}
        return cls(names, **blank | columns)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def truth(self) -> Complexes:
        return self.true_vm * np.exp(1j * np.radians(self.true_va))


@dataclass(frozen=True, eq=False)
class Branches:
    """The two-ports of every card type, in file order. `rows[letter]` places that table's rows here.

    The ratings are per unit, and NaN where there is none: `s` limits the power, and `imax` the current at each end.
    A transformer with a nameplate is rated by the currents of its windings, so it has those and no `s`.
    """

    names: list[str]
    nodes: Ints
    live: Mask
    rows: Mapping[str, Ints]
    s: Floats
    imax: Floats

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class Printed:
    """One item of `.print`: a quantity of the bus, branch or reading at `index`."""

    label: str
    kind: str
    quantity: str
    index: int
    analysis: str = ""


@dataclass(frozen=True)
class ReadingsFile:
    """A table that `.readings` names."""

    path: Path
    position: Position


@dataclass(frozen=True, eq=False)
class Phasing:
    """How a circuit of nodes and conductors stands for the three-phase `circuit`. Each node is on the whole power base.

    By node: its `bus` and `wire`; whether it is an `outer` one, a wire of that bus; whether it is `dead` beside live
    ones; and `feed`, the conductor whose to end carries what it injects, or -1 if that is its own injection.
    Inner nodes come last.
    By conductor: the branch that it is an `element` of, or -1; its label in `wires`; and a number for its `card`.
    By end, the from ends first: `connection` turns the conductors' own currents into those at the terminals, and
    `series` and `shunt` are the impedances and admittances that couple them.
    Between nodes: further `shunts`, and the `anchors` of floating sections.
    By reading: up to four nodes and conductors at which it is taken, and then -1.
    `ungrounded` names the loads and generators that lie to ground in a section which nothing else ties to it. Some
    node is `held_by_loads` if there are such, or if an open phase is fed back through a load.
    """

    circuit: Circuit
    bus: Ints
    wire: Texts
    outer: Mask
    dead: Mask
    feed: Ints
    element: Ints
    wires: Texts
    card: Ints
    connection: Sparse
    series: Sparse
    shunt: Sparse
    shunts: Sparse
    anchors: Sparse
    read_nodes: Ints
    read_conductors: Ints
    ungrounded: tuple[str, ...]
    held_by_loads: bool


class Sweep(Protocol):
    """The points of `.step`, each of which is a circuit of its own."""

    def points(self) -> Iterator[dict[str, float]]: ...
    def __len__(self) -> int: ...
    def circuit(self, index: int) -> Circuit: ...


@dataclass(frozen=True, eq=False)
class Circuit:
    title: str
    buses: Buses
    tables: Mapping[str, Table]
    base_mva: float = 100.0
    options: Options = field(default_factory=Options)
    analyses: tuple[Analysis, ...] = ()
    prints: tuple[Printed, ...] = ()
    sweep: Sweep | None = None
    sources: Sequence[Source] = ()
    comments: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()
    readings_files: tuple[ReadingsFile, ...] = ()  # those whose rows are not yet among the meters
    hz: float | None = None
    definitions: Any = None  # the netlist's parameters, models and subcircuits, for cards that are added later
    phases: int = 1  # 3 if its cards name phases
    phasing: Phasing | None = None  # only on the circuit that such a one is lowered to
    solved: Mapping[str, complex] = field(default_factory=dict)  # kV to ground by node, as its own program found them
    original: Any = None  # the file that it was converted from, as that format's writer needs it

    def cards(self, kind: type[C]) -> list[tuple[C, Table]]:
        """The tables of one kind of card that have rows."""
        return [(table.card, table) for table in self.tables.values() if isinstance(table.card, kind) and len(table)]

    def live(self, table: Table) -> Mask:
        """The rows that are switched on and touch no bus that is off."""
        return ~table.flags["off"] & ~np.append(self.buses.off, False)[table.nodes].any(axis=1)

    def bases(self, table: Table) -> Bases:
        """The power base, the frequency, and the voltage bases at the table's nodes."""
        return Bases(self.base_mva, self.hz or np.nan, np.append(self.buses.kv, np.nan)[table.nodes])

    def position(self, table: Table, row: int) -> Position | None:
        """Where a card was written, if it is from a netlist."""
        return self.sources[table.source[row]].position(int(table.line[row])) if table.line[row] else None

    @property
    def branch_labels(self) -> list[str]:
        """The comment on each branch's card, in which an importer says what its own model calls it."""
        labels = np.full(len(self.branches), "", object)
        for letter, rows in self.branches.rows.items():
            labels[rows] = self.tables[letter].note("label")
        return labels.tolist()

    @cached_property
    def branch_origins(self) -> list[Origin]:
        """Each branch's own or, in a circuit that was read from a netlist, what its label tells."""
        found = [Origin()] * len(self.branches)
        for letter, rows in self.branches.rows.items():
            table = self.tables[letter]
            for row, origin, label in zip(rows.tolist(), unpacked(table.origin), table.note("label").tolist()):
                found[row] = origin if origin.format or not label else Origin.of_label(label)
        return found

    def attached(self, kind: type[Card]) -> Mask:
        """The buses with a live card of this kind."""
        return self.attached_by(*(card.letter for card, _ in self.cards(kind)))

    def attached_by(self, *letters: str) -> Mask:
        """The buses with a live card of one of these letters."""
        found = np.zeros(len(self.buses) + 1, bool)
        for table in (self.tables[letter] for letter in letters):
            found[table.nodes[self.live(table)]] = True
        return found[:-1]

    def taken_names(self) -> dict[str, int]:
        """Those of its cards, as `unique_names` needs them."""
        return {name.lower(): 1 for table in self.tables.values() for name in table.names}

    @cached_property
    def zero_injection(self) -> Mask:
        """The buses that an estimate takes to draw nothing."""
        if self.phasing:
            return self.buses.zero & ~self.buses.off
        return (self.buses.zero | ~(self.attached(DeviceCard) | self.attached(MeterCard))) & ~self.buses.off

    @cached_property
    def branches(self) -> Branches:
        tables = [table for _, table in self.cards(BranchCard)]
        names = [name for table in tables for name in table.names]
        by_order = np.argsort(np.concatenate([np.zeros(0, int), *(table.order for table in tables)]), kind="stable")
        places = np.split(np.argsort(by_order), np.cumsum([len(table) for table in tables]))

        def column(key: str) -> Floats:
            parts = ({**table.values, **table.flags}.get(key, np.full(len(table), np.nan)) for table in tables)
            return np.concatenate([np.zeros(0), *parts])[by_order]

        rated_vm = np.array([column("v1"), column("v2")])
        wound = ~np.isnan([column("uk"), *rated_vm]).all(axis=0)
        imax = np.fmin(column("imax"), [column("imax_from"), column("imax_to")])
        windings = np.where(wound, column("s"), np.nan) / np.nan_to_num(rated_vm, nan=1.0)
        windings[1, column("leg") == 1] = np.nan  # a star point is no terminal
        return Branches(
            [names[k] for k in by_order.tolist()],
            np.concatenate([np.zeros((0, 2), int), *(table.nodes for table in tables)])[by_order],
            np.concatenate([np.zeros(0, bool), *map(self.live, tables)])[by_order],
            {table.card.letter: place for table, place in zip(tables, places)},
            np.where(wound, np.nan, column("s")),
            np.fmin(windings, imax).T,
        )

    @cached_property
    def readings(self) -> Readings:
        """Every reading of every live meter, in file order."""
        found = Readings.gather([(table, self.live(table)) for _, table in self.cards(MeterCard)])
        if self.phasing:
            return replace(found, bus=self.phasing.read_nodes[:, 0], branch=self.phasing.read_conductors[:, 0])
        return found

    @cached_property
    def reading_factors(self) -> Floats:
        """A reading's value times its factor is in the unit in which it was given, `readings.units`."""
        if self.phasing:
            return self.phasing.circuit.reading_factors
        readings = self.readings
        factors, units = np.ones(len(readings)), np.array(readings.units, object)
        for key, param in QUANTITIES.items():
            chosen = readings.of(key)
            kv = self.buses.kv[readings.bus[chosen]]
            if self.phases > 1:
                kv *= [meter_base(param.dimension, readings.legs[k], units[k]) for k in np.flatnonzero(chosen)]
            factors[chosen] = unit_factors(units[chosen], param.dimension, self.base_mva, kv)
        return factors

    @cached_property
    def graph(self) -> nx.MultiGraph:
        """Buses as nodes that list their one-port `elements`, and branches as edges keyed by name."""
        import networkx as nx

        graph = nx.MultiGraph(title=self.title)
        graph.add_nodes_from((name, {"index": k, "elements": []}) for k, name in enumerate(self.buses.names))
        names = [*self.buses.names, "0"]
        for card, table in self.cards(Card):
            for name, nodes, live in zip(table.names, table.nodes.tolist(), self.live(table).tolist()):
                if len(nodes) == 2 and GROUND not in nodes:
                    graph.add_edge(names[nodes[0]], names[nodes[1]], name, card=card.letter, off=not live)
                else:
                    graph.nodes[names[max(nodes)]]["elements"].append(name)
        return graph

    def __repr__(self) -> str:
        size = f"{len(self.buses)} buses, {len(self.branches)} branches, {len(self.readings)} readings"
        return f"<Circuit {self.title!r}: {size}>"


def options_for(circuit: Circuit, kind: str, overrides: Mapping[str, object]) -> Options:
    """`.options`, then the keys on the circuit's first analysis of this kind, then those overrides that are set."""
    stated = next((analysis.settings for analysis in circuit.analyses if analysis.kind == kind), {})
    return circuit.options.updated(stated).updated({k: value for k, value in overrides.items() if value is not None})
