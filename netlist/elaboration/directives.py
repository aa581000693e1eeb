"""The directives that set up a run: `.base`, `.options`, the analyses and `.print`."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ecsim.models.errors import did_you_mean
from ecsim.netlist.circuit import Circuit, Printed, ReadingsFile
from ecsim.netlist.elaboration.includes import beside
from ecsim.netlist.elaboration.scope import Scope
from ecsim.netlist.options import DECLARED, Analysis, read_option
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import BadValue
from ecsim.netlist.syntax.values import read_amount

ANALYSES = (".pf", ".se", ".mc")
BUS_QUANTITIES = ("vm", "va", "vr", "vi", "vm_sd", "va_sd")
BRANCH_QUANTITIES = ("p_from", "q_from", "p_to", "q_to")
_KNOWN: tuple[str, ...] = (
    ".base",
    ".bus",
    ".truth",
    ".model",
    ".param",
    ".subckt",
    ".ends",
    ".include",
    ".lib",
    ".endl",
    ".step",
)
_KNOWN += (".phases", ".print", ".readings", ".options", ".end", *ANALYSES)
_BASES = {"mva": ("base", ("MVA", "MW")), "hz": ("frequency", ("Hz",))}
_SHORTHAND = {"v": "vm", "p": "p_from", "q": "q_from"}


@dataclass
class Settings:
    title: str | None = None
    mva: float | None = None
    hz: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    analyses: list[tuple[Analysis, Statement]] = field(default_factory=list)
    prints: list[Statement] = field(default_factory=list)
    readings_files: list[ReadingsFile] = field(default_factory=list)


def read_settings(statements: list[Statement], scope: Scope, settings: Settings) -> Settings:
    for statement in statements:
        directive = statement.name.lower()
        if directive == ".base":
            _read_base(statement, scope, settings)
        elif directive in (".options", ".option"):
            settings.options |= _read_options(statement, scope)
        elif directive in ANALYSES:
            settings.analyses.append((Analysis(directive[1:], _read_options(statement, scope)), statement))
        elif directive == ".print":
            settings.prints.append(statement)
        elif directive == ".readings":
            if statement.keys or len(statement.words) != 2:
                scope.error(statement, "the form is .readings TABLE", hint="put a name that holds blanks in quotes")
            else:
                settings.readings_files.append(ReadingsFile(beside(statement), statement.at_word(1)))
        elif directive == ".title":
            if not statement.source.trail:
                settings.title = statement.source.line(statement.line).strip()[len(directive) :].strip()
        elif directive == ".endl":
            scope.error(statement, ".endl has no .lib")
        elif directive != ".step":
            spice = "the analyses are .pf, .se and .mc" if directive in (".op", ".ac", ".dc", ".tran") else ""
            scope.error(
                statement, f"unknown directive '{statement.name}'", hint=spice or did_you_mean(directive, _KNOWN)
            )
    return settings


def _read_base(statement: Statement, scope: Scope, settings: Settings) -> None:
    keys = [key.lower() for key in statement.keys]
    if len(statement.words) > 1 or not keys or not _BASES.keys() >= set(keys):
        hint = "a voltage base goes on .bus NAME kv=..." if "kv" in keys else ""
        scope.error(statement, "the form is .base [mva=VALUE] [hz=VALUE]", hint=hint)
        return
    for index, key in enumerate(keys):
        name, units = _BASES[key]
        with scope.reading(statement, partial(statement.at_value, index)):
            value, unit = read_amount(statement.values[index], scope.lookup)
            if unit not in ("", *units) or not value > 1e-50:
                raise BadValue(f"the {name} is a positive number of {units[0]}")
            if getattr(settings, key) not in (None, value):
                raise BadValue(f"the {name} is already {getattr(settings, key):g} {units[0]}")
            setattr(settings, key, value)


def _read_options(statement: Statement, scope: Scope) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for index, word in enumerate(statement.words[1:], 1):
        with scope.reading(statement, partial(statement.at_word, index)):
            if owners := [key for key, entry in DECLARED.items() if word.lower() in entry.metadata.get("choices", ())]:
                raise BadValue(f"unexpected '{word}'", f"write {owners[0]}={word}")
            if word.lower() in DECLARED and not isinstance(DECLARED[word.lower()].default, bool):
                raise BadValue(f"{word} needs a value", f"write {word}=VALUE")
            found[word.lower()] = read_option(word, True)
    for index, (key, text) in enumerate(zip(statement.keys, statement.values)):
        key = key.lower()
        with scope.reading(statement, partial(statement.at_value if key in DECLARED else statement.at_key, index)):
            if key in found:
                raise BadValue(f"{key}= is given twice")
            found[key] = read_option(key, read_amount(text, scope.lookup).value if text[0] in "{'" else text)
    return found


def read_prints(statements: list[Statement], scope: Scope, circuit: Circuit) -> tuple[Printed, ...]:
    if not statements:
        return ()
    names = _names(circuit)
    index = {kind: {name.lower(): k for k, name in enumerate(listed)} for kind, listed in names.items()}
    printed = []
    for statement in statements:
        analysis = statement.words[1].lower() if "." + "".join(statement.words[1:2]).lower() in ANALYSES else ""
        first = 2 if analysis else 1
        if statement.keys or len(statement.words) == first:
            scope.error(statement, "the form is .print [pf|se] ITEM ...", hint="for example: .print vm(2) p(L12)")
        for at, word in enumerate(statement.words[first:], first):
            with scope.reading(statement, partial(statement.at_word, at)):
                kind, quantity, name = _split_item(word)
                if name.lower() not in index[kind]:
                    raise BadValue(f"there is no {kind} '{name}'", did_you_mean(name, names[kind]))
                printed.append(Printed(word, kind, quantity, index[kind][name.lower()], analysis))
    return tuple(printed)


def prints_on(circuit: Circuit, prints: tuple[Printed, ...]) -> tuple[Printed, ...]:
    """The items of `.print` at their places in a changed circuit, without those that are gone from it."""
    if not prints:
        return ()
    index = {kind: {name.lower(): k for k, name in enumerate(listed)} for kind, listed in _names(circuit).items()}
    places = (index[item.kind].get(_split_item(item.label)[2].lower()) for item in prints)
    return tuple(replace(item, index=place) for item, place in zip(prints, places) if place is not None)


def _names(circuit: Circuit) -> dict[str, list[str]]:
    return {"bus": circuit.buses.names, "branch": circuit.branches.names, "reading": circuit.readings.names}


def _split_item(word: str) -> tuple[str, str, str]:
    match = re.fullmatch(r"(\w+)\((.*)\)", word)
    if not match:
        return "reading", "estimated", word
    quantity = _SHORTHAND.get(match[1].lower(), match[1].lower())
    if quantity not in BUS_QUANTITIES + BRANCH_QUANTITIES:
        choices = ", ".join(BUS_QUANTITIES + BRANCH_QUANTITIES)
        raise BadValue(f"cannot print '{match[1]}'", f"the quantities are {choices}")
    return "bus" if quantity in BUS_QUANTITIES else "branch", quantity, match[2].strip()
