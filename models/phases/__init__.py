"""The cards of a netlist with `.phases 3`: the balanced ones, with keys that say how they are connected."""

from ecsim import models
from ecsim.models.card import Card
from ecsim.models.phases import devices, line, transformer

CARDS: dict[str, Card] = {
    card.letter: card
    for card in (
        line.CARD,
        transformer.CARD,
        line.SWITCH,
        devices.SHUNT,
        devices.SOURCE,
        devices.GENERATOR,
        devices.DEMAND,
        devices.PMU,
        devices.RTU,
    )
}


def cards_for(phases: int) -> dict[str, Card]:
    return CARDS if phases == 3 else models.CARDS
