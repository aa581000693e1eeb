"""An error of the model in words, and as the cards that mend it."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ecsim.engine.diagnosis.model_errors.changes import (
    BranchChange,
    MissingInjection,
    MissingUnit,
    ParameterError,
    PhaseError,
    StatusError,
    card_of,
)
from ecsim.engine.diagnosis.model_errors.meter_changes import BadMeter, Rescaled, VarianceInflation
from ecsim.engine.diagnosis.model_errors.sizes import ModelError
from ecsim.models.errors import name_some
from ecsim.models.nameplate import tap_factor
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.editing.cards import change as edited
from ecsim.netlist.editing.targets import card_rows
from ecsim.netlist.table import Table
from ecsim.netlist.writer import card_keys, card_starts

_QUANTITIES = {"r": "resistance", "x": "reactance", "b": "charging susceptance"}
_GROUPS = {
    "injections": "the injections are written generation-positive",
    "generators": "the injections at generators are written generation-positive",
    "loads": "the injections at loads are written generation-positive",
    "flows": "the flows are written positive into their bus",
    "to_ends": "the flows at the branches' second ends are written positive into their bus",
    "reactive": "every reactive power has the other sign",
    "all": "all readings are written positive into their bus",
}
_DIGITS = 4  # that are written out
_NOISE = re.compile(r"=(-?\d+\.\d{12,}(?:e-\d+)?)")  # what rounding leaves of a change of unit


def entry(circuit: Circuit, error: ModelError) -> dict[str, Any]:
    """Its place in `model_errors`."""
    change = error.change
    found: dict[str, Any] = {
        "kind": change.kind,
        "element": change.element(circuit),
        "finding": finding(circuit, error),
    }
    found["alternatives"] = [alternative.element(circuit) for alternative in error.alternatives]
    found["alternative_findings"] = [claim(circuit, ModelError.unfitted(each)) for each in error.alternatives]
    return found | {"values": likely_values(circuit, error), "cards": cards(circuit, error), "fixed": error.fixed}


def mark(circuit: Circuit, error: ModelError) -> str:
    """Its short form in a row of a series, as in `[model error: status L4 open or L7]` and
    `[mended: parameter T1 tap=0.975+-0.0004]`."""
    change = error.change
    match change:
        case StatusError():
            what = "closed" if change.closed else "open"
        case ParameterError():
            what = " ".join(f"{key}={x:.6g}+-{sd:.3g}" for key, x, sd in zip(change.keys, error.values, error.sds))
        case Rescaled():
            quantities = (circuit.readings.quantities[k] for k in change.readings)
            what = f"{change.group or '+'.join(quantities)} factor={change.factor:.7g}"
        case MissingUnit():
            what = "ohm"
        case PhaseError():
            what = " ".join(["phase", *(f"{card}:{wire}" for card, wire in zip(change.cards, change.wires))])
        case _:
            figures = (f"{key}={value:.4g}" for key, value in likely_values(circuit, error).items())
            what = " ".join([*getattr(change, "wire", ""), *figures])
    alternatives = " ".join(alternative.element(circuit) for alternative in error.alternatives)
    state = "mended" if error.fixed else "model error"
    return f"[{state}: {change.kind} {change.element(circuit)} {what}{f' or {alternatives}' * bool(alternatives)}]"


def episode_entry(
    circuit: Circuit, error: ModelError, alternatives: list[str], first: str, last: str, count: int
) -> dict[str, Any]:
    """Its place in the `model_errors` of a series, in which `count` snapshots showed it."""
    found = entry(circuit, error)
    found["finding"] += f" From {first} to {last}, in {count:,} snapshots." if count > 1 else f" At {first} only."
    del found["alternative_findings"]  # a row keeps only their elements
    return found | {"alternatives": alternatives, "first": first, "last": last, "snapshots": count}


def likely_values(circuit: Circuit, error: ModelError) -> dict[str, float]:
    change, values = error.change, list(error.values)
    if isinstance(change, ParameterError):
        found = dict(zip(change.keys, values)) | {f"{key}_sd": sd for key, sd in zip(change.keys, error.sds)}
        return found | ({} if (position := _position(circuit, error)) is None else {"pos": position})
    if isinstance(change, MissingInjection):
        return {key: value * circuit.base_mva for key, value in zip(("p_mw", "q_mvar"), values)}
    return {"factor": change.factor} if isinstance(change, Rescaled | VarianceInflation) else {}


def finding(circuit: Circuit, error: ModelError) -> str:
    text = claim(circuit, error)
    text = text if text.startswith(error.change.element(circuit)) else text[0].upper() + text[1:]
    return f"{text}."


def claim(circuit: Circuit, error: ModelError) -> str:
    """What is really so, as a clause."""
    change = error.change
    name = change.element(circuit)
    match change:
        case StatusError():
            return f"{name} is {'closed' if change.closed else 'open'}"
        case MissingInjection():
            prefix, scale = ("M", 1) if math.hypot(*error.values) * circuit.base_mva >= 1 else ("k", 1000)
            size = "".join(
                f" {word} {value * circuit.base_mva * scale:.3g} {prefix}{unit}"
                for word, value, unit in zip(("that draws about", "and"), error.values, ("W", "VAr"))
            )
            size = f" on phase {change.wire}" * bool(change.wire) + size
            return f"something is connected at {name}{size}: the readings contradict the zero injection at bus {name}"
        case ParameterError():
            return f"{name}'s " + " and its ".join(_parameter(circuit, error, k) for k in range(len(change.keys)))
        case MissingUnit():
            return (
                f"{name} is the only branch with no unit, so its r and x seem to be in ohms (write pu if they are not)"
            )
        case PhaseError():
            moves = [f"{card} is on phase {wire}" for card, wire in zip(change.cards, change.wires)]
            return (
                moves[0] + f", with {name_some(change.cards[1:])}" * (len(moves) > 1)
                if len(set(change.wires)) == 1
                else ", ".join(moves)
            )
        case VarianceInflation():
            return f"the readings' deviations are too small throughout, by a factor of about {change.factor:g}"
        case Rescaled() if change.factor < 0:
            return _GROUPS[change.group] if change.group else f"{name} is reversed"
        case Rescaled():
            names = "every P and Q" if change.group else name_some(circuit.readings.names[k] for k in change.readings)
            size = f"{max(change.factor, 1 / change.factor):,.7g} times too {'small' if change.factor > 1 else 'large'}"
            verb = "are" if len(change.readings) > 1 and not change.group else "is"
            return f"{names} {verb} {size.replace('1.732051', '√3')}, as if in another unit"
    assert isinstance(change, BadMeter)
    return f"the meter {name} is bad"


def _parameter(circuit: Circuit, error: ModelError, place: int) -> str:
    assert isinstance(error.change, ParameterError)
    key, value = error.change.keys[place], error.values[place]
    table, row = card_of(circuit, error.change.branch)
    stated, sd = table.values[key][row], f" ± {error.sds[place]:.2g}" if error.sds else ""
    if (position := _position(circuit, error)) is not None:
        return (
            f"tap is at position {position:g}, not {np.nan_to_num(table.values['pos'][row]):g} (ratio {value:.4f}{sd})"
        )
    if key in _QUANTITIES:
        figure = f" ({key}={value:.4g}{sd} p.u.)" * bool(sd)
        return f"{_QUANTITIES[key]} is about {value / stated:.3g} times that stated{figure}"
    if key == "tap":
        return f"tap is about {value:.4f}{sd}, not {stated:.4f}"
    return f"phase shift is about {value:.2f}{sd} degrees, not {stated:g}"


def _position(circuit: Circuit, error: ModelError) -> float | None:
    """Of a tap changer, if one other than that stated has the ratio that was found."""
    if not (isinstance(error.change, ParameterError) and error.change.keys == ("tap",)):
        return None
    table, row = card_of(circuit, error.change.branch)
    card = {key: table.values[key][row] for key in ("step", "pos", "neutral", "tap")}
    if not abs(card["step"]) > 0:
        return None
    turns = tap_factor(card) * (error.values[0] / card["tap"]) ** (-1 if table.flags["tap2"][row] else 1)
    neutral = np.nan_to_num(card["neutral"])
    found = neutral + (turns - 1) / card["step"]
    slack = 4 * error.sds[0] / abs(error.values[0] / turns * card["step"]) if error.sds else 0.5
    nearest, stated = float(round(found)), np.nan_to_num(card["pos"], nan=neutral)
    return nearest if abs(found - nearest) <= max(slack, 0.1) and nearest != stated else None


def cards(circuit: Circuit, error: ModelError) -> list[str]:
    """Lines to put in place of the cards of the same names, or to add."""
    change = error.change
    mended = _with_parameters(circuit, error) if isinstance(change, ParameterError) else change.mend(circuit)
    if isinstance(change, BranchChange):
        table, row = card_of(mended, change.branch)
        return _lines(mended, table, [row])
    if isinstance(change, MissingInjection):
        name, loads = change.element(circuit), mended.tables["D"]
        remark = f" ; and take `zero` off `.bus {name}`" * bool(circuit.buses.zero[change.bus])
        return [f"{loads.names[-1]} {name}{f' ph={change.wire}' * bool(change.wire)}{remark}"]
    if isinstance(change, PhaseError):
        found = (entry for name in change.cards for entry in card_rows(mended, name).items())
        return [line for letter, rows in found for line in _lines(mended, mended.tables[letter], rows.tolist())]
    readings = mended.readings
    chosen = np.array(change.readings) if isinstance(change, Rescaled) else np.arange(len(readings))
    return [
        line
        for number, table in enumerate(readings.tables)
        for line in _lines(mended, table, np.unique(readings.row[chosen[readings.table[chosen] == number]]).tolist())
    ]


def _lines(circuit: Circuit, table: Table, rows: list[int]) -> list[str]:
    table = table.take(np.array(rows, int))
    keys = (
        [_NOISE.sub(lambda number: f"={float(number[1]):.12g}", text) for text in column]
        for column in card_keys(circuit, table).values()
    )
    return list(map("".join, zip(card_starts(circuit, table), *keys)))


def _with_parameters(circuit: Circuit, error: ModelError) -> Circuit:
    """The card keeps its form: a nameplate gets another `uk`, and a value keeps its unit."""
    change = error.change
    assert isinstance(change, ParameterError)
    table, row = card_of(circuit, change.branch)
    name, found = table.names[row], dict(zip(change.keys, error.values))
    if (position := _position(circuit, error)) is not None:
        return edited(circuit, name, {"pos": position})
    if "uk" in table.values and table.has("uk")[row] and "x" in found:
        stated = {key: column[row] for key, column in table.values.items()}
        ur = np.nan_to_num(np.fmax(stated["ur"], stated["pk"] / stated["s"]))
        ux = math.sqrt(stated["uk"] ** 2 - ur**2) * found["x"] / stated["x"]
        ur *= found["r"] / stated["r"] if "r" in found else 1.0
        keys = {"uk": math.copysign(math.hypot(ur, ux), stated["uk"])} | ({"ur": ur} if "r" in found else {})
        return edited(circuit, name, {key: f"{100 * value:.{_DIGITS}g}%" for key, value in keys.items()})
    card = table.take(np.array([row]))
    values = {key: np.array([value]) for key, value in found.items()}
    # A key that takes the place of another, as `b` does of `c`, is no longer added to that.
    values |= {other: np.array([np.nan]) for other in card.card.displaced_by(found) - found.keys()}
    spreads = {key: spread for key, spread in card.spreads.items() if key not in found}
    texts = card_keys(circuit, replace(card, values={**card.values, **values}, spreads=spreads))
    return edited(
        circuit, name, {key: _rounded(texts[key][0].partition("=")[2]) if key in texts else None for key in found}
    )


def _rounded(text: str) -> str:
    """The number at its start, whatever unit follows."""
    return re.sub(r"^-?[\d.]+(e[-+]?\d+)?", lambda number: f"{float(number[0]):.{_DIGITS + 1}g}", text)
