"""Damages netlists and case files at random. The tests use a few mutants; `python tests/mutation.py` fuzzes.

python tests/mutation.py netlist|matpower|FILE SECONDS [SEED]

FILE is a case in any format that is text, or one of the files in a folder of CGMES.
"""

import random
import re
import shutil
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import ecsim
from ecsim.netlist import library

CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3 0  0  0 0 1 1 0 230 1 1.1 0.9;
  2 2 50 30 0 5 1 1 0 230 1 1.1 0.9;
  3 1 150 80 0 0 1 1 0 115 1 1.1 0.9;
];
mpc.gen = [
  1 0  0 300 -300 1.02 100 1 250 0;
  2 40 0 300 -300 1.01 100 1 250 0;
];
mpc.branch = [
  1 2 0.01 0.03 0.02 0 0 0 0    0 1;
  1 3 0.02 0.05 0    0 0 0 0    0 1;
  2 3 0    0.08 0    0 0 0 0.98 0 1;
];
"""
_STATEMENTS = """mpc.bus_name = {'a'; 'b'; 'c'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD] = idx_bus;
k = find(mpc.bus(:, PD) > 60 & ~isinf(mpc.bus(:, QD)));
if numel(k) == 1, mpc.bus(k, [PD QD]) = mpc.bus(k, [PD, QD]) * sin(acos(0.6))'; else return; end
mpc.gen(end+1, :) = mpc.gen(2, 1:end) .* ones(1, 10); %{
mpc.branch(1, :) = [];
"""
_WORDS = """0 1 -1 2 3 1e-9 1e9 1e99 1e-99 1e308 1e-320 +-0 +-1 % MW kV ohm gnd off lead zero inf NaN Inf end ... []
x=0 r=0 branch=L12 model=a vm=1 p=1 va=1 im=0 pf=1 tap=1+-1 .ends .end .pf .se .endl .step list if else for function"""
_LINES = "+|S9 1 2|S8 2 3|L9 1 0 x=1|.bus 1 off|.bus 2 zero|.options qlim|.options solver=ipopt"
_PIECES = [
    *"{}[]()=,;*+-$.'\"%:^~&|\\/<>\n\t\0±é",
    *_WORDS.split(),
    *(f"\n{line}" for line in _LINES.split("|")),
    *(f"\n.se method={name} baddata=remove\n" for name in ("ecf", "wls", "linear", "robust")),
]


def netlists():
    texts = [path.read_text() for name, path in library.entries().items() if name not in ("ieee57", "ieee118")]
    return [text.replace("runs=50", "runs=2") for text in texts]


def mutate(text, random):
    for _ in range(random.choice([1, 1, 2, 3, 6])):
        parts = re.split(random.choice([r"(\n)", r"(\s+)", r"([\d.]+)", r"([\d.]+)", r"(\W)"]), text)
        at, other = random.randrange(len(parts)), random.choice(parts)
        piece = random.choice(_PIECES)
        parts[at] = random.choice(
            ["", other, piece, piece, parts[at] + piece, f"{parts[at]} {piece} ", parts[at] + other]
        )
        text = "".join(parts)
    return text


def try_netlist(text):
    """What the command line would print. Any exception but ours escapes."""
    try:
        circuit = ecsim.parse(text)
        if circuit.sweep and len(circuit.sweep) > 20:
            return "many steps"
        results = ecsim.run(circuit, runs=2, max_iter=30)
        results.to_dict()
        return str(results)
    except ecsim.EcsimError as error:
        return str(error)


def try_case(text, path, case=None):
    path.write_text(text, "utf-8")
    try:
        written = ecsim.write(ecsim.convert(case or path))
    except ecsim.EcsimError as error:
        return str(error)
    ecsim.parse(written)  # whatever converts must read back
    return try_netlist(written)


def one_mutant(kind, seed, folder):
    generator = random.Random(seed)
    if (sample := Path(kind)).is_file():
        shutil.copytree(sample.parent, folder, dirs_exist_ok=True)
        text, path = mutate(sample.read_text("utf-8"), generator), Path(folder, sample.name)
        return text, lambda: try_case(text, path, path.parent if path.suffix == ".xml" else path)
    text = mutate(generator.choice(netlists() if kind == "netlist" else [CASE, CASE + _STATEMENTS]), generator)
    return text, lambda: try_netlist(text) if kind == "netlist" else try_case(text, Path(folder, "case.m"))


def main(kind, seconds, seed=0):
    warnings.simplefilter("error", RuntimeWarning)
    end, seen, first = time.monotonic() + float(seconds), set(), int(seed)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, sys.maxsize):
            if (start := time.monotonic()) > end:
                break
            try:
                one_mutant(kind, seed, folder)[1]()
            except Exception as error:
                frame = [f for f in traceback.extract_tb(error.__traceback__) if "site-packages" not in f.filename][-1]
                if (place := (frame.filename, frame.lineno)) not in seen:
                    seen.add(place)
                    print(f"seed {seed}: {error!r:.150} at {Path(frame.filename).name}:{frame.lineno}", flush=True)
            if time.monotonic() - start > 10:
                print(f"seed {seed}: slow", flush=True)
    print(f"{seed - first} mutants, {len(seen)} faults")
    return bool(seen)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
