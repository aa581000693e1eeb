"""The reference of cards and options, made from their declarations. It is Markdown that reads well as text."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import groupby

from ecsim.models import CARDS, phases, three_winding
from ecsim.models.card import Card, Dimension, MeterCard, Param
from ecsim.models.errors import InputError
from ecsim.netlist.options import DECLARED
from ecsim.netlist.syntax.units import LENGTHS, UNITS

_SUBCIRCUIT = """## X: subcircuit call

    Xname port... SUBCIRCUIT [key=value...] [off]
    X1 1 2 3 three_winding x12=0.1 x13=0.2 x23=0.15

Places a copy of a `.subckt`. Its inner nodes and cards get dotted names, such as `X1.star`."""

_Described = dict[tuple[str, ...], str]  # A key's row, and the card that has it first

_OWN_UNITS = {
    Dimension.ANGLE: ("deg", "rad"),
    Dimension.FRACTION: ("%",),
    Dimension.LENGTH: tuple(LENGTHS),
    Dimension.CAPACITANCE: ("nF", "uF"),
}


def _table(rows: list[list[str]]) -> str:
    """Neighbours that differ only in their key share a row, and an empty column is left out."""
    rows = [[", ".join(row[0] for row in same), *rest] for rest, same in groupby(rows, lambda row: row[1:])]
    columns = [column for column in zip(*rows) if any(column[1:])]
    rows, widths = [list(row) for row in zip(*columns)], [max(map(len, column)) for column in columns]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("| " + " | ".join(text.ljust(width) for text, width in zip(row, widths)) + " |" for row in rows)


def _row(param: Param) -> list[str]:
    units = UNITS[param.dimension]
    units = _OWN_UNITS.get(param.dimension, ("pu", *units[:2]) if units else ())
    default = "" if math.isnan(param.default) else f"{param.default:g}"
    if param.measure:
        default = f"±{100 * param.relative:g}%" if param.relative else f"±{param.sd:g}"
    return [f"`{param.key}`", param.doc, " ".join(units), default, param.limits]


def _keys(title: str, params: Iterable[Param], default: str, described: _Described) -> list[str]:
    """A card's table of keys, and a line for those that an earlier card has in the same words."""
    rows = []
    shared: dict[str, list[str]] = {}
    for row in map(_row, params):
        first = described.setdefault(tuple(row), title)
        if first == title:
            rows.append(row)
        else:
            shared.setdefault(first, []).append(row[0])
    parts = [f"As for {first}: {', '.join(keys)}." for first, keys in shared.items()]
    if rows:
        parts.append(_table([["Key", "Meaning", "Units", default, "Limits"], *rows]))
    return parts


def _section(card: Card, described: _Described) -> str:
    extra = ["[branch=NAME]"] * isinstance(card, MeterCard) + ["[model=NAME]"] * bool(card.model_type)
    form = [
        f"{card.letter[0]}name",
        *card.nodes,
        *extra,
        *((f"[{key}=]" for key in card.numbers) if len(card.numbers) <= 10 else ["[key=value...]"]),
        *(f"[{f}]" for f in card.flags),
    ]
    parts = [f"## {card.letter}: {card.name}", f"    {' '.join(form)}\n    {card.example}", card.doc]
    default = "Deviation" if isinstance(card, MeterCard) else "Default"
    return "\n\n".join(parts + _keys(card.letter, card.numbers.values(), default, described))


def _phases() -> str:
    """What each card takes beyond, or in place of, the balanced one's keys."""
    parts = ["## Three phases", "With `.phases 3`, the cards take these keys too."]
    described: _Described = {}
    for letter, card in phases.CARDS.items():
        plain = CARDS[letter]
        own = [param for key, param in card.numbers.items() if plain.numbers.get(key) != param]
        parts += [f"### {letter}: {card.name}", f"    {card.example}", *[card.doc] * (card.doc != plain.doc)]
        parts += _keys(letter, own, "Default", described)
    return "\n\n".join(parts)


def _options() -> str:
    rows = [["Key", "Default", "Meaning"]]
    for key, entry in DECLARED.items():
        choices = entry.metadata.get("choices")
        default = {True: "on", False: "off"}[entry.default] if isinstance(entry.default, bool) else str(entry.default)
        default = default.replace("None", "")
        rows.append([f"`{key}`", default, entry.metadata["doc"] + (f": {', '.join(choices)}" if choices else "")])
    return "## Options\n\nFor `.options`, `.pf`, `.se`, `.mc`, `--option` and the Python keywords.\n\n" + _table(rows)


def reference(letter: str | None = None) -> str:
    cards = [*CARDS.values()]
    cards.insert(cards.index(CARDS["T"]) + 1, three_winding.CARD)
    described: _Described = {}  # A card that is asked for alone has all its keys in its table.
    sections = {card.letter: _section(card, {} if letter else described) for card in cards} | {
        "X": _SUBCIRCUIT,
        "PHASES": _phases(),
        "OPTIONS": _options(),
    }
    if letter is None:
        return "\n\n".join(sections.values())
    names = {card.name.upper(): key for key, card in CARDS.items()}
    key = names.get(letter.upper(), letter.upper())
    if key not in sections:
        raise InputError.of(f"there is no card '{letter}'", hint=f"choose from {', '.join(sections)}")
    return sections[key]
