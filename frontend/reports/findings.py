"""The words for the engine's notes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ecsim.engine.notes import Note, Unsolved
from ecsim.models.errors import SolveError, name_some
from ecsim.reports import model_errors

# {names} are the note's names, and {0}, {1} its figures.
_WORDS: dict[str, str | Callable[[Note], str]] = {
    # Why a method ran
    "asked": "it was asked for",
    "ecf_fits": "the paper's circuit covers every reading and bus, and is within {0:g} p.u. of the weighted estimate",
    "ecf_gap": lambda note: "ecf does not fit, since " + words(note.figures[0]).replace("Bus ", "bus ").rstrip("."),
    "ecf_needs_removed": "ecf does not fit, since it needs the readings that were removed",
    "ecf_infeasible": "ecf found no state within the bounds of {names}",
    "ecf_failed": "ecf did not converge",
    "ecf_unchecked": "there is no weighted estimate to check ecf against",
    "ecf_far": "ecf, which weights all meters alike, is {0:.2g} p.u. from the weighted estimate at bus {names} "
    "(ecf_limit={1:g})",
    # How the estimate was made
    "metered_twice": "Bus {names} is metered more than once, and ecf keeps only the overlap of the bounds.",
    "vm_unused": "ecf uses an RTU's vm only to work out G and B, so it does not hold to {names}.",
    "replaced": "ecf needs every reading, so each removed one was replaced by its weighted estimate.",
    "out_of_bounds": lambda note: f"No state lies within the bounds of {name_some(note.names, 20)}.",
    "conflict": lambda note: "These exact constraints cannot all hold: {}.".format(
        name_some([*note.names, *(f"zero injection at bus {bus}" for bus in note.figures[0])], 20)
        or "the laws of the switches and zero-impedance branches"
    ),
    "ipopt_failed": "IPOPT could not solve this, as when exact readings repeat each other, so Gauss-Newton did.",
    "regularised": "The readings barely determine part of the grid; a weak prior of ordinary voltages holds it.",
    "lone_magnitude": "Not used, since a current's magnitude or angle alone determines nothing: {names}.",
    "floored": "The deviations of {names} were raised to sd_floor={0:g}.",
    "reference": "Angles count from bus {names} (a V card sets the reference).",
    "not_linear": "The linear circuit has no place for {names}; method=wls uses them.",
    "assumed_vm": "A typical voltage was assumed for {names}, which have no vm at their bus.",
    "forecast": "Bus {names}: no meter reads the load, so the estimate rests on its forecast, with a deviation of "
    "{0:.0%}.",
    "power_factor": "{names}: no Q is read, so it is loosely taken from the device's power factor, or else from {0:g}.",
    "read_as_all": "{names}: taken for all the loads at its place, and none of them has its forecast. If it reads one, "
    "name that under `device`.",
    "even_split": "{names}: a load that is read only in total is taken to be shared by its legs about as stated.",
    "sampled": "The gain matrix is ill-conditioned, so deviations and normalised residuals are sampled (±4%).",
    # What not to trust
    "far": "Warning: this answer is {0:.2g} p.u. from the weighted estimate at bus {names} (ecf_limit={1:g}). "
    "method=wls weights each reading by its deviation, and is the one to trust.",
    "unchecked": "Warning: the weighted fit did not converge, so nothing checks this answer or gives its deviations.",
    "collapsed": "Warning: the voltage has collapsed, to {0:.3g} p.u., at bus {names}. "
    "Check the readings' units and signs.",
    "through_losses": "Bus {names}: seen only through losses, so another state may fit as well.",
    "second_solution": "Bus {names}: another state fits the readings as well.",
    "vague": "Bus {names}: observable, but too weakly to rely on (deviation above {0:g} p.u.).",
    "undetermined": "The meters cannot determine {names}: the value shown is essentially the one stated.",
    "unexplained": lambda note: (
        f"Warning: ecsim cannot explain the readings around bus {name_some(note.names)}, so "
        + ("method=robust has left them out" if note.figures[0] else "none was left out")
        + (f" and the deviations are {note.figures[1]:.2g} times as wide" if note.figures[1] > 1.05 else "")
        + "; check the model there."
    ),
    "direction": "Warning: generators could drive {names} either way, and a magnitude does not show which. The "
    "estimate takes the likelier; a reading of P would settle it.",
    "read_twice": "Warning: {names} disagree on what one place draws. If each reads one load there, name that under "
    "`device`.",
    "rotation": "Warning: the phasors turn the other way than {names} states, so the estimate follows them.",
    "misfit": "Warning: ecsim cannot explain the readings' misfit, so the deviations are {0:.2g} times as wide.",
    "loosened": "The readings contradict the forecasts or other assumptions, so those were made {0:g} times as loose.",
    "injection": "The readings contradict the zero injection at bus {names}: is a D or G card missing?",
    "parameter": "The readings put {names} far outside the stated deviation: widen that.",
    "model_error": lambda note: model_errors.finding(*note.figures),
    "mended": lambda note: model_errors.finding(*note.figures),
    "or_model": lambda note: (
        f"{name_some(note.names)} would be right if {model_errors.claim(*note.figures)}, which fits about as well."
    ),
    "flow_when_open": "Warning: {names} is off, but its meters show a flow. Closing it does not explain the readings.",
    # Why a snapshot of a study was not solved in full, and what its source says of it
    "unobservable": "not observable: bus {names}",
    "dead": "dead: bus {names}",
    "no_convergence": "no convergence by iteration {0}",
    "invalid": "{0}",
    "no_values": "the series has no value at this time",
    "missing_pmus": "missing PMUs: {names}",
    "doubted": "{0}: {names}",
    # What would make a bus observable
    "needs_flows": "To see every bus, add readings of P and Q on {names}; `ecsim place` proposes PMUs instead.",
    "needs_voltage": "No voltage is read in the island of bus {names}: add a vm reading there.",
    "needs_loads": "No meter reads the load at {names}: add readings of P and Q there.",
    "needs_forecasts": "The option forecasts=30% would allocate the loads that no meter reads, and show every bus "
    "that is fed.",
    "needs_sizes": "The option forecasts=30% could allocate the loads, if {names} had a size: p=, s= or energy=.",
    "needs_pmus": "`ecsim place` proposes PMUs that make every bus observable.",
    "junction": "Bus {0} is not taken as zero injection, since it has the meter {names}. "
    "If nothing is connected there, add `.bus {0} zero`.",
    # The power flow
    "low_solution": "This solution could not be reached from no load; it may be a low-voltage one.",
    "stored_left": "The stored voltages are a solution too, with {0:.3f} p.u. at bus {names}, but not one that can be "
    "reached from no load. This one can, and has {1:.3f} there.",
    "ungrounded": "{names}: connected to ground in a section that nothing else grounds. Its voltages to ground can "
    "then have several solutions, or none.",
    "no_solution": lambda note: (
        f"No solution was found beyond {np.floor(1000 * note.figures[0]) / 10:g}% of the scheduled injections, where "
        f"bus {note.names[0]} has the lowest voltage, {note.figures[1]:.3f} p.u."
    ),
    "mismatch": lambda note: "The mismatch is largest at {}.".format(
        ", ".join(f"bus {name} ({size:.3g} p.u.)" for name, size in zip(note.names, note.figures))
    ),
    "low_impedance": "{names}: next to no impedance. If this is a breaker, use an S card.",
    "at_limit": "Generators are at a reactive limit at bus {names}.",
    "hunting": "Generators at bus {names} stay at a limit, though their voltage has crossed its set point.",
    "cut_off": "Generators at bus {names} are cut off from their remote bus, and hold their own.",
    "dark": "No slack source reaches bus {names}.",
    # A solved case
    "kept_as_stated": "the estimate has no voltage at bus {names}, where the case keeps its stated values",
    "no_power": "{names}: no power is estimated or stated, so each has its size, or else 0",
    "new_slack": "bus {names} becomes the slack of its island, which had none",
    "holds_own": "{names}: each holds its own bus, since no share of the remote one gives the estimate",
    "widened": "{names}: the reactive limits are widened to the estimated output",
    "case_unsolved": "the power flow of the solved case does not converge",
    "case_differs": "the power flow of the solved case is up to {0:.2g} p.u. from the estimate, at bus {names}",
}


def words(note: Note | str) -> str:
    if isinstance(note, str):
        return note
    form = _WORDS[note.kind]
    return form(note) if callable(form) else form.format(*note.figures, names=name_some(note.names))


@contextmanager
def explained() -> Iterator[None]:
    """Puts the notes of an error into its message."""
    try:
        yield
    except Unsolved as error:
        raise SolveError(" ".join([str(error), *map(words, error.notes)])) from None
