"""Gives a converted circuit, and the same readings, to power-grid-model and to pandapower."""

import warnings

import numpy as np

VOLTS, WATTS = 1e3, 1e6  # power-grid-model's own base, so that ohms and siemens are per unit
AMPS = WATTS / VOLTS / np.sqrt(3)


def branch_columns(circuit):
    columns = {key: np.zeros(len(circuit.branches)) for key in ("r", "x", "b", "g", "shift")}
    columns["tap"] = np.ones(len(circuit.branches))
    for letter, rows in circuit.branches.rows.items():
        for key in columns.keys() & circuit.tables[letter].values.keys():
            columns[key][rows] = circuit.tables[letter].values[key]
    return columns


def card_pairs(readings, first, second):
    """The readings of two quantities that share a card."""
    a, b = np.flatnonzero(readings.of(first)), np.flatnonzero(readings.of(second))
    _, in_a, in_b = np.intersect1d(readings.order[a], readings.order[b], return_indices=True)
    return a[in_a], b[in_b]


class PowerGridModel:
    """Branch currents go in as current sensors, and injections as power sensors, which is all that it takes there.
    Deviations are carried over to first order, with ecsim's floor."""

    METHODS = ("iterative_linear", "newton_raphson")

    def __init__(self, circuit):
        import power_grid_model

        self.pgm, self.circuit, self._ids = power_grid_model, circuit, 0
        branches, columns, on = circuit.branches, branch_columns(circuit), ~circuit.buses.off
        shunts, slacks = circuit.tables["Y"], circuit.tables["V"]
        self.grid = {"node": self._array("node", len(circuit.buses), u_rated=VOLTS)}
        self._first_branch = self._ids
        self.grid["generic_branch"] = self._array(
            "generic_branch",
            len(branches),
            **dict(zip(("from_node", "to_node"), branches.nodes.T)),
            **dict.fromkeys(("from_status", "to_status"), branches.live),
            **{f"{key}1": columns[key] for key in "rxgb"},
            k=columns["tap"],
            theta=np.radians(columns["shift"]),
        )
        admittance = {"g1": shunts.values["g"], "b1": shunts.values["b"]}
        self.grid["shunt"] = self._array("shunt", len(shunts), node=shunts.nodes[:, 0], status=1, **admittance)
        self.grid["source"] = self._array("source", len(slacks), node=slacks.nodes[:, 0], status=1, u_ref=1.0)
        drawing = np.flatnonzero(on & ~circuit.zero_injection)
        self.grid["sym_load"] = self._array("sym_load", len(drawing), node=drawing, status=1, type=0)
        self._first_sensor = self._ids

    def _array(self, kind, count, **columns):
        array = self.pgm.initialize_array("input", kind, count)
        array["id"] = self._ids + np.arange(count)
        self._ids += count
        for key, values in columns.items():
            array[key] = values
        return array

    def sensors(self, values):
        from ecsim.engine.estimation.weights import in_radians

        readings, floor = self.circuit.readings, self.circuit.options.sd_floor
        value, sd = in_radians(readings, values, floor)
        self._ids = self._first_sensor

        def polar(first, second):
            re, im = card_pairs(readings, first, second)
            phasor = value[re] + 1j * value[im]
            cos, sin = np.cos(np.angle(phasor)), np.sin(np.angle(phasor))
            along, across = np.hypot(cos * sd[re], sin * sd[im]), np.hypot(sin * sd[re], cos * sd[im])
            return re, np.abs(phasor), np.angle(phasor), along, across / np.maximum(np.abs(phasor), floor)

        def terminal(found):
            at_to_end = self.circuit.branches.nodes[readings.branch[found], 1] == readings.bus[found]
            on_branch = readings.branch[found] >= 0
            return {
                "measured_object": np.where(
                    on_branch, self._first_branch + readings.branch[found], readings.bus[found]
                ),
                "measured_terminal_type": np.where(on_branch, at_to_end, int(self.pgm.MeasuredTerminalType.node)),
            }

        at, size, angle, along, _ = polar("vr", "vi")
        lone = np.flatnonzero(readings.of("vm"))
        voltages = self._array(
            "sym_voltage_sensor",
            len(at) + len(lone),
            measured_object=readings.bus[np.append(at, lone)],
            u_measured=VOLTS * np.append(size, value[lone]),
            u_sigma=VOLTS * np.append(along, sd[lone]),
            u_angle_measured=np.append(angle, np.full(len(lone), np.nan)),
        )
        im, lag = np.hstack([card_pairs(readings, "im", key) for key in ("phi", "pf")])
        flow = readings.branch[im] >= 0
        absolute = polar("ir", "ii")
        local = im[flow], value[im[flow]], value[lag[flow]], sd[im[flow]], sd[lag[flow]]
        at, size, angle, along, across = map(np.append, absolute, local)
        kinds = self.pgm.AngleMeasurementType
        currents = self._array(
            "sym_current_sensor",
            len(at),
            **terminal(at),
            angle_measurement_type=np.where(
                np.arange(len(at)) < len(absolute[0]), kinds.global_angle, kinds.local_angle
            ),
            i_measured=AMPS * size,
            i_sigma=AMPS * along,
            i_angle_measured=angle,
            i_angle_sigma=np.maximum(across, np.minimum(floor / np.maximum(size, floor), 0.5)),
        )
        im, lag = im[~flow], lag[~flow]
        vm = np.ones(len(self.circuit.buses))
        vm[readings.bus[lone]] = value[lone]
        power = vm[readings.bus[im]] * value[im] * np.exp(1j * value[lag])
        along, across = np.hypot(sd[im], 0.004 * value[im]), value[im] * sd[lag]
        cos, sin = np.cos(value[lag]), np.sin(value[lag])
        p, q = card_pairs(readings, "p", "q")
        at = np.append(im, p)
        sign = WATTS * np.where(readings.branch[at] >= 0, 1, -1)  # at a node it counts generation
        powers = self._array(
            "sym_power_sensor",
            len(at),
            **terminal(at),
            p_measured=sign * np.append(power.real, value[p]),
            q_measured=sign * np.append(power.imag, value[q]),
            p_sigma=WATTS * np.append(np.hypot(cos * along, sin * across), sd[p]).clip(min=floor),
            q_sigma=WATTS * np.append(np.hypot(sin * along, cos * across), sd[q]).clip(min=floor),
        )
        found = {"sym_voltage_sensor": voltages, "sym_current_sensor": currents, "sym_power_sensor": powers}
        return {kind: array for kind, array in found.items() if len(array)}

    def update(self, values):
        found = {}
        for kind, array in self.sensors(values).items():
            found[kind] = self.pgm.initialize_array("update", kind, len(array))
            for key in found[kind].dtype.names:
                found[kind][key] = array[key]
        return found

    def model(self, sensors):
        return self.pgm.PowerGridModel(self.grid | sensors)

    def solve(self, model, method, **batch):
        """Only the voltages are asked for."""
        wanted = {"node": ["u_pu", "u_angle"]}
        node = model.calculate_state_estimation(
            calculation_method=method, error_tolerance=1e-8, max_iterations=100, output_component_types=wanted, **batch
        )["node"]
        return node["u_pu"] * np.exp(1j * node["u_angle"])

    def aligned(self, voltage):
        """With no phasor reading it counts angles from zero at the source, whatever the case's own angle there."""
        if self.circuit.readings.of("vr").any():
            return voltage
        return voltage * np.exp(1j * np.radians(self.circuit.tables["V"].values["va"][0]))


def pandapower_net(circuit):
    """Each branch is an impedance-only transformer on one voltage level, with its charging as a line if it has no
    ratio. Only P, Q and V readings are carried over."""
    import pandapower
    import pandas

    branches, columns, readings, mva = circuit.branches, branch_columns(circuit), circuit.readings, circuit.base_mva
    net, kv = pandapower.create_empty_network(sn_mva=mva), 100.0
    pandapower.create_buses(net, len(circuit.buses), kv)
    ohms = kv**2 / mva
    is_line = (columns["tap"] == 1) & (columns["shift"] == 0)
    if np.any(columns["b"][~is_line]):
        raise ValueError("pandapower has no transformer with line charging")
    r, x, b = (columns[key][is_line] for key in "rxb")
    nanofarads = b / ohms / (2 * np.pi * net.f_hz) * 1e9
    on = branches.live
    pandapower.create_lines_from_parameters(
        net, *branches.nodes[is_line].T, 1.0, r * ohms, x * ohms, nanofarads, 1.0, in_service=on[is_line]
    )
    r, x, tap, shift = (columns[key][~is_line] for key in ("r", "x", "tap", "shift"))
    rating = mva, kv * tap, kv, 100 * r, 100 * np.hypot(r, x) * np.sign(x), 0.0, 0.0
    pandapower.create_transformers_from_parameters(
        net, *branches.nodes[~is_line].T, *rating, shift_degree=shift, in_service=on[~is_line]
    )
    shunts, slack = circuit.tables["Y"], circuit.tables["V"]
    pandapower.create_shunts(net, shunts.nodes[:, 0], -mva * shunts.values["b"], mva * shunts.values["g"])
    pandapower.create_ext_grid(net, slack.nodes[0, 0], slack.values["vm"][0], slack.values["va"][0])

    flow, scale = readings.branch >= 0, np.where(readings.of("vm"), 1.0, mva)
    line, at_to_end = is_line[readings.branch], branches.nodes[readings.branch, 1] == readings.bus
    number = np.where(is_line, np.cumsum(is_line), np.cumsum(~is_line)) - 1
    sides = np.array([["hv", "lv"], ["from", "to"]])[line * 1, at_to_end * 1]
    table = {
        "name": readings.names,
        "measurement_type": [{"vm": "v"}.get(key, key) for key in readings.quantities],
        "element_type": np.where(flow, np.where(line, "line", "trafo"), "bus"),
        "element": np.where(flow, number[readings.branch], readings.bus),
        "value": scale * readings.values,
        "std_dev": scale * np.maximum(readings.deviations(readings.values), circuit.options.sd_floor),
        "side": np.where(flow, sides, None),
    }
    net.measurement = pandas.DataFrame(table)
    return net


def pandapower_estimate(net, circuit, tolerance=1e-8):
    from pandapower.estimation import estimate

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zero = np.flatnonzero(circuit.zero_injection).tolist() or "aux_bus"
        if not estimate(net, tolerance=tolerance, zero_injection=zero)["success"]:
            raise RuntimeError("did not converge")
    return (net.res_bus_est.vm_pu * np.exp(1j * np.radians(net.res_bus_est.va_degree))).to_numpy()
