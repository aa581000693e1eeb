"""Gathers the columns that an importer reads into a circuit."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecsim.models.arrays import Floats, Ints, Mask, Texts
from ecsim.models.errors import InputError
from ecsim.models.phases import cards_for
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.origins import Origins, origins
from ecsim.netlist.table import INJECTION, Spread, Table, blank_note, faults, out_of_limits


def rounded(values: Floats) -> Floats:
    """To 15 digits, which drops the noise of a division (21.7/100 is 0.21699999999999997) and nothing else."""
    distinct, which = np.unique(np.asarray(values, float), return_inverse=True)
    return np.array([float(f"{value:.15g}") for value in distinct.tolist()])[which]


def first_of_each(labels: Ints) -> Ints:
    """For each entry, the position of the first with the same label."""
    _, first, which = np.unique(labels, return_index=True, return_inverse=True)
    return first[which]


def named_by_bus(stem: str, bus_names: list[str], buses: Ints) -> list[str]:
    """D5, then D5_2 for a second one on bus 5."""
    seen: Counter[int] = Counter()
    names = []
    for bus in buses.tolist():
        seen[bus] += 1
        names.append(stem + bus_names[bus] + (f"_{seen[bus]}" if seen[bus] > 1 else ""))
    return names


def unique_names(names: list[str], taken: dict[str, int]) -> list[str]:
    """A name that is taken, in any letter case, becomes NAME_2. `taken` keeps the last number tried for each."""
    found = []
    for name in names:
        fresh, folded = name, name.lower()
        while fresh.lower() in taken:
            taken[folded] += 1
            fresh = f"{name}_{taken[folded]}"
        taken[fresh.lower()] = 1
        found.append(fresh)
    return found


@dataclass(frozen=True)
class _Part:
    names: list[str]
    columns: Mapping[str, Any]


class Draft:
    """Cards are written in the order in which they are added, unless `rank` interleaves those of several calls.
    Beside the card's keys, `values` may have a `label` and an `origin` for each."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self._cards = circuit, cards_for(circuit.phases)
        self._parts: dict[str, list[_Part]] = defaultdict(list)
        self._next = 1 + max((int(table.order.max(initial=0)) for table in circuit.tables.values()), default=0)

    def add(
        self,
        letter: str,
        names: list[str],
        nodes: Ints,
        values: Mapping[str, Floats | Texts | Origins],
        *,
        spreads: Mapping[str, Spread] | None = None,
        flags: Mapping[str, Mask] | None = None,
        branch: Ints | None = None,
        rank: Ints | None = None,
    ) -> None:
        order = self._next + (np.arange(len(names)) if rank is None else rank)
        if rank is None:
            self.skip(len(names))
        columns: dict[str, Any] = {
            "nodes": np.reshape(nodes, (len(names), len(self._cards[letter].nodes))),
            "order": order,
        }
        columns |= {**values, **(flags or {})} | ({} if branch is None else {"branch": branch})
        for key, spread in (spreads or {}).items():
            columns |= {f"{key}.{part}": column for part, column in vars(spread).items()}
        self._parts[letter].append(_Part(names, columns))

    def skip(self, count: int) -> None:
        """Moves past the ranks that were just used."""
        self._next += count

    def circuit(self, **changes: Any) -> Circuit:
        """The circuit, with its tables of the added card types replaced."""
        tables = {
            letter: self._circuit.tables[letter]
            if letter in self._circuit.tables and letter not in self._parts
            else self._table(letter)
            for letter in self._cards
        }
        return replace(self._circuit, tables=tables, **changes)

    def _table(self, letter: str) -> Table:
        card, parts = self._cards[letter], self._parts.get(letter, [])
        by_order = np.argsort(np.concatenate([np.zeros(0, int), *(part.columns["order"] for part in parts)]))

        def column(key: str, blank: Any = np.nan) -> Any:
            pieces = [part.columns.get(key, np.full(len(part.names), blank)) for part in parts]
            return np.concatenate(pieces)[by_order] if pieces else np.full(0, blank)

        listed = [name for part in parts for name in part.names]
        names = [listed[k] for k in by_order.tolist()]
        values = {key: column(key) for key, param in card.numbers.items() if not param.read}
        noted = {key for part in parts for key in part.columns if key.endswith((".unit", ".tag", ".scale", "label"))}
        notes = {key: column(key, blank_note(key)).astype(object) for key in sorted(noted)}
        for key, param in card.numbers.items():
            if param.read:
                values[key] = np.full(len(names), np.nan)
                if any(key in part.columns for part in parts):
                    notes[key] = column(key, "").astype(object)
                    values[key][:] = [param.read(word) if word else np.nan for word in notes[key]]
        flags = {flag: column(flag, False) for flag in card.flags}
        for fault in (*out_of_limits(card, values), *faults(card, values | flags, notes)):
            if fault.rows.any():
                raise InputError.of(f"{self._circuit.title}: {names[int(np.argmax(fault.rows))]} {fault.message}")
        spreads = {
            key: Spread(*(column(f"{key}.{part}") for part in ("sd", "relative", "low", "high"))) for key in values
        }
        traced = any("origin" in part.columns for part in parts)
        return Table.build(
            card,
            names,
            column("nodes", 0),
            column("order", 0),
            values,
            spreads={key: spread for key, spread in spreads.items() if spread.given.any()},
            flags=flags,
            branch=column("branch", INJECTION),
            notes=notes,
            origins=column("origin", origins(1)[0]) if traced else None,
        )


def with_cards(circuit: Circuit, letter: str, buses: Ints, values: Mapping[str, Floats | Texts]) -> Circuit:
    """With a further card at each of these buses, named after it."""
    if not len(buses):
        return circuit
    draft = Draft(circuit)
    names = unique_names([letter + circuit.buses.names[bus] for bus in buses.tolist()], circuit.taken_names())
    draft.add(letter, names, buses, values)
    joined = Table.joined([circuit.tables[letter], draft.circuit().tables[letter]])
    return replace(circuit, tables={**circuit.tables, letter: joined})
