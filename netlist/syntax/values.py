"""The forms of a value: an amount, an amount with a deviation, or an interval."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from ecsim.models.card import Dimension
from ecsim.netlist import limits
from ecsim.netlist.syntax.expressions import Lookup, evaluate, is_parameter
from ecsim.netlist.syntax.units import (
    NUMBER,
    SUFFIX,
    Amount,
    BadValue,
    literal,
    per_unit,
    plain_unit,
    spelling,
    with_suffix,
)

_QUOTED = r"\{(?:[^{}]|\{[^{}]*+\})*+\}|'[^']*+'"
_ATOM = rf"[+-]?(?:(?:{NUMBER}|{_QUOTED}){SUFFIX}|[^\W\d]\w*+)"
_UNSIGNED = re.compile(_ATOM.removeprefix("[+-]?"))
_COMPUTED = re.compile(rf"([+-]?)(?:({_QUOTED})({SUFFIX})|([^\W\d]\w*+))")
_READING = re.compile(rf"({_ATOM}|\?{SUFFIX})(?:\s*+(?:\+-|±|\+/-)\s*+({_ATOM}))?")
_SUFFIX = re.compile(rf"[+-]?(?:{NUMBER}|{_QUOTED}|\?)({SUFFIX})")
_INTERVAL = re.compile(rf"\[\s*+({_ATOM})\s*+,\s*+({_ATOM})\s*+\]({SUFFIX})")


class Value(NamedTuple):
    """In per unit or degrees, with NaN in the fields that the written form does not use, and in `value`
    for a reading that is still to come. `unit` is the one that was written."""

    value: float
    sd: float = math.nan
    relative: float = math.nan
    low: float = math.nan
    high: float = math.nan
    unit: str = ""


def read_amount(text: str, lookup: Lookup, depth: int = 0) -> Amount:
    if len(text) > limits.EXPRESSION_LENGTH + 2:
        raise _unreadable(text)
    if (amount := literal(text)) is not None:
        return amount
    match = _COMPUTED.fullmatch(text)
    if not match:
        raise _unreadable(text)
    sign, quoted, suffix, name = match.groups()
    value, unit = evaluate(name or quoted[1:-1], lookup, depth)
    value = -value if sign == "-" else value
    if suffix and unit not in ("", "%"):
        raise BadValue(f"the expression is already in {unit}", f"drop '{suffix}'")
    return with_suffix(value, suffix) if suffix else Amount(value, unit)


def read_expression(text: str, lookup: Lookup, depth: int = 0) -> Amount:
    """A parameter's value, for which the braces are optional."""
    if "+-" in text and text[0] not in "{'":
        raise BadValue("a parameter is one number and carries no deviation", "write vm={v}+-{sd} where it is used")
    if _COMPUTED.fullmatch(text) or (re.search(r"\d,\d", text) and "(" not in text):
        return read_amount(text, lookup, depth)
    return evaluate(text, lookup, depth)


def read_deviation(amount: Amount, dimension: Dimension, mva: float, kv: float) -> tuple[float, float]:
    """The absolute and the relative deviation; one of them is NaN."""
    if amount.value < 0:
        raise BadValue("a deviation cannot be negative")
    return (math.nan, amount.value) if amount.unit == "%" else (per_unit(amount, dimension, mva, kv), math.nan)


def read_value(text: str, lookup: Lookup, dimension: Dimension, mva: float, kv: float) -> Value:
    if len(text) > 2 * limits.EXPRESSION_LENGTH:
        raise _unreadable(text)
    if match := _READING.fullmatch(text):
        awaited = text[0] == "?"
        amount = with_suffix(1.0, match[1][1:]) if awaited else read_amount(match[1], lookup)
        if dimension is Dimension.LENGTH and not (awaited or match[2]):
            return _length(text, amount)
        if dimension is Dimension.CAPACITANCE and amount.value and amount.unit in ("", "%", "pu"):
            raise BadValue("a capacitance needs its unit", "use nF, uF or pF, alone or per length as in 273nF/km")
        if dimension is Dimension.ENERGY and amount.value and amount.unit in ("", "%", "pu"):
            raise BadValue("an energy needs its unit", "use kWh or MWh")
        value, unit = per_unit(amount, dimension, mva, kv), _unit(match[1], amount)
        if awaited:
            value, unit = math.nan, unit or plain_unit(dimension) or "pu"
        if not match[2]:
            return Value(value, unit=unit)
        if match[2].lower() == "inf" and not is_parameter("inf", lookup):
            return Value(value, math.inf, unit=unit)
        deviation = read_amount(match[2], lookup)
        _check_units(text, amount, deviation)
        if not unit and deviation.unit != "%":
            unit = _unit(match[2], deviation)
        return Value(value, *read_deviation(deviation, dimension, mva, kv), unit=unit)
    if match := _INTERVAL.fullmatch(text):
        ends = [read_amount(end, lookup) for end in match.group(1, 2)]
        if match[3] and any(end.unit for end in ends):
            raise BadValue("the unit is given both inside and after the brackets")
        ends = [with_suffix(end.value, match[3]) if match[3] else end for end in ends]
        _check_units(text, *ends)
        low, high = (per_unit(end, dimension, mva, kv) for end in ends)
        if low > high:
            raise BadValue("the bounds are reversed", f"write [{match[2]},{match[1]}]{match[3]}")
        unit = spelling(match[3]) or _unit(match[2], ends[1]) or _unit(match[1], ends[0])
        return Value((low + high) / 2, low=low, high=high, unit=unit)
    raise _unreadable(text)


def read_text(text: str) -> str:
    """A word, or anything in double quotes, inside which a quote is doubled."""
    return text[1:-1].replace('""', '"') if len(text) > 1 and text[0] == text[-1] == '"' else text


def read_yes(text: str) -> bool:
    if (word := text.lower().removesuffix(".0")) not in ("", "yes", "true", "1", "no", "false", "0"):
        raise BadValue(f"'{text[:40]}' is neither yes nor no")
    return word in ("yes", "true", "1")


def _unit(text: str, amount: Amount) -> str:
    match = _SUFFIX.fullmatch(text) if amount.unit else None
    return (spelling(match[1]) if match else "") or amount.unit


def _length(text: str, amount: Amount) -> Value:
    """Here m is metres, and SPICE's milli has already made km of them."""
    match = _SUFFIX.fullmatch(text)
    if match and match[1].lower() == "m":
        return Value(amount.value, unit="m")
    if amount.unit != "km":
        hint = "" if amount.unit else f"write {with_unit(text, 'km')} if that is meant; "
        raise BadValue("a length needs its unit", hint + "the units are km, m, mi, kft and ft")
    return Value(amount.value, unit=_unit(text, amount))


def with_unit(text: str, unit: str, replacing: bool = False) -> str:
    """The text with this unit on each number that has none, or on each but a percentage. For hints."""

    def mended(match: re.Match[str]) -> str:
        atom = _SUFFIX.fullmatch(match[0])
        if not atom or (atom[1] and not spelling(atom[1])):
            return match[0] if match[0].lower() == "inf" else f"{{{match[0]}}}{unit}"
        keeps = atom[1] and (not replacing or (atom[1] == "%" and match.start() > 0))
        return match[0] if keeps else match[0].removesuffix(atom[1]) + unit

    if interval := _INTERVAL.fullmatch(text):
        return "[" + ",".join(with_unit(end, unit, replacing) for end in interval.group(1, 2)) + "]"
    return _UNSIGNED.sub(mended, text)


def resolved(text: str, lookup: Lookup) -> str:
    """The text with its expressions worked out, so that it means the same in any scope."""

    def number(match: re.Match[str]) -> str:
        if literal(match[0]) is not None:
            return match[0]
        value, unit = read_amount(match[0], lookup)
        return f"{value * 100 if unit == '%' else value!r}{unit}"

    head, bracket, unit = text.rpartition("]") if text[0] == "[" else (text, "", "")
    return _UNSIGNED.sub(number, head) + bracket + unit


def _check_units(text: str, first: Amount, second: Amount) -> None:
    """In 50MW+-1 the 1 could be megawatts or per unit, a factor of 100 apart."""
    if (
        second.unit != "%"
        and first.value
        and second.value
        and first.unit.endswith("/km") != second.unit.endswith("/km")
    ):
        raise BadValue("only one of the two numbers is per length", "give both the same unit")
    for bare, other in ((first, second), (second, first)):
        harmless = other.unit in ("", "%", "pu") or (other.unit == "deg" and "rad" not in text.lower())
        if bare.value and not bare.unit and not harmless:
            raise BadValue(
                "only one of the two numbers has a unit", f"write {with_unit(text, _written_unit(text))}, or mark it pu"
            )


def _written_unit(text: str) -> str:
    suffixes = (spelling(suffix) for suffix in _SUFFIX.findall(text))
    return next((unit for unit in suffixes if unit), "pu")


def _unreadable(text: str) -> BadValue:
    if len(text) > limits.EXPRESSION_LENGTH:
        return BadValue(f"the value is longer than the limit of {limits.EXPRESSION_LENGTH:,} characters")
    if text.count("{") != text.count("}") or text.count("[") != text.count("]"):
        hint = "a bracket is not closed on this line"
    elif text[0] == "[":
        hint = "an interval is [low,high], with decimal points"
    elif re.search(r"\d,\d", text):
        hint = f"use a decimal point: {text.replace(',', '.')}"
    elif re.search(r"[0-9}][A-Za-zµμΩ]+/[A-Za-z]+$", text):
        hint = "a value per length is per km, m, mi, kft or ft, as in 0.12ohm/km"
    elif re.search(r"[0-9}]/(km|m|mi|kft|ft)$", text):
        hint = "a value per length needs its unit, as in 0.12ohm/km"
    elif re.search(r"\w[*/+^-]+\w", text):
        parts = (part if re.fullmatch(_ATOM, part) else f"{{{part}}}" for part in re.split(r"\+-|±|\+/-", text))
        hint = f"arithmetic goes in braces: {'+-'.join(parts)}"
    else:
        hint = "write a number, NUMBER+-DEVIATION or [LOW,HIGH]"
    return BadValue(f"cannot read the value '{text[:60]}'", hint)
