"""`{expressions}`: parsed by Lark and evaluated on floats, with their units carried along."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from lark import Lark, Tree, UnexpectedInput

from ecsim.models.errors import did_you_mean
from ecsim.netlist import limits
from ecsim.netlist.syntax.units import LENGTHS, Amount, BadValue, literal

Lookup = Callable[[str, int], Amount]

FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "floor", "ceil", "hypot", "pow")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    "ln": math.log,
    "abs": abs,
    "min": min,
    "max": max,
}
_KEEP_UNIT = ("abs", "min", "max", "hypot")
_PER_LENGTH = ("ohm", "S", "nF")
_OPERATORS: dict[str, Callable[[float, float], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": math.pow,
    "^": math.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "&&": lambda a, b: bool(a and b),
    "||": lambda a, b: bool(a or b),
}


@cache
def _parser() -> Lark:
    return Lark.open("expression.lark", rel_to=__file__, parser="lalr")


@lru_cache(maxsize=4096)
def _parse(text: str) -> Tree:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise BadValue(f"the expression is longer than the limit of {limits.EXPRESSION_LENGTH:,} characters")
    try:
        return _parser().parse(text)
    except UnexpectedInput as error:
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        where = "it ends too early" if ended else f"it goes wrong at '{text[error.pos_in_stream or 0 :][:20]}'"
        raise BadValue(f"cannot read the expression: {where}") from None


def evaluate(text: str, lookup: Lookup, depth: int = 0) -> Amount:
    """`depth` counts nesting through parameters too, so that no chain of them can exhaust the stack."""
    try:
        return _walk(_parse(text), lookup, depth)
    except ZeroDivisionError:
        raise BadValue("the expression divides by zero") from None
    except OverflowError:
        raise BadValue("the expression's value is too large") from None
    except ValueError:
        raise BadValue("the expression has no real value") from None


def _walk(node: Any, lookup: Lookup, depth: int) -> Amount:
    if depth > limits.EXPRESSION_DEPTH:
        raise BadValue(f"the expression nests deeper than the limit of {limits.EXPRESSION_DEPTH}")
    parts, depth = node.children, depth + 1
    if node.data == "number":
        return literal(parts[0]) or Amount(0.0)
    if node.data == "name":
        return lookup(str(parts[0]), depth)
    if node.data == "choice":
        return _walk(parts[1 if _walk(parts[0], lookup, depth).value else 2], lookup, depth)
    if node.data == "unary":
        value, unit = _walk(parts[1], lookup, depth)
        return Amount(-value if parts[0] == "-" else value, unit)
    if node.data == "call":
        return _call(parts[0].lower(), [_walk(part, lookup, depth) for part in parts[1:]])
    pending = []  # a long sum leans left; following it in a loop keeps it from counting as nesting
    while node.data == "binary":
        node, symbol, right = node.children
        pending.append((str(symbol), right))
    total = _walk(node, lookup, depth)
    for symbol, right in reversed(pending):
        per_length = symbol == "/" and right.data == "name" and total.unit in _PER_LENGTH
        if per_length and (name := right.children[0].lower()) in LENGTHS and not is_parameter(name, lookup):
            total = Amount(total.value / LENGTHS[name], f"{total.unit}/km")
        else:
            total = _combine(symbol, total, _walk(right, lookup, depth))
    return total


def is_parameter(name: str, lookup: Lookup) -> bool:
    try:
        lookup(name, 0)
    except BadValue:
        return False
    return True


def _physical(amount: Amount) -> str:
    return "" if amount.unit in ("%", "pu") else amount.unit


def _finite(value: float, unit: str) -> Amount:
    if not abs(value) < 1e100:
        raise OverflowError
    return Amount(float(value), unit)


def _combine(symbol: str, a: Amount, b: Amount) -> Amount:
    left, right = _physical(a), _physical(b)
    if symbol == "*" and not (left and right):
        unit = left or right or ("%" if "%" in (a.unit, b.unit) else "")
    elif symbol == "*" and "km" in (left, right) and (left.endswith("/km") or right.endswith("/km")):
        unit = (right if left == "km" else left).removesuffix("/km")
    elif symbol == "/" and right == "km" and left in _PER_LENGTH:
        unit = f"{left}/km"
    elif symbol == "/" and right in ("", left):
        unit = "" if right or b.unit == "%" else a.unit
    elif symbol in "+-" and left == right:
        unit = a.unit if a.unit == b.unit else ""
    elif (symbol[0] in "<>=!&|" and (left == right or not a.value or not b.value)) or (not left and not right):
        unit = ""
    else:
        raise BadValue(
            f"cannot work out {left or 'a plain number'} {symbol} {right or 'a plain number'}",
            "compute with plain numbers and put the unit after the brace, as in {a*b}MW",
        )
    return _finite(_OPERATORS[symbol](a.value, b.value), unit)


def _call(name: str, arguments: list[Amount]) -> Amount:
    if name not in FUNCTIONS:
        raise BadValue(f"unknown function '{name}'", did_you_mean(name, FUNCTIONS))
    units = {_physical(argument) for argument in arguments}
    values = [argument.value for argument in arguments]
    unit = ""
    if name in _KEEP_UNIT and len(units) == 1:
        unit = arguments[0].unit if len({argument.unit for argument in arguments}) == 1 else ""
    elif name in ("sin", "cos", "tan") and units == {"deg"}:
        values = [math.radians(value) for value in values]
    elif units != {""} and not (name == "atan2" and len(units) == 1):
        raise BadValue(f"{name}() takes plain numbers, not {' and '.join(sorted(units - {''}))}")
    try:
        return _finite(FUNCTIONS[name](*values), unit)
    except TypeError:
        raise BadValue(f"{name}() does not take {len(values)} argument(s)") from None
