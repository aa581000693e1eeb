"""`.step`: the values that a parameter runs through."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

from ecsim.models.errors import did_you_mean
from ecsim.netlist import limits
from ecsim.netlist.elaboration.scope import Scope
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import Amount, BadValue
from ecsim.netlist.syntax.values import read_amount

_FORM = "the form is .step param NAME START STOP INCREMENT, or .step param NAME list VALUE ..."
_RATIOS = {"dec": 10.0, "oct": 2.0}


@dataclass(frozen=True)
class Step:
    name: str
    values: tuple[Amount, ...]


def read_steps(statements: list[Statement], scope: Scope) -> list[Step]:
    steps: list[Step] = []
    for statement in statements:
        with scope.reading(statement, partial(statement.at_word, 1)):
            step = _read_step(statement, scope)
            if any(step.name.lower() == other.name.lower() for other in steps):
                raise BadValue(f"'{step.name}' is already stepped")
            _check_count(len(step.values) * math.prod(len(other.values) for other in steps))
            steps.append(step)
            if step.name.lower() not in scope.definition.params:
                hint = did_you_mean(step.name, scope.definition.params) or f"add .param {step.name}=..."
                scope.warn(statement, f"no .param defines '{step.name}'", hint=hint)
    return steps


def _read_step(statement: Statement, scope: Scope) -> Step:
    words = statement.words[1:]
    spacing = words.pop(0).lower() if words and words[0].lower() in ("lin", *_RATIOS) else "lin"
    if words and words[0].lower() == "param":
        words.pop(0)
    if statement.keys or len(words) < 3 or not words[0].isidentifier():
        raise BadValue(_FORM)
    name, listed = words[0], words[1].lower() == "list"
    amounts = [read_amount(word, scope.lookup) for word in words[1 + listed :]]
    if listed:
        return Step(name, tuple(amounts))
    if len(amounts) != 3:
        raise BadValue(_FORM)
    units = {amount.unit for amount in (amounts if spacing == "lin" else amounts[:2]) if amount.value}
    if len(units) > 1:
        raise BadValue("start, stop and increment need the same unit")
    start, stop, stride = (amount.value for amount in amounts)
    unit = "".join(units)
    if spacing == "lin":
        if not stride or (stop - start) * stride < 0:
            raise BadValue("the increment does not lead from start to stop")
        values = [start + k * stride for k in range(_check_count((stop - start) / stride + 1))]
        scale = max(abs(start), abs(stop), abs(stride))
        values = [round(value, 14 - math.floor(math.log10(scale))) for value in values]
    else:
        if not 0 < start <= stop or stride < 1:
            raise BadValue(f"{spacing} needs 0 < start <= stop and at least one point per interval")
        count = _check_count(math.log(stop / start, _RATIOS[spacing]) * stride + 1)
        values = [start * _RATIOS[spacing] ** (k / stride) for k in range(count)]
    return Step(name, tuple(Amount(value, unit) for value in values))


def _check_count(count: float) -> int:
    if not count < limits.STEPS + 1:
        raise BadValue(f"this is more than the limit of {limits.STEPS:,} steps")
    return math.floor(count + 1e-9)
