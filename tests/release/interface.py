"""Describes the public interface. `python tests/release/interface.py` prints what a release's interface.json
records."""

import inspect
import json
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import typer.main

import ecsim
from ecsim.cli import app
from ecsim.studies.live.watch import Listener

CARD_MODULES = ("ecsim.models.card", "ecsim.models.phasor", "ecsim.models.arrays")
SAMPLES = Path(__file__).parent / "stored" / "1b1c8e4"


def arguments(function):
    """Each argument as its name, its kind and its default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default).split(" at ")[0]] for p in parameters
    ]


def public(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


def callables():
    found = {name: getattr(ecsim, name) for name in ecsim.__all__}
    found |= {"Estimator.solve": ecsim.Estimator.solve, "Results.save": ecsim.Results.save}
    found |= {f"Result.{name}": getattr(ecsim.Result, name) for name in ("save", "to_dict", "to_dataframe", "plot")}
    found |= {f"Circuit.{name}": getattr(ecsim.Circuit, name) for name in ("set", "add", "remove", "with_readings")}
    found |= {"Listener": Listener}
    for module in map(import_module, CARD_MODULES):
        own = {
            name: value for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__
        }
        found |= {f"{module.__name__}.{name}": value for name, value in own.items() if name[0] != "_"}
    return {name: arguments(value) for name, value in found.items()}


def studies():
    """What a series and a stream return, and what a listener is shown."""
    town, shown = ecsim.load(SAMPLES / "town.ecn"), []
    pmus = ecsim.load("tutorial").with_readings(SAMPLES / "pmus.csv")
    with TemporaryDirectory() as folder:
        series = ecsim.run_series(town, SAMPLES / "series.csv", Path(folder, "states.csv"))
    ecsim.run_series(pmus, SAMPLES / "pmus.c37", listener=Listener(show=shown.append))
    return {"series": series, "watch": shown[-1], "stream_result": next(ecsim.stream(pmus, SAMPLES / "pmus.c37"))}


def attributes():
    circuit = ecsim.load("tutorial")
    things = {
        "circuit": circuit,
        "buses": circuit.buses,
        "branches": circuit.branches,
        "readings": circuit.readings,
        "table": circuit.tables["L"],
        "options": circuit.options,
        "result": ecsim.estimate(circuit),
        "monte_carlo": ecsim.monte_carlo(circuit, "wls", runs=2),
        "placement": ecsim.place(circuit),
        "phasor": import_module("ecsim.models.phasor").Phasor,
        "dimension": import_module("ecsim.models.card").Dimension,
    }
    found = {name: public(thing) for name, thing in (things | studies()).items()}
    return found | {"arrays": [name for name in public(import_module("ecsim.models.arrays")) if name != "NDArray"]}


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag.startswith("-"))
        for name, command in commands.items()
    }


if __name__ == "__main__":
    parts = {"callables": callables(), "attributes": attributes(), "flags": flags()}
    rows = (",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for part in parts.values())
    print("{\n" + ",\n".join(f'"{name}": {{\n{text}\n}}' for name, text in zip(parts, rows)) + "\n}")
