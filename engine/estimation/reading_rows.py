"""`method=wls`: one row for each reading, weighted by that reading's own deviation."""

from __future__ import annotations

import numpy as np

from ecsim.engine.estimation.circuitry import CURRENT_ALONG, Circuitry, across, along, ties
from ecsim.engine.estimation.pairing import Pairing, in_radians
from ecsim.engine.mna.equations import Equations
from ecsim.engine.mna.kernels import Block, Kernel
from ecsim.engine.solvers.problem import Problem
from ecsim.models import pmu, rtu
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.netlist.readings import QUANTITIES

_DIRECT = ("im", "vm", "vr", "vi", "ir", "ii", "p", "q", "g", "b")  # im comes first: see `magnitudes`
_PRIOR_VM, _PRIOR_DROP = 0.02, 0.05


class WeightedRows:
    """A current's magnitude and angle become its components along and across the reading, which are linear in the
    current and smooth at zero. Either one alone is used as it is.

    `reading` gives the reading behind each of the first rows, and `circuitry` holds the next. The last are a prior
    for the `steadied` buses: an ordinary voltage, and little current in their branches.
    """

    def __init__(self, pairing: Pairing, chosen: Mask, steadied: Mask | None = None) -> None:
        self.pairing, self.chosen, network, readings = pairing, chosen, pairing.network, pairing.readings
        partner = pairing.partner
        index = {key: np.flatnonzero(chosen & (readings.quantity == code)) for code, key in enumerate(QUANTITIES)}
        im, lag, ia = index["im"], np.concatenate([index["phi"], index["pf"]]), index["ia"]
        projected = (partner[im] >= 0) & (~readings.exact[im] | readings.exact[partner[im]])
        absolute = pairing.partner_is(im, "ia")
        index["im"] = im[~projected]
        none = np.zeros(0, int)
        # Each framed block is its kernel, then its magnitude, paired angle and lone angle readings.
        self._framed: list[tuple[Kernel, Ints, Ints, Ints]] = [
            (Kernel(rtu.lag_along, 3), im[projected & ~absolute], lag[partner[lag] >= 0], none),
            (CURRENT_ALONG, im[projected & absolute], ia[partner[ia] >= 0], none),
            (Kernel(rtu.lag_turn, 3), none, none, lag[partner[lag] < 0]),
            (Kernel(pmu.current_turn, 3), none, none, ia[partner[ia] < 0]),
            (Kernel(pmu.voltage_turn, 3), none, none, index["va"]),
        ]
        members = [(Kernel(measure), index[key]) for key in _DIRECT if (measure := QUANTITIES[key].measure)]
        members += [(kernel, np.concatenate(parts)) for kernel, *parts in self._framed]
        self.reading: Ints = np.concatenate([found for _, found in members])
        self._direct = self.reading[: sum(len(index[key]) for key in _DIRECT)]
        self._magnitudes = slice(0, len(index["im"]))
        self.circuitry = Circuitry(network, len(self.reading), pairing.references, pairing.metered)
        blocks = [Block(kernel, network.meter_probes(pairing.terminal[found])) for kernel, found in members]
        self._steadied, self._ties = none, none
        if steadied is not None:
            self._steadied = np.flatnonzero(steadied)
            self._ties = np.flatnonzero(
                network.live & steadied[network.ends].any(axis=1) & (network.ends >= 0).all(axis=1)
            )
        prior = [Block(Kernel(pmu.vm), network.meter_probes(self._steadied))]
        prior += [Block(Kernel(part), network.meter_probes(network.buses + self._ties)) for part in (pmu.ir, pmu.ii)]
        self.equations = Equations(network, blocks + self.circuitry.blocks + prior)

    def load(self, values: Floats, floor: float, leads: Mask | None = None, slack: float = 1.0) -> Problem:
        """`slack` widens the prior."""
        value, sd = in_radians(self.pairing.readings, values, floor, leads)
        partner = self.pairing.partner
        targets, sds = [value[self._direct]], [sd[self._direct]]
        data: list[tuple[Floats, ...]] = [()] * len(_DIRECT)
        for _, magnitudes, angles, lone in self._framed:
            direction = np.concatenate([value[partner[magnitudes]], value[angles] + np.pi / 2, value[lone]])
            data.append((np.cos(direction), np.sin(direction)))
            targets += [value[magnitudes], np.zeros(len(angles) + len(lone))]
            sds += [
                along(value[magnitudes], sd[magnitudes], sd[partner[magnitudes]]),
                across(value[partner[angles]], sd[partner[angles]], sd[angles], floor),
                sd[lone],
            ]
        rest = self.circuitry
        targets.append(rest.target)
        sds.append(rest.sd)
        if len(self._steadied):
            targets += [np.full(len(self._steadied), self.pairing.usual_vm(value)), np.zeros(2 * len(self._ties))]
            tie_sd = ties(self.pairing.network, self._ties, slack * _PRIOR_DROP)
            sds += [np.full(len(self._steadied), slack * _PRIOR_VM), tie_sd, tie_sd]
        target, deviation = np.concatenate(targets), np.concatenate(sds)
        return Problem(self.equations, data + list(rest.data), target, deviation, rest.voltage_laws, self._magnitudes)
