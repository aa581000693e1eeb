"""`.subckt` and `X`: sorts statements into definitions, then expands every call."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ecsim.models import CARDS
from ecsim.models.errors import did_you_mean
from ecsim.netlist import limits
from ecsim.netlist.elaboration.log import Log
from ecsim.netlist.elaboration.scope import GROUND_NAMES, Definition, Scope
from ecsim.netlist.syntax.runs import Run
from ecsim.netlist.syntax.statements import Statement

_LOCAL_DIRECTIVES = (".bus", ".truth")


def card_letter(name: str) -> str:
    """The first letter, except in a flattened name such as X1.L2, where it is that of the last part."""
    letter = name[0].upper()
    if letter == "X" and "." in name and (last := name.rpartition(".")[2][:1].upper()) in CARDS:
        return last
    return letter


def outline(
    statements: list[Statement], log: Log, outer: Definition | None = None
) -> tuple[Definition, list[Statement]]:
    """What the statements define, and apart from that their cards and directives: a circuit keeps only the former."""
    top = here = Definition(outer=outer)
    for statement in statements:
        directive = statement.words[0].lower()
        if directive[0] != "." or directive in _LOCAL_DIRECTIVES:
            here.body += statement.cards() if isinstance(statement, Run) and here is not top else [statement]
        elif directive == ".subckt":
            here = _open(statement, here, log)
        elif directive == ".ends":
            here = _close(statement, here, log)
        elif directive == ".param":
            if len(statement.words) > 1 or not statement.keys:
                hint = "an expression with blanks goes in braces"
                _error(log, statement, "the form is .param NAME=VALUE ...", 1, hint)
            _add_params(statement, here, log)
        elif directive == ".model":
            _add_model(statement, here, log)
        elif directive == ".phases" and here is top:
            if statement.keys or statement.words[1:] not in (["1"], ["3"]):
                _error(log, statement, "the form is .phases 3", 1, "a balanced netlist needs no such line")
            top.phases = max(top.phases, 1 if statement.words[1:] == ["1"] else 3)
        elif here is top:
            here.body.append(statement)
        else:
            _error(log, statement, f"{directive} cannot stand inside a .subckt", hint="is an .ends missing?")
    if here.header:
        raise log.refuse("this .subckt has no .ends", here.header.at_word(), trail=here.header.source.trail)
    _check_size(top, log)
    body, top.body = top.body, []
    return top, body


def _error(log: Log, statement: Statement, message: str, word: int = 0, hint: str = "") -> None:
    log.error(message, statement.at_word(word), hint, statement.source.trail)


def _open(header: Statement, outer: Definition, log: Log) -> Definition:
    definition = Definition(header, outer)
    if len(list(outer.chain())) > limits.SUBCIRCUIT_DEPTH:
        raise log.refuse(f"definitions nest deeper than the limit of {limits.SUBCIRCUIT_DEPTH}", header.at_word())
    if len(header.words) < 2:
        _error(log, header, "the form is .subckt NAME PORT ... [KEY=DEFAULT ...]")
        return definition
    ports = [port.lower() for port in header.words[2:]]
    if len(set(ports)) < len(ports) or set(ports) & set(GROUND_NAMES):
        _error(log, header, "each port needs a name of its own, and ground is not a port", 2)
    first = outer.subcircuits.setdefault(header.words[1].lower(), definition).header
    if first and first is not header:  # the same statement again is one library included twice
        _error(log, header, f"subcircuit '{header.words[1]}' is already defined at {first.at_word()}", 1)
    _add_params(header, definition, log)
    return definition


def _close(statement: Statement, here: Definition, log: Log) -> Definition:
    if not here.header or not here.outer:
        _error(log, statement, ".ends has no .subckt")
        return here
    if statement.words[1:] and [w.lower() for w in statement.words[1:]] != [w.lower() for w in here.header.words[1:2]]:
        _error(log, statement, f"this closes the .subckt at {here.header.at_word()}, which has another name", 1)
    return here.outer


def _add_params(statement: Statement, here: Definition, log: Log) -> None:
    for index, key in enumerate(statement.keys):
        earlier = here.params.get(key.lower())
        if earlier and earlier != (statement, index):
            message = f"parameter '{key}' is set again; this value replaces the one at {earlier[0].at_key(earlier[1])}"
            log.warn(message, statement.at_key(index), trail=statement.source.trail)
        here.params[key.lower()] = statement, index


def _add_model(statement: Statement, here: Definition, log: Log) -> None:
    if len(statement.words) != 3:
        _error(log, statement, "the form is .model NAME line|transformer|pmu|rtu KEY=VALUE ...", 3)
    elif (first := here.models.setdefault(statement.words[1].lower(), statement)) is not statement:
        _error(log, statement, f"model '{statement.words[1]}' is already defined at {first.at_word()}", 1)


def _callee(statement: Statement, definition: Definition) -> Definition | None:
    words = statement.words[:-1] if statement.words[-1].lower() == "off" else statement.words
    return definition.subcircuit(words[-1]) if statement.name[0] in "Xx" and len(words) > 1 else None


def _check_size(top: Definition, log: Log) -> None:
    """Refuses recursion and runaway growth by counting, before anything is expanded."""
    sizes: dict[Definition, tuple[int, int, int]] = {}

    def measure(definition: Definition, callers: tuple[Definition, ...]) -> tuple[int, int, int]:
        """Statements, characters of expressions, and depth."""
        if definition not in sizes:
            cards, work, depth = sum(statement.size for statement in definition.body), 0, 0
            if callers:
                texts = [statement.values[index] for statement, index in definition.params.values()]
                texts += [text for statement in definition.body for text in statement.values]
                work = sum(len(text) for text in texts if re.search(r"[{'*/(]", text))
            for statement in definition.body:
                if statement.words[0][0] not in "Xx" or not (callee := _callee(statement, definition)):
                    continue
                if callee is definition or callee in callers:
                    raise log.refuse("recursive subcircuit: this call leads back to itself", statement.at_word())
                inner = measure(callee, (*callers, definition)) if len(callers) < limits.SUBCIRCUIT_DEPTH else (0, 0, 1)
                cards, work, depth = cards + inner[0], work + inner[1], max(depth, inner[2] + 1)
                if len(callers) + depth > limits.SUBCIRCUIT_DEPTH:
                    message = f"subcircuits nest deeper than the limit of {limits.SUBCIRCUIT_DEPTH}"
                    raise log.refuse(message, statement.at_word())
                if cards > limits.CARDS or work > limits.EXPRESSION_WORK:
                    limit = f"{limits.CARDS:,} cards or {limits.EXPRESSION_WORK:,} characters of expressions"
                    raise log.refuse(f"subcircuits expand past the limit of {limit}", statement.at_word())
            sizes[definition] = cards, work, depth
        return sizes[definition]

    if measure(top, ())[0] > limits.CARDS:
        raise log.refuse(f"the netlist has more than the limit of {limits.CARDS:,} cards", top.body[-1].at_word())


def flatten(body: list[Statement], scope: Scope) -> Iterator[tuple[Statement, Scope]]:
    """Every card and directive, with the instance that it belongs to."""
    calls: dict[str, Statement] = {}
    for statement in body:
        if statement.words[0][0] not in "Xx":
            yield statement, scope
        elif callee := _callee(statement, scope.definition):
            if (name := statement.name.lower()) in calls:
                scope.error(statement, f"the name '{statement.name}' is already used at {calls[name].at_word()}")
            elif instance := _instantiate(statement, callee, scope):
                yield from flatten(callee.body, instance)
            calls.setdefault(name, statement)
        elif card_letter(statement.name) != "X":
            yield statement, scope
        else:
            visible = [name for definition in scope.definition.chain() for name in definition.subcircuits]
            last = len(statement.words) - 1 - (statement.words[-1].lower() == "off")
            hint = did_you_mean(statement.words[last], visible) or "the form is Xname PORT ... SUBCIRCUIT"
            scope.error(statement, f"unknown subcircuit '{statement.words[last]}'", statement.at_word(last), hint)


def _instantiate(call: Statement, callee: Definition, caller: Scope) -> Scope | None:
    off = call.words[-1].lower() == "off"
    *nodes, name = call.words[1 : len(call.words) - off]
    ports = callee.header.words[2:] if callee.header else []
    if len(nodes) != len(ports):
        caller.error(call, f"'{name}' has {len(ports)} ports ({' '.join(ports)}), but {call.name} gives {len(nodes)}")
        return None
    keys = [key.lower() for key in call.keys]
    for index, key in enumerate(keys):
        if key not in callee.params:
            caller.error(
                call, f"'{name}' has no parameter '{key}'", call.at_key(index), did_you_mean(key, callee.params)
            )
        elif key in keys[:index]:
            caller.error(call, f"{key}= is given twice", call.at_key(index))
    prefix = f"{caller.prefix}{call.name}."
    if len(prefix) > limits.NAME_LENGTH:
        raise caller.log.refuse(f"the dotted name is over the limit of {limits.NAME_LENGTH} characters", call.at_word())
    outer = next(scope for scope in caller.chain() if scope.definition is callee.outer)
    joined = {port.lower(): caller.node(node) for port, node in zip(ports, nodes)}
    return Scope(callee, caller.log, prefix, outer, caller, call, caller.off or off, joined)
