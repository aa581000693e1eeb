"""Tap changers and switched shunts: where they stand, and how a `T` card's tap can move from there."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.cgmes.model import SIDE_NUMBERS, Frame, Model, column

_EVEN = 1e-5  # the most that a step may be off a straight line, in its ratio or as a share of the impedance


def settle_positions(model: Model) -> None:
    """Taps move to where they are measured, or else where SV has them. Controls are not simulated, which matters only
    without either."""
    network, cim, note = model.network, model.cim, model.omissions.note
    for kind in ("ratio", "phase"):
        taps = getattr(network, f"get_{kind}_tap_changers")(all_attributes=True)
        solved = np.where(model.solved, column(taps, "solved_tap_position"), np.nan)
        read = column(_measurements(model, kind, taps), "value")
        possible = (read >= taps["low_tap"]) & (read <= taps["high_tap"]) & (read % 1 == 0)
        note("transformer", cim.names(taps.index[~possible & ~np.isnan(read)]), "has no such tap as is measured")
        wanted = np.where(possible, read, solved)
        moved = taps.assign(wanted=wanted)[~np.isnan(wanted) & (wanted != taps["tap"])]
        for side, part in moved.groupby("side"):
            positions = part["wanted"].to_numpy(int)
            if side:  # only a three-winding transformer's has one
                key = f"{kind}_tap_position{SIDE_NUMBERS[side]}"
                network.update_3_windings_transformers(id=part.index, **{key: positions})
            else:
                getattr(network, f"update_{kind}_tap_changers")(id=part.index, tap=positions)
        stated = np.where(np.isnan(solved), taps["tap"], solved)
        model.disagree("transformer", cim.names(taps.index[~possible & (stated != taps["tap"])]), "its tap")
        note("transformer", cim.names(taps.index[possible & (read != stated)]), "its tap is taken where it is measured")
        held = taps.index[taps["regulating"] & np.isnan(wanted)]
        note("transformer", cim.names(held), "its tap control is left out, and the tap held")
    _settle_shunts(model)


def _settle_shunts(model: Model) -> None:
    network = model.network
    shunts = model.table("shunt_compensators")
    solved = column(shunts, "solved_section_count")
    moved = shunts[~np.isnan(solved) & (solved != shunts["section_count"]) & model.solved]
    network.update_shunt_compensators(id=moved.index, section_count=moved["solved_section_count"].to_numpy(int))
    model.disagree("shunt", moved["name"], "its sections")
    held = shunts["name"][shunts["voltage_regulation_on"] & (np.isnan(solved) | (not model.solved))]
    model.omissions.note("shunt", held, "its voltage control is left out, and its sections held")
    for kind, key, owner in (
        ("SvTapStep", "position", "TapChanger"),
        ("SvShuntCompensatorSections", "sections", "ShuntCompensator"),
    ):
        ids = np.array(model.cim.of_class(kind), object)
        between = model.cim.texts(f"{kind}.{owner}", ids[model.cim.numbers(f"{kind}.{key}", ids) % 1 > 0])
        model.omissions.note(owner, model.cim.names(between), "SV has it between two steps, and a whole one is taken")


def _measurements(model: Model, kind: str, taps: Frame) -> Frame:
    """The `value` and the `tag` of the position of each of the library's tap changers."""
    aliases, prefix = model.network.get_aliases(), f"CGMES.{kind.title()}TapChanger"
    aliases = aliases[aliases["alias_type"].astype(str).str.startswith(prefix)]
    known: dict[tuple[str, str], list[str]] = {}
    for unit, mrid, name in zip(aliases.index, aliases["alias"], aliases["alias_type"]):
        for side in ("", name.removeprefix(prefix)):
            known.setdefault((unit, side), []).append(mrid)
    # The library makes one of two changers on a two-winding transformer, whose position is then neither's.
    found = (known.get((unit, SIDE_NUMBERS.get(side, "")), []) for unit, side in taps["side"].items())
    return model.discretes.positions.reindex([mrids[0] if len(mrids) == 1 else "" for mrids in found])


def tap_changers(model: Model, units: Frame, leg: str) -> dict[str, Any]:
    """The keys of the `T` cards whose ratio moves in even steps. `pos` is the position as the file numbers it."""
    taps = model.network.get_ratio_tap_changers(all_attributes=True)
    taps["tag"] = _measurements(model, "ratio", taps)["tag"].to_numpy()
    steps = model.network.get_ratio_tap_changer_steps(all_attributes=True)
    taps, steps = (frame[frame["side"].map(SIDE_NUMBERS).fillna("") == leg] for frame in (taps, steps))
    lines = {unit: line for unit, table in steps.groupby(level=0) if (line := _straight_line(table, bool(leg)))}
    found = pd.DataFrame.from_dict(lines, "index", columns=["step", "neutral", "tap2"]).join(taps[["tap", "tag"]])
    found = found.reindex(units.index)
    neutral = column(found, "neutral")
    keys = {"step": column(found, "step"), "pos": column(found, "tap"), "neutral": np.where(neutral, neutral, np.nan)}
    return keys | {"tap2": found["tap2"].eq(True).to_numpy(), "pos.tag": found["tag"].fillna("").to_numpy(object)}


def _straight_line(table: Frame, is_leg: bool) -> tuple[float, float, bool] | None:
    """The step, the neutral position, and whether it is the second winding whose turns change.

    The library's ratio is the second winding's over the first's, and its impedances are seen from the second.
    """
    positions, ratio = table.index.get_level_values(1).to_numpy(float), table["rho"].to_numpy()
    for second, turns, ohms in ((False, 1 / ratio, 1.0), (True, ratio, ratio**2))[: 1 if is_leg else 2]:
        step = (turns[-1] - turns[0]) / (positions[-1] - positions[0])
        even = np.abs(turns - turns[0] - step * (positions - positions[0])).max() < _EVEN
        if even and _EVEN < abs(step) < 0.5 and np.abs(1 + table["x"].to_numpy() / 100 - ohms).max() < _EVEN:
            return round(step, 12), round(positions[0] + (1 - turns[0]) / step, 6), second
    return None
