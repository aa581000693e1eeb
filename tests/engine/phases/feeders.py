"""Small three-phase grids, and ways to solve and meter them."""

import numpy as np

import ecsim
from ecsim.engine.simulation.metering import Recipe, add_meters
from ecsim.engine.simulation.noise import at_true_state

# Every kind of connection: open delta, a floating section, a centre tap, four wires, and a floating star.
ODDITIES = """Oddities
.phases 3
.base mva=1 hz=60
.bus src kv=12.47
.bus mv kv=12.47
.bus d1 kv=4.8
.bus d2 kv=4.8
.bus d3 kv=4.8
.bus house kv=0.208
.bus lv kv=0.4
.bus street kv=0.4
.bus pump kv=0.48
V1 src vm=1.03 r=0.1ohm x=0.5ohm r0=0.2ohm x0=1ohm
L1 src mv r=0.3ohm/km x=0.4ohm/km r0=0.7ohm/km x0=1.3ohm/km c=10nF/km c0=5nF/km len=3km
Tdd mv d1 group=Dd0 s=1MVA uk=5% ur=1%
Treg d1 d2 across="ab cb" s=1MVA uk=0.5% ur=0.1% step=0.625% pos=4 regulator
Sjump d1 d2 ph=b
L2 d2 d3 r=0.5ohm x=0.4ohm
Dd d3 across=abc p=300kW q=100kVAr
Dab d3 across=ab p=80kW q=30kVAr zip="1 0 0"
Yd d3 across=abc b=60kVAr
Tsvc mv house ph=b group=split s=25kVA uk=2% ur=1.2% v2=120V p0=50W i0=0.5%
Dha house ph=a p=4kW q=1kVAr
Dhb house ph=b p=2kW q=1kVAr
Dhab house across=ab p=6kW q=1kVAr
Tlv mv lv group=Dyn11 ph2=abcn s=250kVA uk=4% ur=1%
Lrod lv 0 ph=n r=2ohm
L3 lv street ph=abcn r=0.06ohm x=0.02ohm
Da street across=an p=30kW q=10kVAr
Db street across=bn p=10kW q=3kVAr
Gc street across=cn p=8kW q=0
Tyd mv pump group=Yd1 s=150kVA uk=3% ur=1%
Dpump pump across=abc p=90kW q=40kVAr
"""


def grid(name):
    return ecsim.parse(ODDITIES) if name == "oddities" else ecsim.load(name)


def voltages(result):
    """By the node's name, per unit."""
    return dict(zip(result.solution.circuit.buses.names, result.solution.voltage))


def flow(text):
    result = ecsim.power_flow(ecsim.parse("grid\n.phases 3\n" + text))
    assert result.status == "solved"
    return voltages(result)


def metered(circuit, **recipe):
    return ecsim.parse(ecsim.write(add_meters(circuit, Recipe("feeder", **{"noise": "none"} | recipe))))


def exact(circuit):
    """What its meters read in its power flow."""
    return at_true_state(circuit, circuit.options)[1]


def error(result, circuit):
    true, found = voltages(ecsim.power_flow(circuit)), voltages(result)
    return np.max([abs(found[name] - voltage) for name, voltage in true.items() if name in found])
