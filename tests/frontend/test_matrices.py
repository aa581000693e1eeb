"""The matrices of a circuit and of an estimate, against dense textbook ones."""

import inspect

import numpy as np
import pytest
from estimates import estimated
from pypower.api import makeYbus
from support import THREE_BUS, grid
from truth import pypower_case

import ecsim


@pytest.mark.parametrize("case", ["case14", "case89pegase", "case300"])
def test_the_admittance_matrix_is_pypowers(case):
    circuit = ecsim.convert(case)
    theirs, ours = pypower_case(circuit), circuit.admittance()
    assert abs(ours - makeYbus(theirs["baseMVA"], theirs["bus"], theirs["branch"])[0]).max() < 1e-9
    assert ours.row_names == ours.column_names == circuit.buses.names


def test_switches_join_rows_and_small_impedances_count():
    matrix = ecsim.parse("t\nL1 a b x=1e-9\nS1 b c\nY1 c b=2\nS2 c d off\nD1 c p=1 q=1\n").admittance()
    assert matrix.row_names == ["a", "b+c", "d"]
    assert matrix.toarray() == pytest.approx(np.array([[-1e9j, 1e9j, 0], [1e9j, 2j - 1e9j, 0], [0, 0, 0]]), rel=1e-12)


def test_the_admittance_matrix_of_three_phases():
    """A node is on the whole power base, so its admittances are a third of the balanced ones."""
    matrix = ecsim.parse("t\n.phases 3\nV1 1\nL1 1 2 x=0.1 x0=0.4\nD2 2 across=abc p=1 q=0\n").admittance()
    assert matrix.row_names == ["1.a", "1.b", "1.c", "2.a", "2.b", "2.c"]
    assert matrix.toarray() == pytest.approx(np.kron([[1, -1], [-1, 1]], np.linalg.inv(0.1j * (np.eye(3) + 1))) / 3)


@pytest.fixture(scope="module")
def textbook():
    """An estimate of IEEE 118, its dense Jacobian by angles and magnitudes, and the readings' deviations."""
    case = grid("case118")
    readings = [(bus, key) for bus in case.buses for key in ("vm", "p", "q")] + [
        (end, key) for end in case.ends[::3] for key in "pq"
    ]
    result = ecsim.estimate(
        case.with_meters(
            case.cards("R", case.buses, "vm p q", "+-0.01"), case.cards("R", case.ends[::3], "p q", "+-0.02")
        ),
        "wls",
    )
    dense, voltage = case.jacobian(readings), case.voltage
    real, imaginary = np.hsplit(dense, 2)
    angles, magnitudes = (
        np.radians(imaginary * voltage.real - real * voltage.imag),
        (real * voltage.real + imaginary * voltage.imag) / abs(voltage),
    )
    names = [f"{bus}.{key}" for key in ("va", "vm") for bus in case.names]
    kept = [k for k, name in enumerate(names) if name != "69.va"]
    sd = np.array([0.01 if terminal[1] is None else 0.02 for terminal, _ in readings])
    return result, np.hstack([angles, magnitudes])[:, kept], [names[k] for k in kept], sd


def test_the_jacobian_and_the_gain(textbook):
    result, dense, names, sd = textbook
    assert result.jacobian.column_names == result.gain.row_names == names
    rows = [result.jacobian.row_names.index(name) for name in result.circuit.readings.names]
    assert (sorted(rows), result.weights[rows]) == (list(range(len(sd))), pytest.approx(sd**-2))
    assert np.abs(result.jacobian.toarray()[rows] - dense).max() < 1e-6
    assert result.gain.toarray() == pytest.approx(dense.T @ (dense / sd[:, None] ** 2), rel=1e-6, abs=1e-2)
    assert result.tables["readings"]["sd"] == pytest.approx(sd)


def test_the_covariance_is_the_dense_inverse_for_buses_far_apart_too(textbook):
    result, dense, names, sd = textbook
    inverse, found = np.linalg.inv(dense.T @ (dense / sd[:, None] ** 2)), result.covariance(names)
    assert np.abs((found - inverse) / np.sqrt(np.outer(*[inverse.diagonal()] * 2))).max() < 1e-6
    far = names.index("1.vm"), names.index("112.vm")
    assert result.covariance(["1.VM", "112.vm"])[0, 1] == pytest.approx(inverse[far], rel=1e-6)
    assert np.sqrt(found.diagonal()[:117]) == pytest.approx(np.delete(result.va_sd, 68), rel=2e-3)
    assert not result.covariance(["69.va", "1.va"])[0].any()


@pytest.mark.parametrize("name", ["ieee14", "ieee118", "demo_tap", "demo_substation", "ieee13"])
@pytest.mark.parametrize("tolerance", ["off", "3%"])
def test_it_is_the_inverse_of_the_gain_with_any_unknowns(name, tolerance):
    circuit = ecsim.load(name)
    result = (
        ecsim.estimate(circuit, "wls", tolerance=tolerance)
        if len(circuit.readings)
        else estimated(circuit, tolerance=tolerance)
    )
    names = [f"{bus}.vm" for bus in result.bus_names]
    found, places = result.covariance(names), [result.gain.column_names.index(name) for name in names]
    assert np.sqrt(found.diagonal()) == pytest.approx(result.vm_sd, rel=1e-3)
    whitened = result.jacobian.toarray() * np.sqrt(result.weights)[:, None]
    sizes = np.linalg.norm(whitened, axis=0)
    response = (np.linalg.pinv(whitened / sizes, rcond=1e-14) / sizes[:, None])[places]
    assert found == pytest.approx(
        response @ response.T * result.summary["variance_inflation"] ** 2, rel=1e-2, abs=1e-3 * found.max()
    )
    assert len(set(result.gain.column_names)) == result.gain.shape[0]


def test_what_has_no_covariance():
    result = ecsim.estimate(
        ecsim.parse(THREE_BUS + "L4 3 4 x=0.1\nD4 4\nR1 1 vm=1\nRa 1 branch=L12 p=1 q=0.3\nRb 1 branch=L13 p=1 q=0.3\n")
    )
    assert np.isnan(result.covariance(["2.vm", "4.vm"])).tolist() == [[False, True], [True, True]]
    with pytest.raises(ecsim.InputError, match="no state '2"):
        result.covariance(["2.vn"])
    with pytest.raises(ecsim.SolveError, match="only an estimate"):
        _ = ecsim.power_flow(ecsim.parse(THREE_BUS)).gain


def test_deviations_as_an_argument_of_solve():
    """Two readings of one voltage: the mean, weighted by hand."""
    circuit = ecsim.parse('t\n.bus 1 kv=20\nRa 1 vm=1+-0.01\nRb 1 vm=20.2kV+-0.2kV vm.tag="U"\n')
    estimator = ecsim.Estimator(circuit, "wls")
    for sd in ({"Rb.vm": 0.02}, {"U": 0.4}, [np.nan, 0.02]):
        result = estimator.solve(sd=sd)
        assert (result.vm[0], *result.tables["readings"]["sd_in_unit"]) == pytest.approx((1.002, 0.01, 0.4))
    assert estimator.solve().vm[0] == pytest.approx(1.005)
    assert estimator.solve({"U": 20.4}, {"Ra.vm": np.inf}).vm[0] == pytest.approx(1.02)
    for sd, message in (({"Ra.vm": -1}, "negative"), ([1, 2, 3], "each of 2"), ({"Rc.vm": 1}, "no such reading")):
        with pytest.raises(ecsim.InputError, match=message):
            estimator.solve(sd=sd)


def test_the_diagram_goes_on_the_users_axes():
    from matplotlib.figure import Figure

    left, right = Figure(figsize=(10, 5)).subplots(1, 2)
    assert ecsim.estimate(ecsim.load("ieee14")).plot(ax=right) is right.figure
    assert (len(left.collections), len(right.collections) > 0, "14" in [text.get_text() for text in right.texts]) == (
        0,
        True,
        True,
    )


@pytest.mark.parametrize("owner", [ecsim, ecsim.Result, ecsim.Results, ecsim.Estimator, ecsim.Circuit])
def test_help_has_words_for_every_call(owner):
    calls = {name: call for name in dir(owner) if name[0] != "_" and inspect.isfunction(call := getattr(owner, name))}
    assert [name for name, call in calls.items() if not call.__doc__] == []
