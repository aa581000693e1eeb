"""How far every branch may be from its card."""

from __future__ import annotations

from dataclasses import dataclass

from ecsim.netlist.options import Options

_R_OVER_X, _B_OVER_X = 8 / 3, 5 / 3  # temperature moves a resistance, and sag a capacitance, more than a reactance


@dataclass(frozen=True)
class Tolerance:
    """The deviations of every branch's x, r and b, as shares of them. It was `stated`, or else estimated."""

    x: float
    r: float
    b: float
    stated: bool = False

    @classmethod
    def of(cls, x: float, options: Options, stated: bool = False) -> Tolerance:
        """With those of r and b as the options state them, or else in their usual proportions."""
        r = options.tolerance_r if "tolerance_r" in options.stated else _R_OVER_X * x
        b = options.tolerance_b if "tolerance_b" in options.stated else _B_OVER_X * x
        return cls(x, r, b, stated)
