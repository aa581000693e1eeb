"""Puts meters on a grid and reads them from its power flow: the paper's mix, SCADA, or a feeder's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecsim.engine.mna.network import Network
from ecsim.engine.notes import Unsolved
from ecsim.engine.powerflow.demands import gather_demands
from ecsim.engine.powerflow.newton import power_flow
from ecsim.engine.simulation.feeder_meters import VOLTAGE_SHARE, with_feeder_meters
from ecsim.engine.simulation.noise import draw, true_readings, with_values
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.card import DeviceCard, MeterCard
from ecsim.models.errors import Diagnostic, InputError, did_you_mean, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.draft import Draft
from ecsim.netlist.options import Analysis
from ecsim.netlist.phases.lowering import require_balanced

# Table I of the paper: buses, PMUs, and the share of buses with an injection RTU. The rest have flow RTUs.
_TABLE_I = {14: (3, 0.43), 57: (7, 0.47), 118: (10, 0.42), 2869: (205, 0.43), 13659: (779, 0.44)}
_PMU_SHARE, _INJECTION_SHARE = 0.07, 0.43
_ANGLE_NOISE = np.degrees(0.006)
_CHOICES = {
    "measure": ("paper", "scada", "feeder"),
    "placement": ("degree", "random"),
    "noise": ("uniform", "gaussian", "none"),
    "pf_noise": ("value", "angle"),
}


@dataclass(frozen=True)
class Recipe:
    measure: str
    pmus: int | None = None
    placement: str = "degree"
    noise: str = "uniform"
    pf_noise: str = "value"
    seed: int = 0
    vm_share: float | None = None

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in choices:
                message = f"{key} is one of {', '.join(choices)}, not '{value}'"
                raise InputError.of(message, hint=did_you_mean(str(value), choices))
        if self.seed < 0 or (self.pmus or 0) < 0:
            raise InputError.of("the seed and the number of PMUs cannot be negative")
        if self.measure == "feeder" and self.pmus:
            raise InputError.of("measure=feeder places no PMUs", hint="add P cards to its netlist")
        if self.vm_share is not None and not (self.measure == "feeder" and 0 <= self.vm_share <= 1):
            raise InputError.of("vm_share is between 0 and 1, and only for measure=feeder")


def add_meters(circuit: Circuit, recipe: Recipe) -> Circuit:
    """Any meters that the circuit has are replaced."""
    if recipe.measure != "feeder":
        require_balanced(circuit, f"measure={recipe.measure}", "use measure=feeder")
    flow = power_flow(circuit, circuit.options)
    if flow.state is None:
        raise Unsolved("The power flow has no solution, so there is nothing to meter.", flow.notes)
    warnings = list(circuit.warnings)
    voltage, on, phasing = flow.voltage, flow.known, flow.circuit.phasing
    if phasing:  # there is no .truth in three phases
        voltage, on = circuit.buses.truth, np.bincount(phasing.bus, on, len(circuit.buses)) > 0
    if (dark := ~on & ~circuit.buses.off).any():
        dead = name_some(circuit.buses.names[k] for k in np.flatnonzero(dark))
        warnings.append(Diagnostic(f"bus {dead}: no source reaches it, so it is switched off", severity="warning"))
    if circuit.cards(MeterCard):
        warnings.append(Diagnostic("the case's own meters are replaced by generated ones", severity="warning"))
    zero = on & ~circuit.attached(DeviceCard) & (recipe.measure == "scada")
    buses = replace(circuit.buses, off=~on, zero=zero, true_vm=np.abs(voltage), true_va=np.degrees(np.angle(voltage)))
    meterless = {
        **circuit.tables,
        **{card.letter: table.take(np.arange(0)) for card, table in circuit.cards(MeterCard)},
    }
    bare = replace(circuit, buses=buses, tables=meterless, analyses=(Analysis("se"),), warnings=tuple(warnings))
    layout, noise = map(np.random.default_rng, np.random.SeedSequence(recipe.seed).spawn(2))

    if recipe.measure == "feeder":
        blank = with_feeder_meters(bare, VOLTAGE_SHARE if recipe.vm_share is None else recipe.vm_share, layout)
    else:
        blank = _place(bare, recipe, layout)
    if phasing and (circuit.cards(MeterCard) or dark.any()):  # the nodes are no longer the same
        flow = power_flow(blank, circuit.options)
    assert flow.state is not None
    blank, true = true_readings(blank, np.nan_to_num(flow.voltage), flow.network.currents(flow.state))
    sd = np.where(blank.readings.of("phi"), _ANGLE_NOISE, blank.readings.deviations(true))
    values = draw(blank, true, recipe.noise, noise, sd)
    if recipe.noise != "none":
        values = _rounded(blank, values)
    comment = "Meters: " + " ".join(f"{key}={value}" for key, value in vars(recipe).items() if value is not None)
    return replace(with_values(blank, values), comments=(*circuit.comments, comment))


def _rounded(circuit: Circuit, values: Floats) -> Floats:
    """To nine digits in each reading's own unit, converted back as the netlist's reader would."""
    readings, factors = circuit.readings, circuit.reading_factors
    found = np.array([float(f"{value:.9g}") for value in (values * factors).tolist()])
    powers = np.isin(readings.units, ("kW", "kVAr"))
    return np.where(powers, found * 1e-3 / circuit.base_mva, found / factors)


def _place(circuit: Circuit, recipe: Recipe, random: np.random.Generator) -> Circuit:
    network, on = Network(circuit), ~circuit.buses.off
    count = int(on.sum())
    usual_pmus, injection_share = _TABLE_I.get(len(on), (round(_PMU_SHARE * count), _INJECTION_SHARE))
    slacks = np.flatnonzero(~np.isnan(gather_demands(network).va))
    slacks = slacks[network.first_of_each_island(slacks)]
    wanted = recipe.pmus if recipe.pmus is not None else max(usual_pmus, len(slacks)) * (recipe.measure == "paper")
    if recipe.pmus is not None and wanted > count:
        raise InputError.of(f"{wanted} PMUs do not fit on {count} buses")
    ranked = np.argsort(-network.degree, kind="stable") if recipe.placement == "degree" else random.permutation(len(on))
    pmu = np.zeros(len(on), bool)
    pmu[np.concatenate([slacks, ranked[on[ranked] & ~np.isin(ranked, slacks)]])[:wanted]] = True

    meters = _Meters(circuit)
    meters.at_buses("P", "PMU", pmu, ("vr", "vi"))
    meters.at_ends("P", "PMU", pmu, ("ir", "ii"))
    if recipe.measure == "scada":
        meters.at_buses("R", "RTU", on & ~circuit.buses.zero, ("vm", "p", "q"))
        meters.at_buses("R", "RTU", circuit.buses.zero, ("vm",))
        meters.at_ends("R", "RTU", on, ("p", "q"))
    else:
        injection = on & ~pmu & (network.degree == 0)
        injection[random.permutation(np.flatnonzero(on & ~pmu))[: round(injection_share * count)]] = True
        flow, current = on & ~pmu & ~injection, ("im", "pf" if recipe.pf_noise == "value" else "phi")
        meters.at_buses("R", "RTU", injection, ("vm", *current))
        meters.at_buses("R", "RTU", flow, ("vm",))
        meters.at_ends("R", "RTU", flow, current)
    return meters.draft.circuit()


class _Meters:
    """Adds meter cards with placeholder values, ordered by bus."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, self.draft = circuit, Draft(circuit)

    def at_buses(self, letter: str, stem: str, chosen: Mask, keys: tuple[str, ...]) -> None:
        buses = np.flatnonzero(chosen)
        names = [stem + self.circuit.buses.names[bus] for bus in buses.tolist()]
        self._add(letter, names, buses, np.full(len(buses), -1), keys)

    def at_ends(self, letter: str, stem: str, chosen: Mask, keys: tuple[str, ...]) -> None:
        branches = self.circuit.branches
        branch, end = np.nonzero(np.append(chosen, False)[branches.nodes] & branches.live[:, None])
        buses = branches.nodes[branch, end]
        names = [
            f"{stem}{self.circuit.buses.names[a]}_{branches.names[b]}" for a, b in zip(buses.tolist(), branch.tolist())
        ]
        self._add(letter, names, buses, branch, keys)

    def _add(self, letter: str, names: list[str], buses: Ints, branch: Ints, keys: tuple[str, ...]) -> None:
        rank = (2 * buses + (letter == "R")) * (len(self.circuit.branches) + 1) + branch + 1
        self.draft.add(letter, names, buses, dict.fromkeys(keys, np.ones(len(buses))), branch=branch, rank=rank)
