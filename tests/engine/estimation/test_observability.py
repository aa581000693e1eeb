import itertools

import numpy as np
import pytest
from scipy.linalg import null_space
from sizes import sized
from support import THREE_BUS, grid

import ecsim


def random_meters(solved, random):
    """Pairs or lone readings of P and Q, some voltages, and now and then PMUs. Every injection is unknown."""
    share, chosen = random.uniform(0.15, 0.6), []
    groups = [("p", "q")] if random.random() < 0.6 else [("p",), ("q",)]
    for terminal, keys in itertools.product(solved.buses + solved.ends, groups):
        chosen += [(terminal, key) for key in keys] * (random.random() < share)
    chosen += [(terminal, "vm") for terminal in solved.buses if random.random() < 0.2]
    if random.random() < 0.4:
        for bus in random.choice(len(solved.names), 3):
            chosen += [((bus, None), key) for key in ("vr", "vi")]
            chosen += [(end, key) for end in solved.ends if end[0] == bus for key in ("ir", "ii")]
    return chosen


QUICK_SETS = [("case30", 0), ("case30", 1), ("case30", 2), ("case118", 3)]


def dense_unobservable(solved, chosen):
    reference = (
        [] if any(key == "vr" for _, key in chosen) else [((solved.circuit.tables["V"].nodes[0, 0], None), "va")]
    )
    # Off the solution, where no line happens to carry nothing.
    nudge = np.exp(0.05 * np.random.default_rng(7).uniform(-1, 1, 2 * len(solved.names)).view(complex))
    jacobian = solved.jacobian(chosen + reference, solved.voltage * nudge)
    null = null_space(jacobian / np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-12)
    return np.linalg.norm(null, axis=1).reshape(2, -1).max(axis=0)


@pytest.mark.survey
@pytest.mark.parametrize(("case", "seed"), sized(QUICK_SETS, list(itertools.product(["case30", "case118"], range(4)))))
def test_equals_the_null_space_of_a_dense_jacobian(case, seed):
    solved, random = grid(case), np.random.default_rng(seed)
    loads = "".join(f"Dx{name} {name}\n" for name in solved.names)
    partial = 0
    for _ in range(50):
        chosen = random_meters(solved, random)
        cards = [solved.cards("R" if key in ("p", "q", "vm") else "P", [terminal], key) for terminal, key in chosen]
        result = ecsim.estimate(solved.with_meters(loads, *cards), "wls")
        expected = dense_unobservable(solved, chosen) > 1e-9
        assert result.unobservable == np.array(solved.names)[expected].tolist()
        assert result.status == ("partial" if expected.any() else "solved")
        partial += expected.any()
    assert 5 < partial < 50


def test_critical_readings_are_those_whose_loss_costs_rank():
    solved = grid("case30")
    chosen = random_meters(solved, np.random.default_rng(3))
    chosen = [(t, key) for t, key in chosen if key in ("p", "q", "vm")]
    loads = "".join(f"Dx{name} {name}\n" for name in solved.names)
    result = ecsim.estimate(solved.with_meters(loads, *(solved.cards("R", [t], key, "+-0.01") for t, key in chosen)))
    jacobian = solved.jacobian(chosen)
    rank = np.linalg.matrix_rank(jacobian)
    expected = [np.linalg.matrix_rank(np.delete(jacobian, k, 0)) < rank for k in range(len(chosen))]
    assert any(expected)
    assert result.tables["readings"]["critical"].tolist() == expected
    assert result.summary["chi_squared"]["degrees_of_freedom"] == len(chosen) - rank


@pytest.mark.parametrize("meters", ["p=1\nRb 2 branch=L1 p=-0.975", "q=0.1\nRb 2 vm=0.98"])
def test_a_bus_seen_only_through_losses_comes_with_a_warning(meters):
    """Each pair of readings leads to a quadratic with two roots."""
    result = ecsim.estimate(ecsim.parse(f"t\nL1 1 2 r=0.02 x=0.1\nD2 2\nRa 1 branch=L1 vm=1 {meters}"))
    assert "Bus 2: seen only through losses" in str(result)
    assert result.to_dict()["ambiguous"] == ["2"]


@pytest.mark.parametrize("lost", [0.25, 0.6])
def test_a_large_grid_with_holes_is_right_wherever_it_gives_no_warning(lost):
    circuit, random = ecsim.convert("case2869pegase", "paper", pf_noise="angle"), np.random.default_rng(0)
    readings = circuit.readings
    gone = (random.random(readings.order.max() + 1) < lost)[readings.order] & ~readings.of("vr", "vi", "ir", "ii")
    result = ecsim.Estimator(circuit).solve(np.where(gone, np.nan, readings.values))
    assert result.status == "partial"
    trusted = (np.maximum(result.vm_sd, np.radians(result.va_sd)) < 0.05) & ~np.isin(
        result.bus_names, result.summary["ambiguous"]
    )
    assert trusted.mean() > 0.6
    assert np.all((np.abs(result.vm - circuit.buses.true_vm) < 5 * result.vm_sd)[trusted])
    assert np.all((np.abs(result.va - circuit.buses.true_va) < 5 * result.va_sd)[trusted])


def test_a_long_feeder_with_injections_alone_is_observable():
    cards = "".join(f"L{k} {k} {k + 1} r=0.001 x=0.001\nR{k + 1} {k + 1} p=1e-5 q=0\n" for k in range(1, 2000))
    assert ecsim.estimate(ecsim.parse(f"t\nV1 1\n{cards}Rv 2000 vm=0.98")).status == "solved"


@pytest.mark.parametrize(("case", "count"), [("case14", 4), ("case57", 17), ("case118", 32)])
def test_known_minimum_placements(cli, case, count):
    solved = grid(case)
    text = solved.text + "".join(f"Dx{name} {name} p=0\n" for name in solved.names)
    done = cli("place", cli.write("grid.ecn", text))
    assert done.out.startswith(f"* {count} PMUs make every bus observable; no fewer do.")
    result = ecsim.estimate(ecsim.parse(text + done.out), "wls")
    assert result.voltage == pytest.approx(solved.voltage, abs=1e-8)


@pytest.mark.parametrize(("case", "count"), [("case14", 3), ("case57", 11), ("case118", 28)])
def test_zero_injections_save_pmus(cli, case, count):
    """These too are the published minima."""
    solved = grid(case)
    assert len(ecsim.place(solved.circuit).buses) == count
    done = cli("place", cli.write("grid.ecn", solved.text))
    assert ecsim.estimate(ecsim.parse(solved.text + done.out), "wls").status == "solved"


def test_placement_counts_the_meters_already_there(cli):
    solved = grid("case14")
    flows = solved.cards("R", [end for end in solved.ends if end[1] not in ("L12", "L13", "L19", "L20")], "vm p q")
    text = solved.text + flows
    assert ecsim.estimate(ecsim.parse(text)).unobservable == ["12", "13"]
    assert len(ecsim.place(ecsim.parse(text)).buses) == 1
    assert ecsim.estimate(ecsim.parse(text + cli("place", cli.write("grid.ecn", text)).out)).status == "solved"
    assert "0 PMUs" in cli("place", "ieee14").out


def test_placement_needs_no_power_flow(cli):
    done = cli("place", cli.write("grid.ecn", THREE_BUS.replace("V1 1 vm=1.02", "D1 1")))
    assert "1 PMU makes" in done.out
    assert "placeholders" in done.out
