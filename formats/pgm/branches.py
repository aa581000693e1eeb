"""power-grid-model's branches in the positive sequence, by the equations of its manual's chapter "Components"."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ecsim.formats.assembly import Assembly
from ecsim.formats.pgm.dataset import PHASES, Component, Dataset
from ecsim.models.arrays import Complexes, Floats, Ints, Mask

_HOUR = 30.0  # degrees, of a vector group's clock
_WINDING_PAIRS = ("12", "13", "23")
_STAR = np.array([[1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 2  # from the pairs' impedances to the windings'


@dataclass(frozen=True, eq=False)
class Terminals:
    """One end of some branches: their ids in the file, and their buses and rows in the circuit."""

    ids: Ints
    buses: Ints
    branches: Ints


def add_branches(grid: Assembly, dataset: Dataset) -> dict[int, list[Terminals]]:
    """Returns the ends that sensors can name, by their `measured_terminal_type`."""
    nodes = dataset["node"]
    terminals: dict[int, list[Terminals]] = {0: [], 1: []}
    volts = nodes.positive("u_rated")
    for name, (letter, parameters) in _TWO_PORTS.items():
        part = dataset[name]
        ends = np.column_stack([part.rows_in(nodes.ids, key, "node") for key in ("from_node", "to_node")])
        closed = np.column_stack([part.status("from_status"), part.status("to_status")])
        values = parameters(part, volts[ends], grid.base_mva * 1e6) | {"origin": part.origins()}
        branches, ends = grid.add_branches(letter, part.names(letter), ends, values, closed)
        for side in (0, 1):
            terminals[side].append(Terminals(part.ids, ends[:, side], branches))
    windings = _add_stars(grid, dataset["three_winding_transformer"], nodes)
    terminals |= {6 + side: [winding] for side, winding in enumerate(windings)}

    grid.omissions.note("asym_line", dataset["asym_line"].ids, "its phases are averaged into the positive sequence")
    return terminals


def _pi_model(series: Complexes, shunt: Complexes, ohms: Floats) -> dict[str, Floats]:
    return {"r": series.real / ohms, "x": series.imag / ohms, "g": shunt.real * ohms, "b": shunt.imag * ohms}


def _rating(values: Floats) -> Floats:
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def _conductor(part: Component, series: Complexes, shunt: Complexes, volts: Floats, base: float) -> dict[str, Floats]:
    part.refuse(~np.isclose(volts[:, 0], volts[:, 1], rtol=1e-9), "its two nodes differ in u_rated")
    rating = _rating(part.get("i_n")) * np.sqrt(3) * volts[:, 0] / base
    return _pi_model(series, shunt, volts[:, 0] ** 2 / base) | {"imax": rating}


def _line(part: Component, volts: Floats, base: float) -> dict[str, Floats]:
    shunt = 2 * np.pi * part.hz * part.need("c1") * (part.need("tan1") + 1j)
    return _conductor(part, part.need("r1") + 1j * part.need("x1"), shunt, volts, base)


def phase_matrix(part: Component, stem: str, wires: str, rows: Mask | bool = True) -> Floats:
    """For each record a symmetric matrix, of which the file gives the lower triangle."""
    matrix = np.zeros((len(part), len(wires), len(wires)))
    for i, j in zip(*np.tril_indices(len(wires))):
        matrix[:, i, j] = matrix[:, j, i] = part.need(f"{stem}_{wires[i]}{wires[j]}", rows)
    return matrix


def phase_impedances(part: Component) -> Complexes:
    """An asym_line's 3×3 ohms, with the neutral eliminated by Kron's reduction where there is one."""
    series = phase_matrix(part, "r", "abc") + 1j * phase_matrix(part, "x", "abc")
    neutral = ~np.isnan(part.get("r_na")) | ~np.isnan(part.get("x_na"))
    wires = (phase_matrix(part, "r", "abcn", neutral) + 1j * phase_matrix(part, "x", "abcn", neutral))[neutral]
    series[neutral] -= wires[:, :PHASES, PHASES:] * wires[:, PHASES:, :PHASES] / wires[:, PHASES:, PHASES:]
    return series


def _positive_sequence(matrices: Complexes) -> Complexes:
    """The mean of the diagonal, less the mean of the rest."""
    own = np.trace(matrices, axis1=1, axis2=2)
    return own / PHASES - (matrices.sum(axis=(1, 2)) - own) / (PHASES * (PHASES - 1))


def _asym_line(part: Component, volts: Floats, base: float) -> dict[str, Floats]:
    impedances = phase_impedances(part)
    part.refuse(~(np.abs(np.linalg.det(impedances)) > 0), "its impedance matrix is singular")
    by_phase = ~np.isnan(part.get("c_aa"))
    farads = np.where(
        by_phase, _positive_sequence(phase_matrix(part, "c", "abc", by_phase)), part.need("c1", ~by_phase)
    )
    return _conductor(
        part, 1 / _positive_sequence(np.linalg.inv(impedances)), 1j * 2 * np.pi * part.hz * farads, volts, base
    )


def _link(part: Component, volts: Floats, base: float) -> dict[str, Floats]:
    return {}


def _generic_branch(part: Component, volts: Floats, base: float) -> dict[str, Floats]:
    series, shunt = part.need("r1") + 1j * part.need("x1"), part.need("g1") + 1j * part.need("b1")
    ratio = {"tap": part.get("k", 1.0), "shift": np.degrees(part.get("theta", 0.0))}
    return _pi_model(series, shunt, volts[:, 1] ** 2 / base) | ratio | {"s": _rating(part.get("sn")) / base}


class Tap:
    """A transformer's tap changer, held within its range."""

    def __init__(self, part: Component, sides: int) -> None:
        self._part, self._nominal = part, part.get("tap_nom", 0.0)
        self._low, self._high = part.need("tap_min"), part.need("tap_max")
        lowest, highest = np.minimum(self._low, self._high), np.maximum(self._low, self._high)
        self._steps = np.clip(part.get("tap_pos", self._nominal), lowest, highest) - self._nominal
        self._side = part.choice("tap_side", sides, self._steps != 0)

    def volts(self, side: int) -> Floats:
        rise = np.where(self._high > self._low, 1, -1) * self._steps * self._part.need("tap_size")
        volts = self._part.positive(f"u{side + 1}") + np.where(self._side == side, rise, 0)
        self._part.refuse(volts <= 0, f"the tap takes u{side + 1} to 0 or below")
        return volts

    def interpolated(self, key: str) -> Floats:
        """uk or pk, which runs in a straight line from the nominal position to each end of the range."""
        nominal, to_high = self._part.need(key), self._high - self._nominal
        upper = (self._steps * to_high >= 0) & (np.abs(self._steps) <= np.abs(to_high))
        end = np.where(upper, self._part.get(f"{key}_max", nominal), self._part.get(f"{key}_min", nominal))
        span = np.where(upper, to_high, self._low - self._nominal)
        return nominal + np.where(span == 0, 0, (end - nominal) * self._steps / span)


def _with_size(real: Floats, size: Floats) -> Complexes:
    """The complex number of this real part and magnitude. Its imaginary part takes the sign of `size`."""
    return real + 1j * np.sign(size) * np.sqrt(np.maximum(size**2 - real**2, 0))


def _magnetising(part: Component, rating: Floats) -> Complexes:
    """In watts and vars at the rated voltage."""
    return _with_size(part.need("p0"), -np.abs(part.need("i0")) * rating)


def shift(part: Component, key: str) -> Floats:
    clock = part.need(key)
    part.refuse((clock != np.round(clock)) | (np.abs(clock) > 12), f"{key} is not a whole number from -12 to 12")
    return clock % 12 * _HOUR


def _transformer(part: Component, volts: Floats, base: float) -> dict[str, Floats]:
    tap, rating = Tap(part, 2), part.positive("sn")
    u1, u2 = tap.volts(0), tap.volts(1)
    series = _with_size(tap.interpolated("pk") / rating, tap.interpolated("uk")) * u2**2 / rating
    values = _pi_model(series, _magnetising(part, rating) / u2**2, volts[:, 1] ** 2 / base)
    return values | {"tap": u1 / u2 * volts[:, 1] / volts[:, 0], "shift": shift(part, "clock"), "s": rating / base}


def star_legs(part: Component, tap: Tap) -> tuple[Floats, Floats]:
    """uk and ur of each of three windings, for a rating of 1 VA."""
    through = np.array([np.minimum(*pair) for pair in combinations([part.positive(f"sn_{k}") for k in "123"], 2)])
    uk = _STAR @ (np.array([tap.interpolated(f"uk_{pair}") for pair in _WINDING_PAIRS]) / through)
    return uk, _STAR @ (np.array([tap.interpolated(f"pk_{pair}") for pair in _WINDING_PAIRS]) / through**2)


def _add_stars(grid: Assembly, part: Component, nodes: Component) -> Iterator[Terminals]:
    """Three two-winding transformers, from the nodes to a star point on the first node's base."""
    tap, base, volts = Tap(part, 3), grid.base_mva * 1e6, nodes.positive("u_rated")
    buses = [part.rows_in(nodes.ids, f"node_{side}", "node") for side in "123"]
    ratings = [part.positive(f"sn_{side}") for side in "123"]
    uk, ur = star_legs(part, tap)
    u1, star_volts = tap.volts(0), volts[buses[0]]
    star = grid.add_buses(part.names("star"), star_volts / 1e3)
    for side, bus in enumerate(buses):
        shunt = _magnetising(part, ratings[0]) / u1**2 * (side == 0)
        values = _pi_model(_with_size(ur[side], uk[side]) * u1**2, shunt, star_volts**2 / base)
        values |= {"tap": tap.volts(side) / u1 * star_volts / volts[bus], "s": ratings[side] / base}
        if side:
            values["shift"] = -shift(part, f"clock_1{side + 1}") % 360
        closed = np.column_stack([part.status(f"status_{side + 1}"), np.ones(len(part), bool)])
        names, values["origin"] = part.names("T", f"_{side + 1}"), part.origins(str(side + 1))
        branches, ends = grid.add_branches("T", names, np.column_stack([bus, star]), values, closed)
        yield Terminals(part.ids, ends[:, 0], branches)


_TWO_PORTS = {
    "line": ("L", _line),
    "asym_line": ("L", _asym_line),
    "link": ("S", _link),
    "generic_branch": ("T", _generic_branch),
    "transformer": ("T", _transformer),
}
