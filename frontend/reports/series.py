"""The summary of a series, in words."""

from __future__ import annotations

import numpy as np

from ecsim.models.errors import name_some
from ecsim.results.base import Columns, height
from ecsim.results.series import CountedNote, SeriesSummary

_NAMED = 3
_LASTING, _LONG = 0.25, 24  # a share of at least so many snapshots


def duration(hours: float) -> str:
    if hours >= 1:
        return f"{hours:,.0f} h" if hours >= 100 else f"{hours:.3g} h"
    return f"{60 * hours:.3g} min" if hours >= 1 / 60 else f"{3600 * hours:.3g} s"


def _snapshots(number: int) -> str:
    return f"{number:,} snapshot{'' if number == 1 else 's'}"


def violation(table: Columns, row: int) -> str:
    kind, element, peak, hours = (table[key][row] for key in ("kind", "element", "peak", "hours"))
    time, length = (
        table["peak_time"][row],
        duration(hours) if np.isfinite(hours) else _snapshots(table["snapshots"][row]),
    )
    time += ", when the estimate was in doubt" if table["peak_doubtful"][row] else ""
    if kind == "overload":
        return f"{element} is overloaded for {length}, to {peak:.1f}% at {time}"
    side = "below" if kind == "undervoltage" else "above"
    return f"bus {element} is {side} {table['limit'][row]:.4g} p.u. for {length}, to {peak:.4f} at {time}"


def limits(result: SeriesSummary) -> list[str]:
    """The worst violations, a line each."""
    broken = result.tables["violations"]
    if (size := height(broken)) <= 1:
        return [f"1 limit is broken: {violation(broken, 0)}."] if size else []
    named = [f"  {violation(broken, row)}" for row in range(min(size, _NAMED))]
    return [f"{size:,} limits are broken{', among them' * (size > _NAMED)}:", *named]


def suspects(result: SeriesSummary) -> list[str]:
    meters = result.tables["meters"]
    rows = np.flatnonzero(meters["suspect"]).tolist()
    named = (f"{meters['tag'][k] or meters['name'][k]} ({meters['suspect'][k]:,})" for k in rows)
    return [f"Suspect readings, and in how many snapshots: {name_some(named, 6)}."] if rows else []


def counted(note: CountedNote) -> str:
    if note.count == 1:
        return f"{note.first}: {note.text}"
    return f"{_snapshots(note.count)} from {note.first} to {note.last}, the first: {note.text}"


def operation(result: SeriesSummary) -> list[str]:
    """The band of the voltages, the highest loading if that breaks no limit, and the losses."""
    buses, branches, totals, found = result.tables["buses"], result.tables["branches"], result.statistics, []
    if np.isfinite(buses["vm_min"]).any():
        low, high = np.nanargmin(buses["vm_min"]), np.nanargmax(buses["vm_max"])
        found.append(
            f"Voltages run from {buses['vm_min'][low]:.4f} p.u. at bus {buses['name'][low]} "
            f"to {buses['vm_max'][high]:.4f} at bus {buses['name'][high]}."
        )
    if np.isfinite(branches["loading_max"]).any() and "overload" not in result.tables["violations"]["kind"]:
        k = np.nanargmax(branches["loading_max"])
        found.append(f"The highest loading is {branches['loading_max'][k]:.1f}%, on {branches['name'][k]}.")
    if np.isfinite(mwh := totals.losses_mwh) and height(branches):
        energy = f"{mwh:,.2f} MWh" if abs(mwh) >= 1 else f"{1000 * mwh:.4g} kWh"
        part = f"the {totals.losses_share:.0%} that show them of " if totals.losses_share < 0.995 else ""
        found.append(f"Losses are {energy} in {part}{duration(totals.hours)}.")
    if result.flagged > _LASTING * (count := sum(result.counts.values())) and count >= _LONG:
        found.append("So many suspects speak of an error that lasts, which `ecsim calibrate` would find.")
    if totals.gap_hours:
        found.append(f"Gaps of {duration(totals.gap_hours)} in all count for nothing.")
    return found
