"""A metered town and a three-phase street, whose readings come from the power flow of whatever is really so."""

import numpy as np

import ecsim
from ecsim.engine.mna.meters import Totals, read_meters, terminals

TOWN = """A town on two transformers
.base hz=50
.bus hv kv=110
.bus a kv=20 zero
.bus b kv=20 zero
.bus east kv=20
.bus west kv=20
.bus mill kv=20
V1 hv vm=112kV
T1 hv a s=40MVA v1=110kV v2=21kV uk=12% ur=0.4% p0=20kW i0=0.1% step=1.5% pos=2
T2 hv b s=25MVA v1=110kV v2=21kV uk=12% ur=0.4%
Scoupler a b
L1 a east r=0.16ohm/km x=0.12ohm/km c=270nF/km len=4km
L2 b west r=0.16ohm/km x=0.12ohm/km c=270nF/km len=6km
L3 east west r=0.16ohm/km x=0.12ohm/km c=270nF/km len=5km
L4 west mill r=0.16ohm/km x=0.12ohm/km c=270nF/km len=3km
Deast east p=14MW q=4MVAr
Dwest west p=3MW q=1MVAr
Dmill mill p=2MW q=1MVAr
"""
PLACES = ["hv branch=T1", "hv branch=T2", "a branch=L1", "b branch=L2", "west branch=L4", "east", "west", "mill"]
METERS = "".join(f"R{k} {place} vm=1+-0.001 p=1MW+-20kW q=1MVAr+-20kVAr\n" for k, place in enumerate(PLACES))


FEEDER = """A street, and a tie to the next
.phases 3
.base mva=0.1
.model c line r=0.3ohm/km x=0.08ohm/km r0=1ohm/km x0=0.3ohm/km
V1 h vm=1.02 r=0.005ohm x=0.02ohm
.bus h kv=0.4
S1 n3 m2 off
"""
for bus, before, wire, kw in zip(
    ["n1", "n2", "n3", "m1", "m2"], ["h", "n1", "n2", "h", "m1"], "abcab", (5, 7, 9, 4, 12)
):
    FEEDER += f".bus {bus} kv=0.4\nL{bus} {before} {bus} model=c len=120m\n"
    FEEDER += f"D{bus} {bus} ph={wire} p={kw}kW q=1kVAr\nR{bus} {bus} ph={wire} vm=1+-0.1% p=1 q=1\n"
FEEDER += "".join(f"R{wire} h branch=Ln1 ph={wire} vm=1+-0.1% p=1 q=1\n" for wire in "abc")


def readings_of(text, seed=0, noise=1.0):
    circuit = ecsim.parse(text)
    flow = ecsim.power_flow(circuit).solution
    network, readings = flow.network, flow.circuit.readings
    phasors = network.voltages(flow.state), network.currents(flow.state)
    true = read_meters(readings, terminals(network), *phasors, Totals.of(network))[0]
    return true + noise * readings.deviations(true) * np.random.default_rng(seed).normal(size=len(true))
