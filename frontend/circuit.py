"""The circuit that users hold: the netlist's, with the calls that make changed copies of it."""

from __future__ import annotations

from typing import Any

from ecsim.engine.mna.admittance import NamedMatrix, admittance
from ecsim.formats import tables
from ecsim.netlist import circuit as netlist
from ecsim.netlist.editing import cards, removal
from ecsim.netlist.editing.targets import card_rows, unknown
from ecsim.netlist.origins import Origin, unpacked


class Circuit(netlist.Circuit):
    """A grid with its meters, from `ecsim.load`, `ecsim.parse` or `ecsim.convert`.

    To look at it: `buses.names`, `branches.names`, `readings.names`, `tables[letter].values`, `graph`, `warnings`,
    `admittance()` and `origin(name)`. It never changes: `set`, `add`, `remove` and `with_readings` return a new one,
    checked as the netlist would be.
    """

    def admittance(self) -> NamedMatrix:
        """The nodal admittance matrix of the branches and shunts, per unit: a scipy sparse array with `row_names` and
        `column_names`. Buses that closed switches join share a row, named like `4+4a`."""
        return admittance(self)

    def origin(self, name: str) -> Origin | None:
        """The `format`, `table`, `identifier` and `side` that a card was converted from, if it was."""
        if not (found := card_rows(self, name)):
            raise unknown(self, name, "card")
        letter, rows = next(iter(found.items()))
        origin = unpacked(self.tables[letter].origin[rows])[0]
        return origin if origin.format else None

    def set(self, name: str, /, **keys: object) -> Circuit:
        """With keys of a card or a bus changed: `set("L4", off=True)`, `set("RTU2", p="50MW+-1MW", vm=0.99)`.

        Text is read as on the card, a number is per unit, and None takes a key away.
        """
        return editable(cards.change(self, name, keys))

    def add(self, text: str) -> Circuit:
        """With more cards, as if these lines stood at the end of its netlist."""
        return editable(tables.with_stated_readings(cards.add(self, text)))

    def remove(self, *names: str) -> Circuit:
        """Without these cards."""
        return editable(removal.remove(self, names))

    def with_readings(self, source: Any) -> Circuit:
        """With the meters of a table of readings: a CSV, Excel or Parquet file, or a DataFrame."""
        return editable(tables.with_readings(self, source))


def editable(circuit: netlist.Circuit) -> Circuit:
    """The same circuit as the public class. It shares its columns, and whatever was worked out from them."""
    if isinstance(circuit, Circuit):
        return circuit
    promoted = object.__new__(Circuit)
    vars(promoted).update(vars(circuit))
    return promoted
