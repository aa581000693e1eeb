"""ecsim: a circuit simulator for power-grid state estimation.

    circuit = ecsim.load("ieee14")      # a netlist; `convert` reads other programs' files
    result = ecsim.estimate(circuit)    # print it, or see help(ecsim.Result)
    case = result.to_circuit()          # its `power_flow` is the estimate; `write` saves it

`Estimator` solves one snapshot after another, `run_series` a recorded series, and `stream` PMUs' streams.

The names are imported on first use, so that `ecsim --help` does not wait for the numerical libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ecsim.version import VERSION

if TYPE_CHECKING:
    from ecsim.analyses import run
    from ecsim.api import Estimator, convert, estimate, load, parse, place, power_flow, write
    from ecsim.circuit import Circuit
    from ecsim.models.errors import EcsimError, InputError, SolveError
    from ecsim.reports.printable import Result, Results
    from ecsim.studies.calibration import calibrate
    from ecsim.studies.live.results import stream
    from ecsim.studies.montecarlo import monte_carlo
    from ecsim.studies.series import run_series

__version__ = VERSION
__all__ = [
    "Circuit",
    "EcsimError",
    "Estimator",
    "InputError",
    "Result",
    "Results",
    "SolveError",
    "calibrate",
    "convert",
    "estimate",
    "load",
    "monte_carlo",
    "parse",
    "place",
    "power_flow",
    "run",
    "run_series",
    "stream",
    "write",
]
_HOMES = {
    **dict.fromkeys(("EcsimError", "InputError", "SolveError"), "models.errors"),
    "Circuit": "circuit",
    **dict.fromkeys(("Result", "Results"), "reports.printable"),
    "run": "analyses",
    "calibrate": "studies.calibration",
    "monte_carlo": "studies.montecarlo",
    "run_series": "studies.series",
    "stream": "studies.live.results",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ecsim' has no attribute '{name}'")
    return getattr(import_module(f"ecsim.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
