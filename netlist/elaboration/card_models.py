"""`.model`: types of line and transformer, which give a card the keys that it lacks, and meter classes, which give
deviations to readings that state none."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ecsim.models import CARDS, three_winding
from ecsim.models.arrays import Floats, Ints, Texts
from ecsim.models.card import Card, Dimension, MeterCard
from ecsim.models.errors import Position, did_you_mean
from ecsim.models.phases.line import MATRIX_UNITS
from ecsim.netlist.elaboration.cells import CellReader
from ecsim.netlist.elaboration.grouping import needs_phases
from ecsim.netlist.elaboration.groups import Group
from ecsim.netlist.elaboration.hierarchy import card_letter
from ecsim.netlist.elaboration.scope import Reported, Scope
from ecsim.netlist.syntax.runs import Run
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import BadValue
from ecsim.netlist.syntax.values import read_amount, read_deviation, resolved
from ecsim.netlist.table import leg_factors

_TYPES = {card.model_type: card for card in CARDS.values() if card.model_type}


def read_model(statement: Statement, scope: Scope) -> dict[str, str]:
    """The values of one `.model`, as text that means the same anywhere. Its faults are logged."""
    card, keys = _TYPES.get(statement.words[2].lower()), [key.lower() for key in statement.keys]
    if card is None:
        hint = did_you_mean(statement.words[2], _TYPES)
        message = f"a model is one of {', '.join(_TYPES)}, not '{statement.words[2]}'"
        scope.error(statement, message, statement.at_word(2), hint)
        return {}
    if card.letter == "T" and three_winding.OWN_KEYS.intersection(keys):
        card = three_winding.CARD
    else:
        card = scope.cards[card.letter]
    if "rmatrix" in card.numbers:
        keys = list(_matrix_keys(statement))
    found, any_base = {}, CellReader(1.0, np.ones(1), {})
    for index, (key, text) in enumerate(zip(keys, statement.values)):
        if key not in card.numbers or key in keys[:index]:
            lacks = f"{card.with_article} has no {'reading' if isinstance(card, MeterCard) else 'key'} '{key}'"
            message = f"{key}= is given twice" if key in card.numbers else lacks
            hint = needs_phases(card, key) or did_you_mean(key, {*card.numbers} - {key})
            scope.error(statement, message, statement.at_key(index), hint)
            continue
        with scope.reading(statement, partial(statement.at_value, index)):
            param = card.numbers[key]
            if isinstance(card, MeterCard):
                read_deviation(read_amount(text, scope.lookup), param.dimension, 1.0, 1.0)
                found[key] = resolved(text, scope.lookup)
            else:
                cell = any_base.cell(statement, scope, index, param, 1.0)
                found[key] = cell.unit if param.read else resolved(text, scope.lookup)
                if param.dimension is Dimension.LENGTH:
                    found[key] = f"{cell.value!r}km"
    return found


def _matrix_keys(statement: Statement) -> tuple[str, ...]:
    """A line's `r` in double quotes is short for `rmatrix`."""
    pairs = zip(map(str.lower, statement.keys), statement.values)
    return tuple(f"{key}matrix" if key in MATRIX_UNITS and text[0] == '"' else key for key, text in pairs)


def with_matrices(statements: Iterable[tuple[Statement, Scope]]) -> Iterator[tuple[Statement, Scope]]:
    for statement, scope in statements:
        if card_letter(statement.name) == "L":
            statement.keys = _matrix_keys(statement)
        yield statement, scope


def find_model(card: Card, text: str, scope: Scope) -> tuple[Statement, Scope]:
    name, scope = scope.passed_name(text)
    for owner in scope.chain():
        if statement := owner.definition.models.get(name.lower()):
            if _TYPES.get(statement.words[2].lower(), card).letter != card.letter:
                kind = "meter" if isinstance(card, MeterCard) else "card"
                raise BadValue(f"model '{name}' is for another kind of {kind} ({statement.words[2]})")
            return statement, owner
    visible = [known for owner in scope.chain() for known in owner.definition.models]
    hint = "define it with .model" + ("" if isinstance(card, MeterCard) else ", or .include <equipment>")
    raise BadValue(f"unknown model '{name}'", did_you_mean(name, visible) or hint)


@dataclass(slots=True, eq=False)
class _Completed(Statement):
    """A card whose keys from number `own` on come from its model. They are pointed at by the model's name."""

    own: int = 0

    def at_key(self, index: int) -> Position:
        return Statement.at_key(self, index) if index < self.own else self.at_pair("model")

    def at_value(self, index: int) -> Position:
        return Statement.at_value(self, index) if index < self.own else self.at_pair("model")


def with_models(
    statements: Iterable[tuple[Statement, Scope]], cards: dict[str, Card], rejected: set[str]
) -> Iterator[tuple[Statement, Scope]]:
    """Completes each line and transformer that names a model. One whose model is at fault goes no further."""
    read = cache(read_model)
    model_key = cache(lambda keys: next((k for k, key in enumerate(keys) if key.lower() == "model"), None))

    def needs_model(statement: Statement) -> bool:
        return model_key(statement.keys) is not None and not isinstance(
            cards.get(card_letter(statement.name)), MeterCard
        )

    for statement, scope in statements:
        if isinstance(statement, Run) and any(needs_model(batch.first) for batch in statement.batches):
            yield from with_models(((card, scope) for card in statement.cards()), cards, rejected)
            continue
        at = model_key(statement.keys)
        card = None if at is None else cards.get(card_letter(statement.name))
        if at is None or card is None or isinstance(card, MeterCard) or not card.model_type:
            yield statement, scope
            continue
        completed = None
        with scope.reading(statement, partial(statement.at_value, at)):
            model, owner = find_model(card, statement.values[at], scope)
            if len(values := read(model, owner)) < len(model.keys):
                raise Reported
            completed = _complete(statement, card, values)
        if completed:
            yield completed, scope
        else:
            rejected.update(scope.node(word).lower() for word in statement.words)


def _complete(statement: Statement, card: Card, model: dict[str, str]) -> Statement:
    if three_winding.OWN_KEYS.intersection(model):
        card = three_winding.CARD
    # A key of zero with a deviation only makes the model's value an unknown.
    displacing = (key.lower() for key, text in zip(statement.keys, statement.values) if not text.startswith("0+-"))
    own = card.displaced_by(displacing).union(map(str.lower, statement.keys))
    more = {key: text for key, text in model.items() if key not in own}
    keys, values = (*statement.keys, *more), [*statement.values, *more.values()]
    return _Completed(
        statement.words, keys, values, statement.source, statement.line, statement.spans, len(statement.keys)
    )


def apply_deviations(
    card: Card, group: Group, rows: Ints, cells: dict[str, Floats], mva: float, kv: Floats, words: Mapping[str, Texts]
) -> None:
    """Fills the deviation fields of `cells` for the group's readings that have none."""
    at = group.keys.index("model")
    users: dict[tuple[str, Scope], list[int]] = defaultdict(list)
    for member, user in enumerate(zip(group.texts("model"), group.scopes)):
        users[user].append(member)
    for (text, scope), members in users.items():
        statement, chosen = group.statements[members[0]], rows[members]
        with scope.reading(statement, partial(statement.at_value, at)):
            for key, written in read_model(*find_model(card, text, scope)).items():
                cell, amount = cells[key], read_amount(written, scope.lookup)
                bare = chosen[np.isnan(cell[1:, chosen]).all(axis=0) & (key in group.keys)]
                own = {word: column[bare] for word, column in words.items()}
                bases = np.nan_to_num(kv[bare]) * leg_factors(card, card.by_key[key], own, np.full(len(bare), written))
                for base in np.unique(bases).tolist():
                    deviation = read_deviation(amount, card.by_key[key].dimension, mva, base)
                    cell[1:3, bare[bases == base]] = np.array(deviation)[:, None]
