"""The derivatives against differences of whole circuits, and those circuits against their own netlists."""

import numpy as np
import pytest
from support import DATA, needs_data

import ecsim
from ecsim.engine.calibration.derivatives import row_derivatives
from ecsim.engine.calibration.fits import Grid, fit, would_read
from ecsim.engine.calibration.unknowns import Unknowns
from ecsim.engine.estimation.fitting import Model
from ecsim.netlist.switching import Topology

CIRCUITS = {
    "paper's meters": lambda: ecsim.load("ieee14"),
    "nameplates": lambda: ecsim.load("demo_town"),
    "three phases": lambda: ecsim.convert(DATA / "feeders" / "ieee13" / "master.dss", "feeder"),
    "Kron reduction": lambda: ecsim.convert(DATA / "feeders" / "european_lv" / "master.dss", "feeder"),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=[needs_data] * (k > 1)) for k, name in enumerate(CIRCUITS)])
def test_each_kind_moves_the_residuals_as_a_changed_netlist_does(name):
    circuit = CIRCUITS[name]()
    options, count = circuit.options, len(circuit.readings)
    model = Model(circuit, options)
    unknowns = Unknowns(circuit, model.exact, np.ones(count, bool), np.full(count, 0.01))

    def fitted(values):
        written = ecsim.parse(ecsim.write(unknowns.grid(values)))
        grid = Grid(written, unknowns.corrections(values), options, np.zeros(count, bool))
        model = grid.model(Topology())
        measured, present = grid.measure(model.exact, read)
        weighted = fit(model.exact, measured, present)
        return model, weighted, model.exact.sensitivity(weighted)

    read = circuit.readings.values
    model, weighted, _ = fitted(np.zeros(len(unknowns)))
    read = would_read(model.exact, weighted)  # with no residuals, only the derivatives move them
    read[circuit.readings.angles] *= 180 / np.pi
    read[circuit.readings.power_factors] = np.cos(read[circuit.readings.power_factors])
    model, weighted, sensitivity = fitted(np.zeros(len(unknowns)))
    weighted.problem.residuals(weighted.fit.state)
    rows = weighted.structure.rows
    derivatives = row_derivatives(unknowns, model.network, rows, weighted.fit.state, would_read(model.exact, weighted))
    for number, kind in enumerate(unknowns.kinds):
        step = 0.1 * kind.usual * unknowns.unit * (unknowns.kind == number)
        step *= np.random.default_rng(number).standard_normal(len(step))
        predicted = sensitivity.response(np.sqrt(sensitivity.gain.weights) * (derivatives @ step))[1][rows.of_readings]
        moved = (fitted(step)[2].residuals - fitted(-step)[2].residuals)[rows.of_readings] / 2
        assert np.linalg.norm(moved - predicted) < 0.05 * np.linalg.norm(moved) + 1e-6, kind.name
