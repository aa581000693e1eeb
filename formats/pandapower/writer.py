"""Brings a copy of a net up to date with a circuit, and has pandapower's own power flow check it."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandapower

from ecsim.formats.changes import Changes, Solve, warning
from ecsim.formats.fields import Omissions
from ecsim.formats.pandapower import conversion, writing_branches, writing_devices
from ecsim.formats.pandapower.labels import bus_name
from ecsim.models.errors import Diagnostic, Position
from ecsim.models.phases.wires import PHASES
from ecsim.netlist.circuit import Circuit

_AGREEMENT = 1e-6  # p.u.
_AGREEMENT_BY_PHASE = 1e-4  # that of the conversion, whose source has no impedance in the negative sequence


def updated(net: Any, circuit: Circuit, solve: Solve, at: Position) -> tuple[Any, tuple[Diagnostic, ...]]:
    """The copy, with the results of its power flow, and warnings."""

    def changes_from(net: Any) -> Changes:
        return Changes(conversion.convert(copy.deepcopy(net), Omissions(), at, circuit.phases), circuit, "the net")

    changes, net, said = changes_from(net), copy.deepcopy(net), list[Diagnostic]()
    options = net.get("user_pf_options") or {}
    if options.get("distributed_slack"):
        options["distributed_slack"] = False
        said.append(warning("distributed_slack is switched off, since the case has each generator's own output"))
    writing_branches.write(net, changes)
    if circuit.phases == 1:
        writing_devices.write_supplies(net, changes)
        writing_devices.write_demands(net, changes)
        if options.get("enforce_p_lims") or options.get("enforce_q_lims"):  # a demand had what these limits cut off
            writing_devices.write_demands(net, changes_from(net))
    else:
        writing_devices.write_by_phase(net, changes)
    changes.refuse_left()
    return net, (*said, *_checked(net, circuit, solve))


def _checked(net: Any, circuit: Circuit, solve: Solve) -> tuple[Diagnostic, ...]:
    if not (flow := solve()):
        pandapower.reset_results(net)
        return ()
    names = list(map(bus_name, net.bus.index))
    try:
        if circuit.phases == 1:
            ours = np.array([flow.voltage[name] for name in names])
            _run(net, ours)
            theirs = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
        else:
            ours = np.array([[flow.voltage.get(f"{name}.{phase}", np.nan) for name in names] for phase in PHASES])
            pandapower.runpp_3ph(net, numba=False, tolerance_mva=1e-10, max_iteration=100)
            found = net.res_bus_3ph
            theirs = [found[f"vm_{k}_pu"] * np.exp(1j * np.radians(found[f"va_{k}_degree"])) for k in PHASES]
    except Exception as error:  # whatever the cause, the net itself is whole
        return (warning(f"pandapower's power flow fails on the net: {str(error).partition(chr(10))[0]}"),)
    distance = np.atleast_2d(np.nan_to_num(np.abs(np.asarray(theirs) - ours))).max(axis=0)
    if distance.max() <= (_AGREEMENT if circuit.phases == 1 else _AGREEMENT_BY_PHASE):
        return ()
    far = net.bus.index[np.argmax(distance)]
    message = f"pandapower's power flow of the net is up to {distance.max():.2g} p.u. from the circuit's, at bus {far}"
    return (warning(message, "the net has something that a card only approximates, or the reverse"),)


def _run(net: Any, voltage: np.ndarray) -> None:
    """With pandapower's own start, and failing that from these voltages."""
    settings = {"numba": False, "lightsim2grid": False, "max_iteration": 30}
    try:
        pandapower.runpp(net, **settings)
    except pandapower.LoadflowNotConverged:
        start, stored = np.nan_to_num(voltage, nan=1.0), net.user_pf_options
        net["user_pf_options"] = {key: value for key, value in stored.items() if not key.startswith("init")}
        try:
            pandapower.runpp(net, init_vm_pu=np.abs(start), init_va_degree=np.angle(start, deg=True), **settings)
        finally:
            net["user_pf_options"] = stored
