"""`.model`: meter classes, which give deviations to readings that state none."""

from __future__ import annotations

from collections import defaultdict
from functools import partial

import numpy as np

from ecsim.models import CARDS
from ecsim.models.arrays import Floats, Ints
from ecsim.models.card import Card, MeterCard
from ecsim.models.errors import did_you_mean
from ecsim.netlist.elaboration.grouping import Group
from ecsim.netlist.elaboration.scope import Scope
from ecsim.netlist.syntax.statements import Statement
from ecsim.netlist.syntax.units import Amount, BadValue
from ecsim.netlist.syntax.values import read_amount, read_deviation

_TYPES = {card.model_type: card for card in CARDS.values() if isinstance(card, MeterCard)}


def read_model(statement: Statement, scope: Scope) -> dict[str, Amount]:
    """The deviations of one `.model`. Its faults are logged."""
    card = _TYPES.get(statement.words[2].lower())
    if card is None:
        scope.error(statement, f"a model is {' or '.join(_TYPES)}, not '{statement.words[2]}'", statement.at_word(2))
        return {}
    deviations = {}
    for index, key in enumerate(key.lower() for key in statement.keys):
        if key not in card.by_key or key in deviations:
            message = f"{key}= is given twice" if key in deviations else f"{card.with_article} has no reading '{key}'"
            scope.error(statement, message, statement.at_key(index), did_you_mean(key, {*card.by_key} - {key}))
            continue
        with scope.reading(statement, partial(statement.at_value, index)):
            amount = read_amount(statement.values[index], scope.lookup)
            read_deviation(amount, card.by_key[key].dimension, 1.0, 1.0)
            deviations[key] = amount
    return deviations


def _find(card: Card, text: str, scope: Scope) -> dict[str, Amount]:
    name, scope = scope.passed_name(text)
    for owner in scope.chain():
        if statement := owner.definition.models.get(name.lower()):
            if _TYPES.get(statement.words[2].lower(), card) is not card:
                raise BadValue(f"model '{name}' is for another kind of meter ({statement.words[2]})")
            return read_model(statement, owner)
    visible = [known for owner in scope.chain() for known in owner.definition.models]
    raise BadValue(f"unknown model '{name}'", did_you_mean(name, visible) or "define it with .model")


def apply_model(card: Card, group: Group, rows: Ints, cells: dict[str, Floats], mva: float, kv: Floats) -> None:
    """Fills the deviation fields of `cells` for the group's readings that have none."""
    at = group.keys.index("model")
    users: dict[tuple[str, Scope], list[int]] = defaultdict(list)
    for member, (statement, scope) in enumerate(zip(group.statements, group.scopes)):
        users[statement.values[at], scope].append(member)
    for (text, scope), members in users.items():
        statement, chosen = group.statements[members[0]], rows[members]
        with scope.reading(statement, partial(statement.at_value, at)):
            for key, amount in _find(card, text, scope).items():
                cell = cells[key]
                bare = chosen[np.isnan(cell[1:, chosen]).all(axis=0) & (key in group.keys)]
                bases = np.nan_to_num(kv[bare])
                for base in np.unique(bases).tolist():
                    deviation = read_deviation(amount, card.by_key[key].dimension, mva, base)
                    cell[1:3, bare[bases == base]] = np.array(deviation)[:, None]
