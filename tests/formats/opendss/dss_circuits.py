"""Small OpenDSS circuits from a seed, and how far their conversion is from OpenDSS's own run of the file."""

import random
import re

import dss
import numpy as np

import ecsim


class Feeder:
    """A tree that grows from the source. `buses` has each one's line-to-line kV and its nodes."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.hz = self.random.choice([50, 60])
        self.buses, self.lines, self.late, self.files = {"sourcebus": (11.0, [1, 2, 3])}, [], [], {}
        for _ in range(self.random.randint(2, 4)):
            self.random.choice([self.line, self.line, self.line, self.transformer, self.transformer, self.series])()
        for _ in range(self.random.randint(2, 5)):
            self.random.choice([self.load, self.load, self.shaped_load, self.capacitor, self.reactor, self.generator])()

    @property
    def text(self):
        head = [f"Set DefaultBaseFrequency={self.hz}", "New Circuit.c basekv=11 pu=1.02 mvasc3=150 mvasc1=120"]
        return "\n".join([*head, *self.lines, *self.late, "Set voltagebases=[11 0.4]", "CalcV", "Solve", ""])

    def new(self, kind, text):
        self.lines.append(f"New {kind}.e{len(self.lines)} {text}")
        return f"{kind}.e{len(self.lines) - 1}"

    def some_nodes(self, least=1, high=False):
        """A bus, its kV, and some of its nodes, at times in another order."""
        fitting = [bus for bus, (kv, nodes) in self.buses.items() if len(nodes) >= least and (kv > 1 or not high)]
        kv, nodes = self.buses[bus := self.random.choice(fitting)]
        chosen = self.random.sample(nodes, self.random.choice([len(nodes)] * 2 + list(range(least, len(nodes) + 1))))
        return bus, kv, chosen if self.random.random() < 0.3 else sorted(chosen)

    def bus(self, kv, nodes):
        self.buses[name := f"b{len(self.buses)}"] = kv, sorted(nodes)
        return name

    def perhaps_open(self, element, phases, ends=2):
        if self.random.random() < 0.12:
            self.late.append(f"Open {element} {self.random.randint(1, ends)} {self.random.randint(1, phases)}")

    def line(self):
        bus, kv, nodes = self.some_nodes()
        far = self.random.sample(nodes, len(nodes)) if self.random.random() < 0.15 else nodes
        ends = f"bus1={at(bus, nodes)} bus2={at(self.bus(kv, far), far)} phases={len(nodes)}"
        values = f"r1=.3 x1=.35 r0=.7 x0=1.1 c1=12 c0=5 length={self.random.uniform(0.5, 3) * kv / 11:.3g} units=km"
        self.perhaps_open(self.new("Line", f"{ends} {values}"), len(nodes))

    def series(self):
        bus, kv, nodes = self.some_nodes()
        ends = f"bus1={at(bus, nodes)} bus2={at(self.bus(kv, nodes), nodes)} phases={len(nodes)}"
        ohms = 0.01 * kv**2
        if self.random.random() < 0.3:
            self.new("Capacitor", f"{ends} cuf={3000 / ohms:.4g}")
        elif len(nodes) == 3 and self.random.random() < 0.5:
            self.new("Reactor", f"{ends} z1=[{ohms / 9:.4g} {ohms:.4g}] z0=[{ohms / 3:.4g} {2 * ohms:.4g}]")
        else:
            self.new("Reactor", f"{ends} r={ohms / 9:.4g} x={ohms:.4g}")

    def transformer(self):
        bus, _, nodes = self.some_nodes(high=True)
        phases, conns = len(nodes), [self.random.choice(["wye", "delta"]) for _ in range(2)]
        far, kvs = nodes if phases < 3 else [1, 2, 3], [11, 0.4]
        if phases == 1:
            conns, kvs = ["wye", "wye"], [6.35, 0.231]
        elif phases == 2 and self.random.random() < 0.5:
            phases, conns = 1, ["delta", "delta"]
        elif phases == 3 and conns == ["wye", "delta"] and self.random.random() < 0.3:
            nodes = self.random.choice([[*nodes[:2], 4], [*nodes, 4]])  # an open phase, or a star that floats
        more = self.random.choice(["", "", "taps=[1.025 1]", "leadlag=lead", "%imag=1 %noloadloss=0.2"])
        ends = f"phases={phases} buses=[{at(bus, nodes)} {at(self.bus(0.4, far), far)}] conns=[{' '.join(conns)}]"
        name = self.new("Transformer", f"{ends} kvs=[{kvs[0]} {kvs[1]}] kvas=[400 400] xhl=4 {more}")
        self.perhaps_open(name, phases)

    def device(self, delta=True):
        """The keys that connect one, and a size that suits its bus."""
        bus, kv, nodes = self.some_nodes()
        size = self.random.uniform(5, 15) * len(nodes) * (10 if kv > 1 else 1)
        if delta and len(nodes) > 1 and self.random.random() < 0.4:
            return f"bus1={at(bus, nodes)} phases={3 if len(nodes) == 3 else 1} conn=delta kv={kv}", size
        return f"bus1={at(bus, nodes)} phases={len(nodes)} kv={kv if len(nodes) > 1 else kv / 3**0.5:.4g}", size

    def load(self):
        keys, size = self.device()
        self.new("Load", f"{keys} kw={size:.3g} pf=0.93 model={self.random.choice([1, 1, 1, 2, 4, 5])}")

    def shaped_load(self):
        keys, size = self.device()
        powers, name = [f"{size * share:.3g}" for share in (0.4, 1.0, 0.7)], f"s{len(self.lines)}"
        self.files[f"{name}.csv"] = "\n".join(powers) + "\n"
        words = [self.random.choice([f"mult=({' '.join(powers)})", f"mult=(file={name}.csv)"])]
        words += self.random.sample(["useactual=yes", "action=normalize", "useactual=yes"], self.random.randint(0, 2))
        self.lines.append(f"New Loadshape.{name} npts=3 interval=1 " + self.random.choice([" ", "\n~ "]).join(words))
        self.new("Load", f"{keys} kw={size / 3:.3g} pf=0.97 {self.random.choice(['yearly', 'daily', 'duty'])}={name}")

    def star_point(self, keys):
        phases = int(re.search(r"phases=(\d)", keys)[1])
        if "delta" in keys or self.random.random() < 0.5:
            return ""
        return f"bus2=x{len(self.lines)}" + self.random.choice([".0", ".1" if phases == 3 else ".0"]) * phases

    def capacitor(self):
        keys, size = self.device()
        steps = self.random.choice([f"kvar={size:.3g}", f"numsteps=2 kvar=[{size / 2:.3g} {size / 3:.3g}]"])
        states = self.random.choice(["", "", "states=[0 0]", "states=[1 0]"]) if "numsteps" in steps else ""
        name = self.new("Capacitor", f"{keys} {self.star_point(keys)} {steps} {states}")
        self.perhaps_open(name, int(re.search(r"phases=(\d)", keys)[1]), ends=1)

    def reactor(self):
        keys, size = self.device()
        if "phases=3 kv=0.4" in keys and self.random.random() < 0.4:
            self.new("Reactor", f"{keys} z1=[6 4] z2=[0.4 1] z0=[500 0]")
        else:
            self.new("Reactor", f"{keys} {self.star_point(keys)} kvar={size:.3g}")

    def generator(self):
        keys, size = self.device()
        self.new("Generator", f"{keys} kw={size:.3g} pf=0.98")


def at(bus, nodes):
    return ".".join([bus, *map(str, nodes)])


def run_by_opendss(path):
    """The kV of each node, or None if it finds no solution."""
    engine = dss.DSS.NewContext()
    engine.AllowChangeDir = False
    try:
        engine.Text.Command = f'redirect "{path}"'
        engine.Text.Command = "solve maxcontroliter=200 maxiter=300"
        engine.Text.Command = "solve controlmode=off tolerance=1e-9"
    except dss.DSSException:
        return None
    circuit = engine.ActiveCircuit
    volts = dict(zip(circuit.AllNodeNames, circuit.AllBusVolts.view(complex) / 1e3))
    return volts if circuit.Solution.Converged and np.isfinite(list(volts.values())).all() else None


def distance(circuit, expected):
    """The largest, in per unit. `expected` is in kV by OpenDSS's name for the node, and what is dead counts as 0 V."""
    result = ecsim.power_flow(circuit)
    if result.status not in ("solved", "partial"):
        return np.inf
    nodes, bases = result.tables["nodes"], dict(zip(circuit.buses.names, circuit.buses.kv / 3**0.5))
    names = (f"{bus}.{'abcn'.index(phase) + 1}" for bus, phase in zip(nodes["bus"], nodes["phase"]))
    found = dict(zip(names, np.nan_to_num(nodes["vm_kv"] * np.exp(1j * np.radians(nodes["va"])))))
    ours = (found.get(node, found.get(f"{node[:-2]}.4", 0.0)) for node in expected)  # a lone star point is n
    return max(abs(own - kv) / bases[node[:-2]] for own, (node, kv) in zip(ours, expected.items()))


def outcome(seed, folder):
    """`agrees`, `refused` or `warned` where that names an element, `unsolved` by OpenDSS, and otherwise `wrong`."""
    feeder = Feeder(seed)
    for name, text in {"master.dss": feeder.text, **feeder.files}.items():
        (folder / name).write_text(text)
    if (expected := run_by_opendss(folder / "master.dss")) is None:
        return "unsolved"
    try:
        circuit = ecsim.convert(folder / "master.dss")
    except ecsim.InputError as error:
        return "refused" if re.search(r"error: \S*e\d+", str(error)) else "wrong"
    if distance(ecsim.parse(ecsim.write(circuit)), expected) < 1e-5:
        return "agrees"
    return "warned" if any(re.match(r"(\w+ |[DG])e\d+", warning.message) for warning in circuit.warnings) else "wrong"
