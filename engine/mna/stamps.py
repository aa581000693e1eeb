"""Reads the coefficients of the linear cards off their stamps, by differentiation."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import numpy as np

from ecsim.engine.mna.kernels import Kernel, differentiate
from ecsim.models.arrays import Complexes, Expr, Mask
from ecsim.models.card import BranchCard, ShuntCard
from ecsim.models.phasor import Phasor
from ecsim.netlist.circuit import Circuit


@cache
def law_kernel(card: BranchCard, law: int, part: str, with_parameters: bool) -> Kernel:
    """The real or imaginary part of a branch's current law (0) or voltage law (1)."""

    def function(v_from: Phasor, v_to: Phasor, i_from: Phasor, i_to: Phasor, *values: Expr) -> Expr:
        return getattr(card.stamp(v_from, v_to, i_from, i_to, **dict(zip(card.by_key, values)))[law], part)

    return Kernel(function, 4, len(card.params), 8 + with_parameters * len(card.params))


@cache
def shunt_law_kernel(card: ShuntCard, part: str) -> Kernel:
    """How far a current is from what the shunt draws."""

    def function(v: Phasor, i: Phasor, *values: Expr) -> Expr:
        return getattr(i - card.stamp(v, **dict(zip(card.by_key, values))), part)

    return Kernel(function, 2, len(card.params), 4 + len(card.params))


@cache
def _shunt_kernel(card: ShuntCard) -> Kernel:
    def function(v: Phasor, *values: Expr) -> Expr:
        return card.stamp(v, **dict(zip(card.by_key, values))).re

    return Kernel(function, 1, len(card.params), 2)


def _coefficients(kernel: Kernel, values: list[np.ndarray], size: int) -> Complexes:
    """For f = c·u, the real part's derivatives with respect to u's two parts are Re c and −Im c."""
    _, derivatives = differentiate(kernel, [np.zeros(size)] * (2 * kernel.phasors) + values)
    return (derivatives[::2] - 1j * derivatives[1::2]).T


def branch_laws(circuit: Circuit) -> Complexes:
    """Indexed by branch, law, and the factor of v_from, v_to, i_from or i_to."""
    laws = np.zeros((len(circuit.branches), 2, 4), complex)
    for card, table in circuit.cards(BranchCard):
        values = [table.values[key] for key in card.by_key]
        for law in (0, 1):
            kernel = law_kernel(card, law, "re", False)
            laws[circuit.branches.rows[card.letter], law] = _coefficients(kernel, values, len(table))
    return laws


def shunt_admittances(circuit: Circuit, left_out: Mapping[str, Mask]) -> Complexes:
    total = np.zeros(len(circuit.buses), complex)
    for card, table in circuit.cards(ShuntCard):
        values, live = [table.values[key] for key in card.by_key], circuit.live(table) & ~left_out[card.letter]
        np.add.at(total, table.nodes[live, 0], _coefficients(_shunt_kernel(card), values, len(table))[live, 0])
    return total
