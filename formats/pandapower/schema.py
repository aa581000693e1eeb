"""What becomes of every table, column and stored option of a net. One that is not listed here gets a warning."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.fields import Fields, LeftOut, Omissions, in_use

# On any table: descriptions, and data for short circuits, unbalanced flow, optimisation, costs and time series.
_DESCRIPTIVE = (
    "name type zone geo std_type description comment* info owner* area* *_id id *_name uuid origin_class *terminal* "
    "substat* subnet voltLvl profile phys_type equipment *_loc_name sernum chr_name cimRdfId *Container* cim_* "
    "*Region* pf_converged *_idx controllable max_loading_percent cost_per_* *_eur* index"
)
_LIMITS = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_CURVE = "id_q_capability_characteristic reactive_capability_curve curve_style"
_TAPS = (
    "tap*_side tap*_neutral tap*_pos tap*_step_percent tap*_step_degree tap*_changer_type tap*_phase_shifter "
    "tap*_dependency_table id_characteristic_table tap_dependent_impedance vk*_characteristic"
)
_TRANSFORMER_STUDIES = (
    "tap*_min tap*_max vector_group vk0_* vkr0_* mag0_* si0_* xn_ohm rn_ohm tap_set_vm_pu oltc pt_percent "
    "power_station_unit"
)
_WEATHER = (
    "tdpf wind_* conductor_outer_diameter_m air_temperature_degree_celsius reference_temperature_degree_celsius "
    "solar_* emissivity r_theta_kelvin_per_mw mc_joule_per_m_k"
)
_PHASES = Fields("bus p_?_mw q_?_mvar scaling", "sn_*mva current_source")
_CONVERTER = "bus bus_dc* ref_bus r_ohm x_ohm r_dc_ohm pl_dc_mw control_* controllable"

COMMON = Fields("in_service", _DESCRIPTIVE)
TABLES = {
    "bus": Fields("vn_kv min_vm_pu max_vm_pu"),
    "line": Fields(
        "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df parallel "
        f"temperature_degree_celsius alpha {_WEATHER}",
        "?0_*_per_km endtemp_degree q_mm2 voltage_rating",
    ),
    "trafo": Fields(
        "hv_bus lv_bus sn_mva vn_?v_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree parallel df "
        f"leakage_*_ratio_hv {_TAPS}",
        f"{_TRANSFORMER_STUDIES} autoTap*",
    ),
    "trafo3w": Fields(
        "?v_bus sn_?v_mva vn_?v_kv vk_?v_percent vkr_?v_percent pfe_kw i0_percent shift_?v_degree loss_side "
        f"tap_at_star_point {_TAPS}",
        _TRANSFORMER_STUDIES,
    ),
    "impedance": Fields("from_bus to_bus [rx]ft_pu [rx]tf_pu [rx]_pu [gb][ft]_pu sn_mva", "*0_pu"),
    "switch": Fields("bus element et closed z_ohm in_ka"),
    "load": Fields("bus p_mw q_mvar const_[zi]_[pq]_percent scaling", f"sn_mva cos_phi dist_gas_m {_LIMITS}"),
    "sgen": Fields(
        f"bus p_mw q_mvar scaling {_LIMITS} {_CURVE}",
        "sn_mva current_source k rx generator_type lrc_pu max_ik_ka kappa",
    ),
    "gen": Fields(
        f"bus p_mw vm_pu scaling slack slack_weight {_LIMITS} {_CURVE}",
        "sn_mva vn_kv xdss_pu rdss_* cos_phi pg_percent power_station_trafo min_vm_pu max_vm_pu",
    ),
    "ext_grid": Fields("bus vm_pu va_degree slack_weight", f"{_LIMITS} s_sc_* rx_m* x0x_m* r0x0_m*"),
    "motor": Fields(
        "bus pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
        "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    ),
    "storage": Fields("bus p_mw q_mvar scaling", f"sn_mva soc_percent m??_e_mwh efficiency_percent self-* {_LIMITS}"),
    "shunt": Fields("bus p_mw q_mvar vn_kv step id_characteristic_table step_dependency_table", "max_step"),
    "ward": Fields("bus [pq][sz]_mw [pq][sz]_mvar"),
    "xward": Fields("bus [pq][sz]_mw [pq][sz]_mvar r_ohm x_ohm vm_pu slack_weight"),
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "dcline": Fields("from_bus to_bus p_mw loss_percent loss_mw vm_*_pu m??_q_*_mvar", "m??_p_mw"),
    "measurement": Fields("measurement_type element_type element value std_dev side", "source"),
    # These are held as pandapower's power flow leaves them: see control_initialisation.py.
    "svc": Fields("bus x_l_ohm x_cvar_ohm set_vm_pu *_angle_degree controllable"),
    "tcsc": Fields("from_bus to_bus x_l_ohm x_cvar_ohm set_p_to_mw *_angle_degree controllable"),
    "ssc": Fields("bus r_ohm x_ohm vm_internal_pu va_internal_degree set_vm_pu controllable"),
    "vsc": Fields(_CONVERTER),
    "vsc_stacked": Fields(_CONVERTER),
}
BUS_COLUMNS = {
    key: tuple(
        column for column in ("bus", "from_bus", "to_bus", "hv_bus", "lv_bus") if column in fields.applied.split()
    )
    for key, fields in TABLES.items()
} | {"trafo3w": ("hv_bus", "mv_bus", "lv_bus")}
LEFT_OUT = {
    "controller": "not run, so taps and set points stay as they are stored",
    "vsc_bipolar": "not modelled, and left out",
}
ENTRIES = Fields(
    "name sn_mva f_hz user_pf_options characteristic *_characteristic_table q_capability_* "
    "bus_dc line_dc load_dc source_dc",
    "_* res_* version format_version *converged *std_types *_cost group *_geodata profiles loadcases "
    "substation output_writer protection *_characteristic_spline areas gencost CGMES report_container",
)
OPTIONS = Fields(
    "calculate_voltage_angles trafo_model trafo3w_losses trafo_loading switch_rx_ratio enforce_p_lims enforce_q_lims "
    "delta delta_q voltage_depend_loads consider_line_temperature neglect_open_switch_branches distributed_slack "
    "tdpf tdpf_delay_s tdpf_update_r_theta",
    "algorithm init init_vm_pu init_results max_iteration tolerance_mva numba lightsim2grid use_umfpack permc_spec "
    "recycle v_debug only_v_results check_connectivity copy_constraints_to_ppc run_control",
    {
        "ac": LeftOut("the power flow is AC all the same", (True,)),
        "mode": LeftOut("the grid is that of an ordinary power flow", ("pf",)),
        "init_va_degree": LeftOut("a slack generator's angle is 0 all the same", (0, "auto", "dc", "flat", "results")),
    },
)


def in_service(table: pd.DataFrame) -> Any:
    return table["in_service"].to_numpy(bool) if "in_service" in table else np.ones(len(table), bool)


def review(net: Any, omissions: Omissions) -> None:
    """Notes whatever the net holds that could matter and is not applied."""
    for key, entry in net.items():
        if key in TABLES:
            if len(entry):
                columns = {name: entry[name].to_numpy() for name in entry if COMMON.loss(str(name))}
                omissions.review(key, TABLES[key], columns, entry.index, in_service(entry))
        elif key in LEFT_OUT:
            omissions.note(key, entry.index[in_service(entry)], LEFT_OUT[key])
        elif ENTRIES.loss(str(key)) and (len(entry) if hasattr(entry, "__len__") else entry is not None):
            omissions.note("entry", [key], "not known, and left out")
    for key, value in (net.get("user_pf_options") or {}).items():
        if (loss := OPTIONS.loss(str(key))) and in_use([value], loss.neutral)[0]:
            consequence = loss.consequence if key in OPTIONS.left_out else "not known, and left out"
            omissions.note("stored option", [key], consequence)


def applied_options(net: Any) -> dict[str, Any]:
    stored = net.get("user_pf_options") or {}
    return {key: stored[key] for key in OPTIONS.applied.split() if key in stored}
