"""A program that runs checked commands in OpenDSS, lets the controls settle, and describes the circuit as JSON.

It has a process of its own, because the library is native code that bad data can crash. It imports nothing of ecsim.
A dot is sent before each command, so that the place of a crash is known. No name is ever put into a command here.

    python worker.py PARENT_PID MOST_BYTES
"""

from __future__ import annotations

import gc
import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import orjson
import psutil

_OUT_OF_MEMORY = 3
_GLANCE = 0.05  # seconds between looks at the parent and at the memory
_MOST_CONDUCTORS = 16  # of an element whose matrix is worth sending; a bus has four wires
_ITERATIONS, _CONTROL_ITERATIONS, _TOLERANCE = 300, 200, 1e-10
_WHOLE_MATRIX, _ALL_PROPERTIES = 2, 1 | 128  # the latter in lower case
_PASSIVE = ("line", "transformer", "capacitor", "reactor", "fault", "vsource")
_INJECTING = ("load", "generator", "pvsystem", "storage", "isource", "indmach012")
_LINE = ("LineCode", "Geometry", "Spacing", "Length", "Units", "NormAmps", "IsSwitch")
_LOAD = ("kV", "kW", "kvar", "Model", "IsDelta", "Status", "Vminpu", "Vmaxpu", "CVRwatts", "CVRvars")
_INTERFACES = {"line": "Lines", "load": "Loads", "linecode": "LineCodes"}  # each has an active object of its own
_PLAIN_LOAD_MODELS = (1, 2, 4, 5)


def _confine(memory: int) -> None:
    """A second line of defence, where the system has one: no file can grow, and no one request takes all memory."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        for limit, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_FSIZE, 0), (resource.RLIMIT_DATA, 2 * memory)):
            resource.setrlimit(limit, (most, most))


def _watch(parent: int, memory: int) -> None:
    """Ends this process when its parent has ended, however that came about, or when it has grown too large."""
    with suppress(psutil.Error):
        theirs, own = psutil.Process(parent), psutil.Process()
        while theirs.is_running() and theirs.status() != psutil.STATUS_ZOMBIE:
            if own.memory_info().rss > memory:
                os._exit(_OUT_OF_MEMORY)
            time.sleep(_GLANCE)
    os._exit(1)


def _solve(dss: Any) -> bool:
    """Whether the controls settled."""
    from dss import DSSException

    solution = dss.ActiveCircuit.Solution
    solution.MaxIterations, solution.MaxControlIterations = _ITERATIONS, _CONTROL_ITERATIONS
    try:
        dss.Text.Command = "solve"
    except DSSException as error:
        if "Control Iterations" not in str(error):
            raise
        return False
    return True


def _each(dss: Any, kind: str) -> Iterator[str]:
    """Makes each object of a class the active one in turn, the disabled ones too."""
    dss.SetActiveClass(kind)
    members = dss.ActiveClass
    own = getattr(dss.ActiveCircuit, _INTERFACES[kind]) if kind in _INTERFACES else None
    for place, name in enumerate(members.AllNames if members.Count else (), 1):
        if own is not None:
            own.idx = place
        elif not (members.First if place == 1 else members.Next):
            return
        yield name


def _states(dss: Any, kind: str) -> Iterator[dict[str, Any]]:
    """What must be read from the circuit as it was solved."""
    circuit = dss.ActiveCircuit
    element = circuit.ActiveCktElement
    for name in _each(dss, kind):
        found = {"name": name, "on": element.Enabled, "buses": element.BusNames, "phases": element.NumPhases}
        size = found["size"] = element.NumConductors
        if size > _MOST_CONDUCTORS:
            raise ValueError(f"{kind}.{name} has {size} conductors")
        ends = range(1, len(found["buses"]) + 1)
        if any(element.IsOpen(end, 0) for end in ends):
            found["open"] = [[element.IsOpen(end, k + 1) for k in range(size)] for end in ends]
        if kind == "load":
            found |= {key.lower(): getattr(circuit.Loads, key) for key in _LOAD}
            found["vlowpu"] = float(element.Properties("vlowpu").Val)
            found["zipv"] = circuit.Loads.ZIPV if found["model"] == 8 else []
        elif kind in _INJECTING and kind != "isource":
            found["isdelta"] = element.Properties("conn").Val.lower() == "delta"
            found["model"] = element.Properties("model").Val if kind == "generator" else ""
        if kind in _INJECTING and found["on"] and (kind != "load" or found["model"] not in _PLAIN_LOAD_MODELS):
            found["currents"] = element.Currents
        yield found


def _switch_on(dss: Any, kind: str, found: dict[str, Any]) -> None:
    """What is off or open has no admittance matrix to read."""
    circuit = dss.ActiveCircuit
    if kind == "capacitor" or "open" in found or not found["on"]:
        circuit.SetActiveElement(f"{kind}.{found['name']}")
        element = circuit.ActiveCktElement
        element.Enabled = True
        for end, conductors in enumerate(found.get("open", ()), 1):
            for conductor in range(len(conductors)):
                element.Close(end, conductor + 1)
        if kind == "capacitor":
            circuit.Capacitors.Name = found["name"]
            found["kv"], states = circuit.Capacitors.kV, circuit.Capacitors.States
            found["states"] = states.tolist()
            if not states.any():
                found["on"] = False
                circuit.Capacitors.States = [1] * len(states)


def _add_data(dss: Any, kind: str, elements: list[dict[str, Any]]) -> None:
    circuit = dss.ActiveCircuit
    element, lines = circuit.ActiveCktElement, circuit.Lines
    for found, _ in zip(elements, _each(dss, kind)):
        if kind != "transformer":
            found["y"] = element.Yprim
        if kind == "line":
            found |= {key.lower(): getattr(lines, key) for key in _LINE} | {"c": lines.Cmatrix}
    if kind in ("transformer", "vsource") and elements:
        for found, properties in zip(elements, json.loads(dss.ActiveClass.ToJSON(_ALL_PROPERTIES))):
            found |= properties | found


def describe(dss: Any) -> dict[str, Any]:
    circuit = dss.ActiveCircuit
    solution, element = circuit.Solution, circuit.ActiveDSSElement
    found: dict[str, Any] = {"title": circuit.Name, "settled": _solve(dss)}
    dss.Text.Command = f"set controlmode=off tolerance={_TOLERANCE}"
    _solve(dss)
    found |= {"converged": solution.Converged, "hz": solution.Frequency, "loadmult": solution.LoadMult}
    if not solution.Converged:  # rounding can keep a stiff circuit from so fine a tolerance
        solution.Tolerance = _TOLERANCE**0.6
        _solve(dss)
        found["converged"] = solution.Converged
    found |= {"nodes": circuit.AllNodeNames, "volts": circuit.AllBusVolts}
    found["bases"] = {name: circuit.Buses(k).kVBase for k, name in enumerate(circuit.AllBusNames)}
    found["units"] = {name: int(circuit.LineCodes.Units) for name in _each(dss, "linecode")}
    found["switches_capacitors"] = circuit.CapControls.Count > 0
    found["regulated"] = {
        element.Properties("transformer").Val.lower(): int(element.Properties("tapwinding").Val)
        for _ in _each(dss, "regcontrol")
    }
    elements = found["elements"] = {kind: list(_states(dss, kind)) for kind in _PASSIVE + _INJECTING}
    for kind in _PASSIVE:
        for each in elements[kind]:
            _switch_on(dss, kind, each)
    solution.BuildYMatrix(_WHOLE_MATRIX, True)
    for kind in _PASSIVE:
        _add_data(dss, kind, elements[kind])
    return found


def main() -> None:
    parent, memory = map(int, sys.argv[1:])
    threading.Thread(target=_watch, args=(parent, memory), daemon=True).start()
    from dss import DSS, DSSException

    channel = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # whatever the library prints must not mix with the answer
    DSS.AllowEditor = DSS.AllowDOScmd = DSS.AllowChangeDir = DSS.AllowForms = False
    commands = orjson.loads(sys.stdin.buffer.read())
    gc.disable()
    _confine(memory)
    try:
        for command in commands:
            channel.write(b".")
            if command == "solve":
                _solve(DSS)
            else:
                DSS.Text.Command = command
        channel.write(b".")
        answer = describe(DSS)
    except (DSSException, ValueError) as error:
        answer = {"error": str(error.args[-1])}
    with open(channel.fileno(), "wb", closefd=False) as stream:
        stream.write(orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY))


if __name__ == "__main__":
    main()
