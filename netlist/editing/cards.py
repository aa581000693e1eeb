"""Adds and changes cards. A card is changed by writing it out and reading it again with its new keys, so an
edit is checked by the code that checks a netlist, and costs little more than that one card."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np

from ecsim.models import three_winding
from ecsim.models.card import CORRECTIONS, Card, MeterCard
from ecsim.models.errors import InputError, name_some
from ecsim.netlist.circuit import BUS_KEYS, Circuit
from ecsim.netlist.editing.targets import Rows, card_rows, index_of, part_rows, swept, unknown, without_warnings
from ecsim.netlist.elaboration.assembly import extend
from ecsim.netlist.elaboration.card_models import find_model
from ecsim.netlist.elaboration.grouping import BUS
from ecsim.netlist.elaboration.hierarchy import outline
from ecsim.netlist.elaboration.includes import Includer
from ecsim.netlist.elaboration.log import Log
from ecsim.netlist.elaboration.scope import Definition, Scope
from ecsim.netlist.elaboration.windings import legs_by_transformer
from ecsim.netlist.syntax.scanner import scan
from ecsim.netlist.syntax.source import Source, tidy
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import BadValue
from ecsim.netlist.table import Spread, Table
from ecsim.netlist.writer import card_keys, card_starts, number, quoted


def add(circuit: Circuit, text: str) -> Circuit:
    if not isinstance(text, str):
        raise InputError.of("add takes the text of cards", hint='for example: add("D7 7 p=5MW q=1MVAr")')
    return swept(_read(circuit, Source("<add>", tidy(text))), partial(add, text=text))


def change(circuit: Circuit, name: str, keys: Mapping[str, object]) -> Circuit:
    keys = {key.lower(): value for key, value in keys.items()}
    source = f"<set {name}>"
    if found := card_rows(circuit, name):
        edited = _rewrite(circuit, circuit, found, keys, source)
    elif (bus := index_of(circuit.buses.names, name)) is not None:
        edited = _change_bus(circuit, bus, keys, source)
    elif whole := part_rows(circuit, name):
        edited = _change_parts(circuit, name, whole, keys, source)
    else:
        raise unknown(circuit, name, "card or bus")
    return swept(edited, partial(change, name=name, keys=keys))


def _scope(circuit: Circuit, top: Definition, log: Log) -> Scope:
    def logging(scope: Scope | None) -> Scope | None:
        return scope and replace(scope, log=log, outer=logging(scope.outer), known=dict(scope.known))

    return Scope(top, log, outer=logging(circuit.definitions))


def _read(circuit: Circuit, source: Source, replacing: Callable[[Table, Table], Table] | None = None) -> Circuit:
    log = Log()
    includer = Includer(log)
    includer.read_cards(source)
    top, body = outline(includer.statements, log, circuit.definitions and circuit.definitions.definition)
    for statement in (statement for statement in body if statement.name.lower() == ".step"):
        log.error(".step cannot be added to a circuit", statement.at_word(), "put it in the netlist")
    if top.outer:
        _check_new_names(top, top.outer, log)
    start = replace(circuit, sources=(*circuit.sources, *includer.sources))
    edited = extend(start, body, _scope(circuit, top, log), includer.titled, replacing)
    return replace(edited, sources=circuit.sources) if replacing else edited


def _check_new_names(added: Definition, known: Definition, log: Log) -> None:
    """The cards that were read with a definition would not follow a new one. A library may be included again."""
    new = _defined(added)
    for earlier in known.chain():
        for (kind, name), old in _defined(earlier).items():
            if (again := new.get((kind, name))) and (again.source.text, again.line) != (old.source.text, old.line):
                log.error(f"{kind} '{name}' is already defined at {old.at_word()}", again.at_word())


def _defined(top: Definition) -> dict[tuple[str, str], Statement]:
    return {
        **{("parameter", name): statement for name, (statement, _) in top.params.items()},
        **{("model", name): statement for name, statement in top.models.items()},
        **{("subcircuit", name): inner.header for name, inner in top.subcircuits.items() if inner.header},
    }


def _pair(card: Card, key: str, value: object) -> str:
    """A keyword as it would stand on the card. None takes a key away."""
    if key in card.flags:
        if not isinstance(value, Real | np.bool_ | None) or value not in (0, 1, None):
            raise InputError.of(f"{key} is True or False, not {value!r}")
        return f" {key}" if value else ""
    if value is None and key.partition(".")[0] in (*card.numbers, "branch", "model"):
        return ""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f" {key}={'?' if math.isnan(value) else number(float(value))}"
    text = str(value)
    if key.endswith(".tag"):
        return f" {key}={quoted(text)}"
    statements, slips, ignored = scan(Source("", tidy(f"card {key}={text} last=0")))
    shapes = [(statement.words, statement.keys) for statement in statements]
    if (shapes != [(["card"], (key, "last"))] and not slips) or ignored or "\n" in tidy(text):
        raise InputError.of(f"{key}={text[:60]!r} is not one value", hint="a unit follows its number with no blank")
    return f" {key}={tidy(text)}"


def _rewrite(circuit: Circuit, onto: Circuit, chosen: Rows, keys: Mapping[str, object], source: str) -> Circuit:
    """Writes cards of `circuit` with these keys changed, and reads them into `onto`."""
    lines = []
    for letter, rows in chosen.items():
        table, card = circuit.tables[letter].take(rows), circuit.tables[letter].card
        dropped = card.displaced_by(key for key, value in keys.items() if not str(value).startswith("0+-")) | {*keys}
        modelled = _model_keys(circuit, card, keys.get("model"))
        if isinstance(card, MeterCard):
            table = replace(table, spreads={key: s for key, s in table.spreads.items() if key not in modelled})
        else:
            dropped |= modelled
        if letter == "T" and (foreign := three_winding.OWN_KEYS & {*keys, *modelled}):
            message = f"{table.names[0]} has two windings, so it has no key '{min(foreign)}'"
            raise InputError.of(message, hint="remove it and add one with three")
        dropped |= {f"{key}.{note}" for key in keys if keys[key] is None for note in ("tag", "scale", *CORRECTIONS)}
        kept = [column for key, column in card_keys(circuit, table).items() if key not in dropped]
        new = "".join(_pair(card, key, value) for key, value in keys.items())
        lines += ["".join(parts) + new for parts in zip(card_starts(circuit, table), *kept)]
    onto = without_warnings(onto, chosen, source)
    return _read(onto, Source(source, "\n".join(lines)), partial(_in_place, chosen=chosen, keys=keys))


def _model_keys(circuit: Circuit, card: Card, name: object) -> set[str]:
    try:
        model, _ = find_model(card, str(name), _scope(circuit, Definition(), Log()))
    except BadValue:
        return set()  # reading the card says what is wrong
    return set() if name is None else card.displaced_by(map(str.lower, model.keys))


def _in_place(old: Table, new: Table, chosen: Rows, keys: Mapping[str, object]) -> Table:
    rows = chosen[new.card.letter]
    before = old.take(rows)
    notes, spreads = dict(new.notes), dict(new.spreads)
    if "label" in before.notes:
        notes["label"] = before.notes["label"]
    if isinstance(new.card, MeterCard):  # a new value is read by the same meter, as accurately and in the same unit
        for key in (key for key in keys if key in new.values and new.has(key).all()):
            if key in before.spreads and key not in spreads and "model" not in keys:
                spread = before.spreads[key]
                sd = np.where(np.isnan(spread.low), spread.sd, spread.deviation(before.values[key]))
                spreads[key] = Spread.blank(len(rows), sd=sd, relative=spread.relative)
            if isinstance(keys[key], Real) and before.note(f"{key}.unit").all():
                notes[f"{key}.unit"] = before.notes[f"{key}.unit"]
    return old.with_rows(rows, replace(new, notes=notes, spreads=spreads))


def _change_parts(circuit: Circuit, name: str, parts: Rows, keys: Mapping[str, object], source: str) -> Circuit:
    """`off` is for all of them, and the tap changer of a three-winding transformer is on its first leg."""
    own = {key: value for key, value in keys.items() if key != "off"}
    is_star = str(name).lower() in legs_by_transformer(circuit)
    if wrong := [key for key in own if not (is_star and key in ("step", "pos", "tap", "p0", "i0"))]:
        names = name_some(circuit.tables[letter].names[row] for letter, rows in parts.items() for row in rows)
        hint = f"remove it and add it anew, or set one of {names}"
        raise InputError.of(f"{name} has become several cards, so {wrong[0]} cannot be set on it", hint=hint)
    if own:
        circuit = _rewrite(circuit, circuit, {"T": parts["T"][:1]}, own, source)
    return _rewrite(circuit, circuit, parts, {"off": keys["off"]}, source) if "off" in keys else circuit


def _change_bus(circuit: Circuit, bus: int, keys: Mapping[str, object], source: str) -> Circuit:
    """Values in physical units keep their meaning when the voltage base changes, so their cards are read again."""
    buses, columns = circuit.buses, {}
    for key in keys.keys() & {*BUS_KEYS, *BUS.flags}:
        columns[key] = getattr(buses, key).copy()
        columns[key][bus] = False if key in BUS.flags else np.nan
    kept = {key: getattr(buses, key)[bus] for key in BUS_KEYS if key not in keys}
    stated = {key: value for key, value in kept.items() if not math.isnan(value)} | dict(keys)
    line = f".bus {buses.names[bus]}" + "".join(_pair(BUS, key, value) for key, value in stated.items())
    cleared = without_warnings(replace(circuit, buses=replace(buses, **columns)), {}, source)
    edited = _read(cleared, Source(source, line), partial(_in_place, chosen={}, keys={}))
    if "kv" not in keys:
        return edited
    touching = {card.letter: np.flatnonzero((table.nodes == bus).any(axis=1)) for card, table in circuit.cards(Card)}
    return _rewrite(circuit, edited, touching, {}, f"<cards at {buses.names[bus]}>")
