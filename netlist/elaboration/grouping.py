"""Sorts cards into groups of one shape, naming the buses on the way, and explains a shape that is wrong."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ecsim.models import CARDS, phases, three_winding
from ecsim.models.card import Card, Columns, Dimension, Fault, MeterCard, Param, given
from ecsim.models.errors import did_you_mean
from ecsim.netlist.elaboration.groups import BatchGroup, Group
from ecsim.netlist.elaboration.hierarchy import card_letter
from ecsim.netlist.elaboration.log import Log
from ecsim.netlist.elaboration.scope import GROUND_NAMES, Scope
from ecsim.netlist.syntax.runs import Batch, Run
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import BadValue, literal, spelling, with_suffix
from ecsim.netlist.table import GROUND

_VOLTAGE = (
    Param("vm", Dimension.VOLTAGE, "voltage magnitude", positive=True),
    Param("va", Dimension.ANGLE, "voltage angle"),
)


def _check_bus(values: Columns) -> Iterable[Fault]:
    yield Fault(values["vmin"] > values["vmax"], "vmin", "has vmin above vmax")
    for one, other in (("x", "y"), ("y", "x"), ("lon", "lat"), ("lat", "lon")):
        yield Fault(given(values, one) & ~given(values, other), "", f"has {one}= but no {other}=")


BUS = Card(
    letter=".bus",
    name=".bus line",
    doc="",
    example=".bus 1 kv=230",
    params=(
        Param("kv", Dimension.VOLTAGE, "voltage base", positive=True),
        *_VOLTAGE,
        Param("vmin", Dimension.VOLTAGE, "lowest voltage allowed", low=0.0),
        Param("vmax", Dimension.VOLTAGE, "highest voltage allowed", positive=True),
        Param("x", Dimension.NUMBER, "place in a diagram, to the right"),
        Param("y", Dimension.NUMBER, "place in a diagram, upwards"),
        Param("lon", Dimension.ANGLE, "longitude", low=-180.0, high=360.0),
        Param("lat", Dimension.ANGLE, "latitude", low=-90.0, high=90.0),
    ),
    flags=("zero", "off"),
    check=_check_bus,
)
TRUTH = Card(letter=".truth", name=".truth line", doc="", example=".truth 1 vm=1 va=0", params=_VOLTAGE, flags=())

_OTHER_KINDS = {BUS.letter: BUS, TRUTH.letter: TRUTH, three_winding.CARD.letter: three_winding.CARD}
_NAME = re.compile(r"[^\s,{}()\[\]\"'=;$*+][^\s,{}()\"'=;]*")


class CardGrouper:
    def __init__(self, bus_names: list[str], cards: dict[str, Card]) -> None:
        self.kinds = cards | _OTHER_KINDS
        self.bus_names = list(bus_names)
        self.bus_index: dict[str, int] = dict.fromkeys(GROUND_NAMES, GROUND)  # by every spelling met, and in lower case
        self.bus_index.update(zip(map(str.lower, bus_names), range(len(bus_names))))
        self.groups: dict[str, list[Group]] = {letter: [] for letter in self.kinds}
        self.directives: list[Statement] = []
        self.rejected: set[str] = set()  # the words of cards that could not be read, which need no further errors
        self._shapes: dict[tuple[object, ...], Group] = {}
        self._count = 0

    def sort(self, statements: Iterable[tuple[Statement, Scope]]) -> None:
        shapes, index = self._shapes, self.bus_index
        for statement, scope in statements:
            if isinstance(statement, Run):
                if not self._sort_at_once(statement, scope):
                    self.sort((card, scope) for card in statement.cards())
                continue
            words, letter, order = statement.words, _letter(statement), self._count
            self._count += 1
            card = self.kinds.get(letter)
            if card is None and letter[0] == ".":
                self.directives.append(statement)
                continue
            end = 1 + len(card.nodes) if card else 0
            shape = (letter, len(words), statement.keys, *words[end:])
            group = shapes.get(shape)
            if group is None or statement.spans or scope.prefix:
                if not (card and _is_well_formed(card, statement, scope)):
                    self._reject(card, statement, scope)
                    continue
                if group is None:
                    flags = [word.lower() for word in words[end:] if word.lower() in card.flags]
                    group = Group([key.lower() for key in statement.keys], flags, not _keys_fit(card, statement, scope))
                    self.groups[letter].append(group)
                    if not group.misspelt:
                        shapes[shape] = group
            for word in words[1:end]:
                name = scope.node(word) if scope.prefix else word
                group.nodes.append(index[name] if name in index else self._name_bus(name))
            if card is three_winding.CARD:
                self._name_bus(star_point(scope.prefix + words[0]))
            group.statements.append(statement)
            group.scopes.append(scope)
            group.order.append(order)

    def _sort_at_once(self, run: Run, scope: Scope) -> bool:
        """Takes each batch as a group, unless a card has a fault or needs more than its words' numbers."""
        cards = [self._card_if_sound(batch, scope) for batch in run.batches]
        if None in cards:
            return False
        sound = [(batch, card) for batch, card in zip(run.batches, cards) if card]
        words = [[column.split(" ") for column in batch.word_columns[1 : 1 + len(card.nodes)]] for batch, card in sound]
        in_order = np.full((run.size, max(map(len, words))), "0", object)
        for batch, columns in zip(run.batches, words):
            for end, column in enumerate(columns):
                in_order[batch.places, end] = column
        for name in dict.fromkeys(in_order.ravel().tolist()):
            if name not in self.bus_index:
                self._name_bus(name)
        for (batch, card), columns in zip(sound, words):
            nodes = np.column_stack([np.fromiter(map(self.bus_index.__getitem__, column), int) for column in columns])
            keys = [key.lower() for key in batch.first.keys]
            flags = [word.lower() for word in batch.first.words[1 + len(columns) :] if word.lower() in card.flags]
            group = BatchGroup(
                keys, flags, False, batch, [scope] * len(batch), self._count + batch.places, nodes.ravel()
            )
            self.groups[card.letter].append(group)
        self._count += run.size
        return True

    def _card_if_sound(self, batch: Batch, scope: Scope) -> Card | None:
        card, quiet = self.kinds.get(_letter(batch.first)), replace(scope, log=Log())
        if not card or card is three_winding.CARD:
            return None
        same_flags = all(len(set(column.split(" "))) == 1 for column in batch.word_columns[1 + len(card.nodes) :])
        sound = same_flags and _is_well_formed(card, batch.first, quiet) and _keys_fit(card, batch.first, quiet)
        return card if sound else None

    def _name_bus(self, name: str) -> int:
        number = self.bus_index[name] = self.bus_index.setdefault(name.lower(), len(self.bus_names))
        if number == len(self.bus_names):
            self.bus_names.append(name)
        return number

    def _reject(self, card: Card | None, statement: Statement, scope: Scope) -> None:
        self.rejected.update(scope.node(word).lower() for word in statement.words)
        if card is None:
            letters = ", ".join(f"{card.letter} {card.name}" for card in CARDS.values())
            hint = _other_card(None, statement) or f"the first letter gives the card: {letters}, X subcircuit"
            if statement.name.startswith(("#", "//", "%", "!")):
                hint = "a comment starts with * or ;"
            scope.error(statement, f"no card starts with '{statement.name[0]}'", hint=hint)


def _letter(statement: Statement) -> str:
    name = statement.words[0]
    letter = name.lower() if name[0] == "." else card_letter(name)
    triple = letter == "T" and not three_winding.OWN_KEYS.isdisjoint(map(str.lower, statement.keys))
    return three_winding.CARD.letter if triple else letter


def star_point(transformer: str) -> str:
    return f"{transformer}.star"


def _allowed_keys(card: Card) -> list[str]:
    return [
        *card.numbers,
        *["branch"] * isinstance(card, MeterCard),
        *["model"] * bool(card.model_type),
        *card.series_keys,
    ]


def _is_well_formed(card: Card, statement: Statement, scope: Scope) -> bool:
    words, end = statement.words, 1 + len(card.nodes)
    foreign = not {key.lower() for key in statement.keys} <= {*_allowed_keys(card)}
    if (len(words) < end or foreign) and card.letter in CARDS and (hint := _other_card(card, statement)):
        scope.error(
            statement, f"{words[0]} is read as {card.with_article}, because it starts with {card.letter}", hint=hint
        )
        return False
    if len(words) < end:
        wanted = "a bus" if end == 2 else f"{end - 1} nodes ({', '.join(card.nodes)})"
        scope.error(statement, f"{words[0]} needs {wanted}", hint=f"for example: {card.example}")
        return False
    faults = [
        (f"'{word}' cannot be a name", statement.at_word(k), "")
        for k, word in enumerate(words[:end])
        if not _NAME.fullmatch(word)
    ]
    for k, word in enumerate(words[end:], end):
        returns_to_ground = k == 2 and word.lower() in GROUND_NAMES and card.letter in CARDS
        if word.lower() not in card.flags and not returns_to_ground:
            faults.append((f"unexpected '{word}'", statement.at_word(k), _stray_hint(card, word)))
    for message, at, hint in faults:
        scope.error(statement, message, at, hint)
    if faults:
        _keys_fit(card, statement, scope)
    return not faults


def _keys_fit(card: Card, statement: Statement, scope: Scope) -> bool:
    allowed, keys, faults = _allowed_keys(card), [key.lower() for key in statement.keys], []
    for k, key in enumerate(keys):
        if key not in allowed:
            hint = did_you_mean(key, allowed) or f"it takes {', '.join(k for k in allowed if '.' not in k)}"
            hint = needs_phases(card, key) or hint
            if key in card.flags:
                hint = f"'{key}' is a flag: write it alone"
            faults.append((f"{card.with_article} has no key '{key}'", statement.at_key(k), hint))
        elif key in keys[:k]:
            faults.append((f"{key}= is given twice", statement.at_key(k), ""))
    for message, at, hint in faults:
        scope.error(statement, message, at, hint)
    return not faults


def needs_phases(card: Card, key: str) -> str:
    """A hint for a key that only the three-phase card has."""
    other = phases.CARDS.get(card.letter, card)
    return "for a three-phase grid, add .phases 3" if key in other.numbers and key not in card.numbers else ""


def _other_card(card: Card | None, statement: Statement) -> str:
    """A hint for `Load3 3 p=1`: the card that this one's nodes and keys would fit."""
    keys = {key.lower() for key in statement.keys}
    nodes = [word for word in statement.words[1:] if word.lower() not in (*GROUND_NAMES, "off")]
    fitting = [
        other
        for other in CARDS.values()
        if keys and len(other.nodes) == len(nodes) and keys <= {*other.numbers}
        if not card or other.letter != card.letter
    ]
    if card and any(needs_phases(card, key) for key in keys):
        return ""
    if not fitting or (card and len(card.nodes) == len(nodes) and keys & {*card.by_key} and len(nodes) == 1):
        return ""
    best = min(fitting, key=lambda other: (other.letter != "D", len(other.params)))
    return f"for {best.with_article}, start the name with {best.letter}: {best.letter}{statement.name}"


def _stray_hint(card: Card, word: str) -> str:
    if word.lower() in card.numbers:
        return f"write {word}=VALUE"
    if card.letter == "T" and word.isidentifier() and not (spelling(word) or did_you_mean(word, card.flags)):
        return f"a third node needs the keys of three windings: {three_winding.CARD.example}"
    if word.startswith(("#", "*", "//")):
        return "an inline comment starts with ;"
    try:
        if literal(word) is not None:
            return f"{card.with_article} has {len(card.nodes)} node(s), and each value has a key: {card.example}"
        with_suffix(1.0, word)
    except BadValue:
        return did_you_mean(word, card.flags)
    return "a unit follows its number with no blank"
