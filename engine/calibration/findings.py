"""What a calibration has to say of its unknowns: those that stand out, and those that the data leaves open."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ecsim.engine.calibration.noise import Noise
from ecsim.engine.calibration.posterior import Posterior
from ecsim.engine.calibration.priors import Priors
from ecsim.engine.calibration.unknowns import Unknowns
from ecsim.models.arrays import Floats, Ints
from ecsim.netlist.circuit import Circuit

_SHOWS = 2.0  # deviations that a fault of its kind would have to make, for an unknown to count as determined
_LARGE = 4.0  # deviations
_MOST_ALTERNATIVES = 5


@dataclass(frozen=True)
class Finding:
    """`quantity` is the key that is off, and `unit` that of its figures; with none, they are factors or per unit.
    `severity` is the error in deviations of what is usual, by which findings are ranked."""

    kind: str
    element: str
    quantity: str
    stated: float | str
    estimated: float | str
    sd: float
    unit: str
    severity: float
    alternatives: tuple[str, ...] = ()


@dataclass(frozen=True)
class KindSummary:
    """The `spread` of its errors, as a share, in degrees or in deviations, and those `undetermined` by name."""

    name: str
    count: int
    spread: float
    undetermined: tuple[str, ...]


class Names:
    """Each unknown's element and key."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, circuit = unknowns, unknowns.circuit
        self._of_meters = (unknowns.gains + unknowns.angles + unknowns.offsets).tocsc()
        self.cards: dict[int, tuple[str, str, list[int]]] = {}
        for (letter, key), places in unknowns.of_cards.items():
            length = np.nan_to_num(circuit.tables[letter].values.get("len", np.zeros(len(places))))
            for row in np.argsort(-length, kind="stable").tolist():
                self.cards.setdefault(int(places[row]), (letter, key, []))[2].append(row)

    def readings(self, unknown: int) -> Ints:
        return self._of_meters.indices[slice(*self._of_meters.indptr[unknown : unknown + 2])]

    def elements(self, unknown: int) -> list[str]:
        """The longest line of a stretch comes first. A meter is called after its reading, if it has just one."""
        circuit = self._unknowns.circuit
        if unknown in self.cards:
            letter, _, rows = self.cards[unknown]
            return [circuit.tables[letter].names[row] for row in rows]
        own = np.sort(self.readings(unknown))
        return [(circuit.readings.names if len(own) == 1 else circuit.readings.elements)[own[0]]]

    def key(self, unknown: int) -> str:
        return (
            self.cards[unknown][1]
            if unknown in self.cards
            else self._unknowns.kinds[self._unknowns.kind[unknown]].finding
        )


def faults(unknowns: Unknowns, priors: Priors, posterior: Posterior) -> list[Finding]:
    """The errors that stand out from the others, and those that are plainly beyond their class."""
    names, found = Names(unknowns), []
    circuit, start = unknowns.circuit, unknowns.start
    of_class = np.fmax(np.array([kind.usual for kind in unknowns.kinds])[unknowns.kind], unknowns.stated)
    large = np.abs(posterior.mean) > _LARGE * np.maximum(of_class, np.sqrt(posterior.variance))
    for unknown in np.flatnonzero(priors.faulty | (large & ~unknowns.is_offset)).tolist():
        kind, (element, *more) = unknowns.kinds[unknowns.kind[unknown]], names.elements(unknown)
        value, sd, key, unit = posterior.mean[unknown], np.sqrt(posterior.variance[unknown]), names.key(unknown), ""
        reading = -1 if unknown in names.cards else int(names.readings(unknown)[0])
        stated: float
        if kind.finding == "angle":
            stated, change, sd, unit = start.angle[reading], np.degrees(value), np.degrees(sd), "deg"
        elif kind.finding == "offset":
            factor, unit = circuit.reading_factors[reading], circuit.readings.units[reading]
            stated, change, sd = factor * start.offset[reading], factor * value, factor * sd
        else:
            stated = _stated(circuit, *names.cards[unknown]) if reading < 0 else start.gain[reading]
            change, sd = stated * np.expm1(value), abs(stated) * np.exp(value) * sd
        rivals = [name for other in priors.alternatives.get(unknown, ()) for name in names.elements(other)[:1]]
        rivals = [name for name in dict.fromkeys([*rivals, *more]) if name != element][:_MOST_ALTERNATIVES]
        severity = abs(value) / (kind.faulty * unknowns.unit[unknown])
        figures = float(stated), float(stated + change), float(sd)
        found.append(Finding(kind.finding, element, key, *figures, unit, float(severity), tuple(rivals)))
    return found


def _stated(circuit: Circuit, letter: str, key: str, rows: list[int]) -> float:
    """Per unit, or 1 for a matrix."""
    return float(circuit.tables[letter].values[key][rows[0]]) or 1.0


def noisy(circuit: Circuit, noise: Noise, sd: Floats) -> list[Finding]:
    """`sd` is each reading's usual stated deviation, in radians for an angle."""
    readings, found = circuit.readings, []
    for k in np.flatnonzero(noise.stands_out).tolist():
        is_angle = readings.quantities[k] in ("va", "ia", "phi", "pf")
        stated = float(np.degrees(sd[k]) if is_angle else sd[k] * circuit.reading_factors[k])
        estimated, unit = stated * float(noise.factor[k]), "deg" if is_angle else readings.units[k]
        figures = stated, estimated, estimated * float(noise.sd[k])
        found.append(Finding("noise", readings.names[k], "sd", *figures, unit, float(np.log(noise.factor[k]))))
    return found


def by_kind(unknowns: Unknowns, priors: Priors, posterior: Posterior) -> list[KindSummary]:
    names, found = Names(unknowns), []
    learned = np.maximum(1 / posterior.variance - 1 / posterior.prior, 0.0)
    for number, kind in enumerate(unknowns.kinds):
        own = np.flatnonzero(unknowns.kind == number)
        left = own[np.sqrt(learned[own]) * kind.faulty * unknowns.unit[own] < _SHOWS]
        spread = float(np.degrees(priors.spreads[number]) if kind.finding == "angle" else priors.spreads[number])
        found.append(KindSummary(kind.name, len(own), spread, tuple(names.elements(k)[0] for k in left.tolist())))
    return found
