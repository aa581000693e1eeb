"""Joins a table's rows of import and export into one reading."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.formats.tables.rows import Rows
from ecsim.models.errors import InputError, Position
from ecsim.netlist.syntax.units import is_energy


def netted(rows: Rows) -> Rows:
    """Two energies of one place whose scales differ in sign are its import and its export. The first row stays, with
    their sum and the other's tag."""
    places: dict[tuple[object, ...], list[int]] = {}
    for row in (row for row, unit in enumerate(rows.units.tolist()) if is_energy(unit)):
        place = tuple(column[row] for column in (rows.keys, rows.bus, rows.branch, rows.legs, rows.devices))
        places.setdefault(place, []).append(row)
    pairs = [found for found in places.values() if len(found) == 2 and rows.scales[found].prod() < 0]
    if not pairs:
        return rows
    one, other = np.array(pairs).T
    unlike = (rows.units[one] != rows.units[other]) | (rows.scales[one] != -rows.scales[other])
    unlike |= (rows.registers[one] != rows.registers[other]) | ((rows.tags[one] == "") != (rows.tags[other] == ""))
    for first, second in zip(one[unlike], other[unlike]):
        message = f"this row and row {rows.lines[first]} are one meter's import and export, but they differ"
        hint = "give both the same unit and `register`, scales of one size, and a tag each or none"
        raise InputError.of(message, Position(rows.name, int(rows.lines[second])), hint)
    values, sd, exports = rows.values.copy(), rows.sd.copy(), rows.exports.copy()
    values[one] += values[other]
    sd[one] = np.hypot(sd[one], np.nan_to_num(sd[other]))
    exports[one] = rows.tags[other]
    joined = replace(rows, values=values, sd=sd, exports=exports)
    columns = {key: column for key, column in vars(joined).items() if isinstance(column, np.ndarray)}
    return replace(joined, **{key: np.delete(column, other) for key, column in columns.items()})  # type: ignore[arg-type]
