"""Turns each three-winding transformer into its star: `T1` becomes `T1_1`, `T1_2` and `T1_3`, meeting at `T1.star`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.models import three_winding, transformer
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.derived import worked_out
from ecsim.netlist.elaboration.grouping import star_point
from ecsim.netlist.elaboration.tabulate import Rows, Tabulator
from ecsim.netlist.table import Table


def with_stars(plain: Rows, triple: Rows, tabulator: Tabulator) -> Rows:
    """The two-winding transformers and the legs of the others, in file order. Gives the star points their bases."""
    table, reader = triple.table, tabulator.reader
    if not len(table):
        return plain
    stars = np.array([reader.bus_index[star_point(name).lower()] for name in table.names])
    reader.kv[stars] = reader.kv[table.nodes[:, 0]]
    tables = [plain.table]
    with np.errstate(all="ignore"):  # the card's checks have reported what cannot be worked out
        legs = three_winding.legs(table.values)
    for end, (winding, values) in enumerate(zip(three_winding.WINDINGS, legs)):
        sources = {key: key for key in values} | {"s": f"s{winding}", "v1": f"v{winding}", "v2": "v1"}
        leg = Table.build(
            transformer.CARD,
            [f"{name}_{winding}" for name in table.names],
            np.column_stack([table.nodes[:, end], stars]),
            table.order,
            values,
            spreads={key: spread for key, spread in table.spreads.items() if key in values},
            flags={"off": table.flags["off"], "leg": np.ones(len(table), bool)},
            notes={f"{key}.unit": table.note(f"{source}.unit") for key, source in sources.items()},
            source=table.source,
            line=table.line,
        )
        if end == 0 and "pos.tag" in table.notes:
            leg = replace(leg, notes={**leg.notes, "pos.tag": table.notes["pos.tag"]})
        tables.append(worked_out(leg, tabulator.bases(leg)))
    joined = Table.joined(tables)
    rows = np.argsort(joined.order, kind="stable")
    statements, scopes = [*plain.statements, *3 * list(triple.statements)], plain.scopes + 3 * triple.scopes
    return replace(
        plain, table=joined.take(rows), statements=[statements[k] for k in rows], scopes=[scopes[k] for k in rows]
    )


def legs_by_transformer(circuit: Circuit) -> dict[str, list[int]]:
    """The rows of the `T` table that each three-winding transformer became, by its name in lower case."""
    found: dict[str, list[int]] = {}
    if table := circuit.tables.get("T"):
        for row in np.flatnonzero(table.flags["leg"]).tolist():
            found.setdefault(table.names[row].rpartition("_")[0].lower(), []).append(row)
    return found
