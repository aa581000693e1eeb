from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from sizes import examples

import ecsim
from ecsim.reports.diagram.drawing import drawing
from ecsim.reports.diagram.layout import layout


@examples(30, 300)
@given(
    st.lists(st.tuples(st.integers(0, 12), st.integers(1, 12)).filter(lambda ends: ends[0] != ends[1]), max_size=25),
    st.dictionaries(st.integers(1, 12), st.tuples(st.sampled_from([0, 1e-9, 1, 5e6]), st.integers(0, 2)), max_size=4),
)
def test_every_branch_ends_on_its_own_busbars_and_no_two_of_those_touch(ends, places):
    text = "".join(f"{'LT'[k % 2]}{k} {a} {b} x=1\n" for k, (a, b) in enumerate(ends))
    text += "".join(f".bus {bus} x={x} y={y}\n" for bus, (x, y) in places.items())
    circuit = ecsim.parse(f"any grid\nV1 1\nD2 2\nR2 2 vm=1\n{text}")
    found, nodes = drawing(circuit), circuit.branches.nodes
    feet, (left, right) = found.routes[:, ::3][nodes >= 0], found.bars[nodes[nodes >= 0]].T
    assert np.all((feet.imag == left.imag) & (left.real < feet.real) & (feet.real < right.real))
    for one, other in combinations(found.bars, 2):
        assert one[0].imag != other[0].imag or one[1].real < other[0].real or other[1].real < one[0].real


@pytest.mark.parametrize(("across", "up"), [("x", "y"), ("lon", "lat")])
def test_coordinates_are_followed_with_north_up(across, up):
    places = {"sw": (10, 50), "se": (14, 50), "ne": (14, 53)}
    text = "".join(f".bus {name} {across}={x} {up}={y}\n" for name, (x, y) in places.items())
    sw, se, ne, between = layout(ecsim.parse(f"map\n{text}L1 sw mid x=1\nL2 mid se x=1\nL3 se ne x=1"))
    assert sw.imag == se.imag > ne.imag
    assert sw.real < between.real < se.real == ne.real


def test_a_feeder_hangs_from_its_source():
    circuit = ecsim.load("demo_town")
    depth = dict(zip(circuit.buses.names, layout(circuit).imag))
    assert depth["grid"] < depth["barA"] == depth["barB"] < depth["farm"] < depth["quarry"]


def test_a_large_mesh_is_unfolded():
    side = 30
    pairs = [
        (k, k + step) for k in range(side**2) for step in (1, side) if k + step < side**2 and (step > 1 or ~k % side)
    ]
    circuit = ecsim.parse("mesh\n" + "".join(f"L{a}_{b} n{a} n{b} x=1\n" for a, b in pairs))
    cells = layout(circuit)
    assert len(set(cells)) == side**2
    mesh = cells[np.argsort([int(name[1:]) for name in circuit.buses.names])].reshape(side, side)
    facing = np.sign(((mesh[1:, 1:] - mesh[:-1, :-1]) * (mesh[1:, :-1] - mesh[:-1, 1:]).conj()).imag)
    assert abs(facing.mean()) > 0.97  # a fold turns squares over


def test_arrows_point_the_way_the_power_flows():
    result = ecsim.power_flow(ecsim.parse("x\nV1 a\nL1 b a x=0.1\nT2 b c x=0.1\nD1 b p=1 q=0\nG1 c p=0.5 q=0"))
    (arrows,) = (p for p in drawing(result.circuit, result.tables["branches"]["p_from"]).symbols if "flow" in p.symbol)
    assert arrows.turn == pytest.approx([1j, -1j], abs=0.1)  # down from a, and up from c


@pytest.mark.parametrize("name", ["demo_town", "ieee118"])
def test_a_picture_names_every_bus_and_no_labels_collide(name):
    result = ecsim.run(ecsim.load(name), "wls")
    figure = result.plot()
    renderer, texts = FigureCanvasAgg(figure).get_renderer(), figure.axes[0].texts
    assert set(result.bus_names) <= {text.get_text().split()[0] for text in texts}
    assert not any(a.overlaps(b) for a, b in combinations([text.get_window_extent(renderer) for text in texts], 2))


def test_a_picture_of_a_neighbourhood():
    result = ecsim.estimate(ecsim.load("ieee57"), "wls")
    named = {text.get_text().split()[0] for text in result.plot("uncertainty", around="31").axes[0].texts}
    assert {"30", "31", "32"} <= named
    assert len(named & set(result.bus_names)) < 45
    for arguments, message in ((["loading"], "use voltage, uncertainty"), (["voltage", "x31"], "no bus or card")):
        with pytest.raises(ecsim.InputError, match=message):
            result.plot(*arguments)
