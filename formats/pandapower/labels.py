"""The names and labels of a converted net, by which its tables and indices are found again. Needs no pandapower."""

from __future__ import annotations

import re

from ecsim.models.card import BranchCard
from ecsim.netlist.circuit import Circuit

# For each side of an element: which of its branches, and which end of that.
SIDES = {
    "line": {"from": (0, 0), "to": (0, 1)},
    "trafo": {"hv": (0, 0), "lv": (0, 1)},
    "trafo3w": {"hv": (0, 0), "mv": (1, 1), "lv": (2, 1)},
}
_BRANCH_LABEL = re.compile(r"(line|trafo|trafo3w) (\d+)(?: ([hml]v))?(?::|$)")


def bus_name(index: int) -> str:
    """pandapower counts from 0, and node 0 is ground."""
    return f"b{index}"


def label(table: str, index: object, name: str = "", winding: str = "") -> str:
    """Such as `line 7`, or `trafo3w 0 mv: North`."""
    return f"{table} {index} {winding}".rstrip() + (f": {name}" if name else "")


def terminals(circuit: Circuit) -> dict[tuple[str, int, str], tuple[int, int]]:
    """For each table, index and side that a measurement can name, the circuit's bus and branch."""
    found = {}
    branches = circuit.branches
    for card, cards in circuit.cards(BranchCard):
        for text, branch in zip(cards.note("label").tolist(), branches.rows[card.letter].tolist()):
            if match := _BRANCH_LABEL.match(text):
                table, index, winding = match.groups()
                for side, (_, end) in SIDES[table].items():
                    if winding in (None, side):
                        found[table, int(index), side] = int(branches.nodes[branch, end]), branch
    return found
