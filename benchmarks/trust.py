"""How well the error bars, the chi-squared test, parameter estimation and the search for bad data do.

python benchmarks/trust.py
"""

import re
from dataclasses import replace

import numpy as np
from harness import QUICK, banner, heading, row, squared_error
from truth import metered, noisy

import ecsim
from ecsim.netlist.table import Spread

SETS = {
    "scada": {"measure": "scada"},
    "paper, angle": {"measure": "paper", "pf_noise": "angle"},
    "paper, value": {"measure": "paper"},
}


def calibration(settings, runs):
    """On case118 with alpha=0.05, the shares of vm and of va within their 95% intervals, of chi-squared alarms, and of
    runs with a suspect."""
    circuit = metered("case118", **settings)
    estimator, tally = ecsim.Estimator(circuit, "wls", alpha=0.05), []
    for values in noisy(circuit, runs):
        result = estimator.solve(values)
        free = result.va_sd > 0  # not the reference angle
        vm = np.abs(result.vm - circuit.buses.true_vm) < 1.96 * result.vm_sd
        va = (np.abs(result.va - circuit.buses.true_va) < 1.96 * result.va_sd)[free]
        tally.append((vm.mean(), va.mean(), not result.summary["chi_squared"]["passed"], bool(result.suspects)))
    return np.mean(tally, axis=0)


def full_scale(circuit):
    """P and Q meters whose deviation is 1 MW or MVAr whatever they read, as textbooks have them."""
    table = circuit.tables["R"]
    spreads = {key: Spread.blank(len(table), sd=np.where(np.isnan(table.values[key]), np.nan, 0.01)) for key in "pq"}
    return replace(circuit, tables={**circuit.tables, "R": replace(table, spreads=spreads)})


def with_gross_errors(circuit, clean, seed):
    """The clean estimate, 1% of its non-critical readings, and the values with those off by 20 deviations."""
    readings, random = circuit.readings, np.random.default_rng(seed)
    base = ecsim.Estimator(circuit, "wls").solve(clean)
    eligible = np.flatnonzero(~base.tables["readings"]["critical"])
    wrong = random.choice(eligible, len(eligible) // 100, replace=False)
    shift = np.zeros(len(clean))
    shift[wrong] = random.choice([-20, 20], len(wrong))
    shift *= np.maximum(readings.deviations(clean), circuit.options.sd_floor)
    values = np.where(readings.admits(clean + shift), clean + shift, clean - shift)
    return base, wrong, values


def gross_errors(circuit, trials):
    """Shares: of the errors that are named, of the suspects that are wrong, of good readings blamed, of errors that are
    visible, and of those that are named. Then the squared error of flag, remove and robust over the clean one's."""
    tally, errors = np.zeros(6), np.zeros(4)
    for trial, clean in enumerate(noisy(circuit, trials)):
        base, wrong, values = with_gross_errors(circuit, clean, trial)
        results = [
            ecsim.Estimator(circuit, method, baddata=baddata).solve(values)
            for method, baddata in (("wls", "flag"), ("wls", "remove"), ("robust", "flag"))
        ]
        named = results[0].tables["readings"]["bad"]
        findings = base.solution.findings
        visible = wrong[20 * np.sqrt(findings.redundancy[wrong]) > findings.threshold]
        tally += len(wrong), named[wrong].sum(), named.sum(), len(values), len(visible), named[visible].sum()
        errors += [squared_error(circuit, result.voltage) for result in (base, *results)]
    wrong, found, named, total, visible, seen = tally
    shares = found / wrong, found / named, (named - found) / (total - wrong), visible / wrong, seen / visible
    return shares, errors[1:] / errors[0]


def parameter_misses(settings, seeds):
    """On case118, with one tap stated 3% off and one reactance 20% off: how many deviations each estimate misses by."""
    circuit = metered("case118", **settings)
    text = re.sub(r"(?m)^(T8 .*tap=)0.985", rf"\g<1>{0.985 * 1.03:.5f}+-5%", ecsim.write(circuit))
    text = re.sub(r"(?m)^(L38 .*x=)0.086", rf"\g<1>{0.086 * 1.2:.5f}+-30%", text)
    estimator = ecsim.Estimator(ecsim.parse(text))
    tables = (estimator.solve(values).tables["parameters"] for values in noisy(circuit, seeds))
    return np.array([np.abs(table["estimated"] - [0.985, 0.086]) / table["sd"] for table in tables])


SPARSE_GRIDS = ("case14", "case30", "case39", "case57", "case118")  # each has zero-injection buses


def sparse_sets(case, draws, seed=0):
    """Exact readings, thinned at random: by meter or by reading, of SCADA with or without PMUs, or of the paper's mix.

    Yields for each set the counts of its buses, of those with a voltage, of those not listed as ambiguous, and of
    the last that are off by more than 1e-4 p.u., and by more than three deviations too.
    """
    mixes = [{"measure": "scada"}, {"measure": "scada", "pmus": 2}, {"measure": "scada"}, SETS["paper, angle"]]
    estimators = [ecsim.Estimator(metered(case, **mix), "wls") for mix in mixes]
    for draw in range(draws):
        random, estimator = np.random.default_rng([seed, draw]), estimators[draw % len(mixes)]
        readings, truth = estimator.circuit.readings, estimator.circuit.buses.truth
        unit = readings.order if random.random() < 0.5 else np.arange(len(readings))
        share = random.uniform(0.6, 0.95) if readings.of("im").any() else random.uniform(0.15, 0.55)
        result = estimator.solve(np.where((random.random(unit.max() + 1) < share)[unit], readings.values, np.nan))
        answered = ~np.isnan(result.vm) & ~np.isin(result.bus_names, result.summary["ambiguous"])
        error = np.abs(result.voltage - truth)
        off = answered & (error > 1e-4)
        wrong = off & (error > 3 * np.hypot(result.vm_sd, np.radians(result.va_sd))) if off.any() else off
        yield len(truth), np.sum(~np.isnan(error)), answered.sum(), off.sum(), wrong.sum()


def stuck_trials(case, trials):
    """Sets one flow reading to zero in each noisy snapshot. Yields whether it is named, and how many others are.

    A flow below 10 kW is left alone, since zero is then what it may rightly read.
    """
    circuit, random = metered(case, "scada"), np.random.default_rng(0)
    readings, estimator = circuit.readings, ecsim.Estimator(circuit, "wls", baddata="remove")
    flows = np.flatnonzero((readings.branch >= 0) & (np.abs(readings.values) * circuit.base_mva > 0.01))
    for values in noisy(circuit, trials):
        values[stuck := random.choice(flows)] = 0.0
        suspects = set(estimator.solve(values).suspects)
        yield readings.names[stuck] in suspects, len(suspects - {readings.names[stuck]})


def main():
    draws = 1 if QUICK else 200
    print(f"{draws} sparse sets of exact readings on each grid\n")
    heading("Grid", "With a voltage", "And not listed", "Of those, off by 1e-4", "And by 3 deviations")
    for case in SPARSE_GRIDS:
        buses, given, answered, off, wrong = np.sum(list(sparse_sets(case, draws)), axis=0)
        row(case, f"{given / buses:.1%}", f"{answered / buses:.1%}", off, wrong)

    trials = 1 if QUICK else 300
    print(f"\nFull SCADA with default deviations, one flow reading stuck at zero, {trials} trials\n")
    heading("Grid", "Named", "Good readings blamed")
    for case in ("case30", "case118"):
        named, blamed = np.sum(list(stuck_trials(case, trials)), axis=0)
        row(case, f"{named / trials:.1%}", blamed)

    runs = 2 if QUICK else 200
    print(f"\ncase118, {runs} runs of Gaussian noise, alpha=0.05\n")
    heading("Meters", "vm within 95%", "va within 95%", "Chi-squared alarms", "Runs with a suspect")
    for name, settings in SETS.items():
        row(name, *(f"{share:.1%}" for share in calibration(settings, runs)))

    case, trials = ("case57", 1) if QUICK else ("case2869pegase", 5)
    print(f"\n{case}, Gaussian noise, 1% of the non-critical readings off by 20 deviations, {trials} trials\n")
    heading("Meters", "Named", "Precision", "Good blamed", "Visible", "Named of those", "flag", "remove", "robust")
    circuits = {name: metered(case, **settings) for name, settings in SETS.items()}
    for name, circuit in ({"scada, ±1 MW": full_scale(circuits["scada"])} | circuits).items():
        shares, errors = gross_errors(circuit, trials)
        row(name, *(f"{share:.2%}" for share in shares), *(f"{error:.2f}×" for error in errors))
    print("\nVisible: the share of those errors large enough to lift any normalised residual past the threshold.")

    seeds = 1 if QUICK else 20
    print(f"\ncase118, one tap stated 3% off and one reactance 20% off: the largest miss in {seeds} seeds\n")
    heading("Meters", "Tap (deviations)", "Reactance (deviations)")
    for name, settings in SETS.items():
        row(name, *parameter_misses(settings, seeds).max(axis=0).tolist())


if __name__ == "__main__":
    banner()
    main()
