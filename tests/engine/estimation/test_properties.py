import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mutation import one_mutant
from sizes import examples

import ecsim

NODES = ["1", "2", "north", "Bus_4", "a.b", "é"]
numbers = st.floats(-50, 50, allow_subnormal=False)
positive = st.floats(1e-6, 50)


@st.composite
def uncertain(draw, values=numbers):
    a, b = sorted([draw(values), draw(values)])
    return draw(st.sampled_from([f"{a}", f"{a}+-{abs(b)}", f"{a}+-{round(abs(b), 3)}%", f"[{a},{b}]", f"{a}+-0"]))


@st.composite
def cards(draw):
    """Card lines, with @ before each name and <> around each node."""
    lines, branches = [], []
    for k in range(draw(st.integers(1, 8))):
        a, b = draw(st.permutations(NODES))[:2]
        letter = draw(st.sampled_from("LTSYVGDPR"))
        fields = {
            "L": {"r": uncertain(), "b": uncertain()},
            "T": {"x": uncertain(), "tap": uncertain(positive), "shift": numbers},
            "Y": {"b": numbers},
            "V": {"vm": positive, "va": numbers},
            "G": {"p": numbers, "vm": positive, "qmax": positive},
            "D": {"p": numbers},
            "P": {"va": uncertain(), "ir": uncertain()},
            "R": {"pf": uncertain(st.floats(-1, 1)), "q": uncertain()},
        }.get(letter, {})
        words = [f"<{a}>", f"<{b}>"] if letter in "LTS" else [f"<{a}>"]
        if letter in "PR" and branches and draw(st.booleans()):
            name, node = draw(st.sampled_from(branches))
            words = [f"<{node}>", f"branch=@{name}"]
        branches += [(f"{letter}{k}", a)] * (letter in "LTS")
        words += [f"{key}={draw(values)}" for key, values in fields.items()]
        words += draw(st.lists(st.sampled_from(["off", "lead"] if letter == "R" else ["off"]), unique=True))
        lines.append(f"@{letter}{k} " + " ".join(words))
    return "\n".join(lines) + "\n"


def placed(template, prefix="", ports=None):
    for node in NODES:
        template = template.replace(f"<{node}>", (ports or {}).get(node, prefix + node))
    return template.replace("@", prefix)


def columns(circuit):
    found = {"title": circuit.title, "base": circuit.base_mva, "options": circuit.options, "analyses": circuit.analyses}
    found |= vars(circuit.buses) | {"readings": circuit.readings.names, "branches": circuit.branches.names}
    for letter, table in circuit.tables.items():
        spreads = {key: vars(spread) for key, spread in table.spreads.items()}
        found[letter] = table.names, table.nodes, dict(table.values), dict(table.flags), table.branch, spreads
    return found


@given(cards(), st.sampled_from(["A grid", "", "L1 1 2 x=1", ".end", "* <b>; x"]), positive, st.booleans())
def test_write_then_parse_gives_the_same_circuit(template, title, number, directives):
    extra = (
        f".base mva={number}\n.bus 1 kv={number} zero\n.truth 1 vm=1 va={number}\n"
        f".options qlim gpmu={number}\n.se method=wls\n"
    )
    circuit = ecsim.parse(f"first\n.title {title}\n{placed(template)}{extra * directives}")
    np.testing.assert_equal(columns(ecsim.parse(ecsim.write(circuit))), columns(circuit))


@examples(50, 300)
@given(cards(), cards())
def test_a_hierarchy_equals_its_flattened_form(inner, outer):
    nested = f"""t
.subckt inner 1 2
{placed(inner)}.ends
.subckt outer north
{placed(outer)}Xi north 2 inner
.ends
Xa top outer
Xb top outer
"""
    flat = "t\n"
    for call in ("Xa.", "Xb."):
        flat += placed(outer, call, {"north": "top"}) + placed(inner, call + "Xi.", {"1": "top", "2": call + "2"})
    np.testing.assert_equal(columns(ecsim.parse(nested)), columns(ecsim.parse(flat)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["netlist", "matpower"])
@examples(200, 1500)
@given(seed=st.integers(0, 2**32))
def test_a_mutant_gives_a_result_or_a_diagnostic(kind, seed, tmp_path_factory):
    said = one_mutant(kind, seed, tmp_path_factory.getbasetemp())[1]()
    assert any(
        word in said for word in ("solved", "partial", "infeasible", "not_converged", "error", ".mc", "many steps")
    )
