"""What a run makes of each of pandapower's element tables, columns and load-flow options.

docs/reference/pandapower-support.md is made from it. A test fails if one of pandapower's names is missing.
What a run watches, forecasts and foresees is derived from it too, by `columns`.
"""

from dataclasses import dataclass, field
from enum import Flag, auto
from functools import cache
from typing import Literal

Column = tuple[str, str]
"""A table's name and a column's."""
OPTIONS = "options"
"""Stands in place of a table for the options of the load flow."""
EVERY_COLUMN = "*"
REFUSED_TABLES = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
"""The last two are pandapower 3.3's names for the two before them."""


class Use(Flag):
    """What a change in a column bears on, and whether a profile on it is known ahead."""

    NETWORK = auto()
    """The admittances, and what is connected where."""
    SEQUENCES = auto()
    """The same, but only with three phases."""
    DEMAND = auto()
    """The powers and voltages that a load flow is given. They are read in each step, and forecast."""
    LIMITS = auto()
    """What the net's voltages, currents and powers must stay within."""
    DEVICES = auto()
    """What the batteries and the dispatched rows can do."""
    ROLES = auto()
    """Which rows are controlled or priced, and so which columns a result has."""
    COSTS = auto()
    """Prices. They are read in each step."""
    STATE = auto()
    """What one step leaves for the next. It is read in each step."""
    SCHEDULE = auto()
    """A profile on it is a plan that someone has made, and so is foreseen whatever the forecast."""
    SWITCH = auto()
    """Foreseeing it takes a model of the network for each of its values."""


_SWITCHING = Use.NETWORK | Use.SCHEDULE | Use.SWITCH
_LIMIT = Use.LIMITS | Use.SCHEDULE
_RATING = Use.DEVICES | Use.SCHEDULE
_PRICE = Use.COSTS | Use.SCHEDULE

Names = dict[str, str]
"""Tables, and their columns, each separated by spaces."""


def _places(names: Names) -> list[Column]:
    return [(table, name) for tables, given in names.items() for table in tables.split() for name in given.split()]


@dataclass(frozen=True, eq=False)
class Entry:
    treatment: Literal["honoured", "noted", "refused", "without bearing"]
    what: str
    how: str
    """Both are Markdown, with links as seen from the reference page."""
    names: Names = field(default_factory=dict)
    """The options, and the columns that no plan reads."""
    uses: dict[Use, Names] = field(default_factory=dict)
    """The columns that plans read."""

    def places(self) -> list[Column]:
        return [place for names in (self.names, *self.uses.values()) for place in _places(names)]


@cache
def columns(use: Use) -> frozenset[Column]:
    """Those that have any of these uses, such as `Use.NETWORK | Use.LIMITS`. The name may be `EVERY_COLUMN`."""
    return frozenset(
        place for entry in INVENTORY for uses, names in entry.uses.items() if uses & use for place in _places(names)
    )


def by_table(chosen: frozenset[Column]) -> dict[str, tuple[str, ...]]:
    """The columns' names for each table, in alphabetical order."""
    tables = sorted({table for table, _ in chosen})
    return {table: tuple(sorted(name for its_table, name in chosen if its_table == table)) for table in tables}


_TAP = "{0}_side {0}_neutral {0}_step_percent {0}_step_degree {0}_changer_type"
_ELEMENTS = "bus load sgen motor asymmetric_load asymmetric_sgen storage gen shunt ext_grid ward xward"
_BRANCHES = "line trafo trafo3w impedance dcline"

INVENTORY = (
    Entry(
        "honoured",
        "Buses, switches, lines, transformers, impedances and DC lines",
        "Modelled as in the load flow, with their taps and characteristic tables.",
        uses={
            _SWITCHING: {
                f"bus {_BRANCHES}": "in_service",
                "switch": "closed",
                "trafo trafo3w": "tap_pos",
                "trafo": "tap2_pos",
            },
            Use.NETWORK | Use.ROLES: {"impedance": "from_bus to_bus"},
            Use.NETWORK: {
                "bus": "vn_kv",
                "switch": "bus element et z_ohm",
                "line dcline": "from_bus to_bus",
                "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel alpha "
                "temperature_degree_celsius",
                "trafo trafo3w": f"hv_bus lv_bus vn_hv_kv vn_lv_kv pfe_kw i0_percent {_TAP.format('tap')} "
                "id_characteristic_table tap_dependency_table",
                "trafo": f"sn_mva vk_percent vkr_percent shift_degree parallel {_TAP.format('tap2')} "
                "leakage_resistance_ratio_hv leakage_reactance_ratio_hv",
                "trafo3w": "mv_bus vn_mv_kv sn_hv_mva sn_mv_mva sn_lv_mva vk_hv_percent vk_mv_percent vk_lv_percent "
                "vkr_hv_percent vkr_mv_percent vkr_lv_percent shift_mv_degree shift_lv_degree tap_at_star_point",
                "impedance": "rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu sn_mva",
                "dcline": "p_mw loss_percent loss_mw vm_from_pu vm_to_pu",
                "trafo_characteristic_table shunt_characteristic_table": EVERY_COLUMN,
            },
        },
    ),
    Entry(
        "honoured",
        "Loads, motors, sgens, gens, storage, shunts, wards, xwards and external grids",
        "Modelled as in the load flow, ZIP shares included.",
        uses={
            Use.DEMAND: {
                "load sgen storage": "p_mw q_mvar",
                "load sgen motor gen": "scaling",
                "motor": "pn_mech_mw loading_percent cos_phi efficiency_percent",
                "gen": "p_mw vm_pu",
                "ext_grid": "vm_pu va_degree",
                "ward xward": "ps_mw qs_mvar",
            },
            Use.DEMAND | Use.DEVICES: {"storage": "scaling"},
            Use.DEMAND | Use.NETWORK: {"shunt": "p_mw q_mvar step"},
            Use.DEMAND | Use.SCHEDULE: {"motor": "in_service"},
            # A converter goes out of service with its element, and a load takes its ZIP shares along.
            Use.DEMAND | Use.SCHEDULE | Use.NETWORK | Use.ROLES: {"load sgen": "in_service"},
            Use.DEMAND | _RATING | Use.NETWORK | Use.ROLES: {"storage": "in_service"},
            Use.DEMAND | _SWITCHING | Use.ROLES: {"gen": "in_service"},
            Use.DEMAND | _SWITCHING: {"ward xward": "in_service"},
            _SWITCHING: {"shunt ext_grid": "in_service"},
            Use.NETWORK | Use.ROLES: {"load sgen motor storage gen shunt ext_grid": "bus", "gen": "slack"},
            Use.NETWORK: {
                "load": "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent",
                "shunt": "vn_kv id_characteristic_table step_dependency_table",
                "ward xward": "bus pz_mw qz_mvar",
                "xward": "r_ohm x_ohm vm_pu",
            },
        },
    ),
    Entry(
        "honoured",
        "Voltage bands and loading limits",
        "Held, or reported as violations. Each has [a default](columns.md#limits-of-the-grid).",
        uses={
            _LIMIT: {
                "bus": "min_vm_pu max_vm_pu",
                "line trafo trafo3w": "max_loading_percent",
                "line trafo": "df",
                "line": "max_i_ka",
            }
        },
    ),
    Entry(
        "honoured",
        "A battery's energy, rating, and P and Q limits",
        "Held.",
        uses={
            _RATING: {"storage": "sn_mva min_e_mwh min_p_mw max_p_mw min_q_mvar max_q_mvar"},
            Use.DEVICES: {"storage": "max_e_mwh"},
            Use.STATE | Use.SCHEDULE: {"storage": "soc_percent"},
        },
    ),
    Entry(
        "honoured",
        "P limits of external grids and slack gens",
        "Held, or reported as violations.",
        uses={_LIMIT: {"ext_grid": "min_p_mw max_p_mw"}, _LIMIT | _RATING | Use.ROLES: {"gen": "min_p_mw max_p_mw"}},
    ),
    Entry(
        "honoured",
        "Several external grids and gens at one bus",
        "They [share P and Q](../method/network.md) as in the load flow.",
        uses={Use.NETWORK: {"ext_grid gen": "slack_weight"}},
    ),
    Entry(
        "honoured",
        "Limits of dispatched loads and sgens",
        "Held. Without `dispatch` they have no bearing.",
        uses={
            _RATING | Use.ROLES: {"load": "min_p_mw max_p_mw"},
            _RATING: {"load": "min_q_mvar max_q_mvar", "sgen": "sn_mva"},
        },
    ),
    Entry(
        "honoured",
        "The range and the cost of a dispatched tap",
        "See [taps](../guides/taps.md). Without `dispatch` they have no bearing.",
        uses={Use.DEVICES: {"trafo trafo3w": "tap_min tap_max"}, _PRICE: {"trafo trafo3w": "tap_cost"}},
    ),
    Entry(
        "honoured",
        "`enforce_p_lims`, `enforce_q_lims`",
        "They clip sgens and gens as in the load flow. A gen at a Q limit is planned with that Q.",
        {OPTIONS: "enforce_p_lims enforce_q_lims"},
        {_RATING | Use.ROLES: {"sgen": "min_p_mw max_p_mw"}, _RATING: {"sgen": "min_q_mvar max_q_mvar"}},
    ),
    Entry(
        "honoured",
        "Options that change the load flow's equations",
        "Followed, whether they are stored in the net or passed to `run_timeseries`.",
        {
            OPTIONS: "calculate_voltage_angles trafo_model trafo_loading voltage_depend_loads switch_rx_ratio "
            "consider_line_temperature trafo3w_losses neglect_open_switch_branches"
        },
    ),
    Entry(
        "honoured",
        "Sequence data, vector groups, and wye or delta",
        "Read with [`three_phase=True`](../guides/three-phase.md). The balanced load flow has no use for them.",
        uses={
            Use.SEQUENCES: {
                "line": "r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km",
                "trafo": "vector_group vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial xn_ohm rn_ohm",
                "ext_grid": "s_sc_max_mva rx_max x0x_max r0x0_max",
                "load sgen asymmetric_load asymmetric_sgen": "type",
            }
        },
    ),
    Entry(
        "honoured",
        "The columns that this package adds, and SimBench's for storage",
        "See [the columns of the net](columns.md).",
        uses={
            Use.DEVICES: {
                "storage": "eta_charge eta_discharge self_discharge_percent_per_day cell_model phase "
                "efficiency_percent self-discharge_percent_per_day",
                "asymmetric_load": "shed_priority",
                "gen sgen": "min_up_hours min_down_hours",
            },
            Use.DEVICES | Use.ROLES: {"gen sgen": "can_stop", "load": "max_delay_hours shed_priority"},
            Use.LIMITS | Use.ROLES: {"ext_grid": "converter_max_i_ka"},
            _LIMIT: {"bus": "max_unbalance_percent"},
            _PRICE: {"gen sgen": "start_cost"},
            Use.STATE: {"gen sgen": "running hours_since_switch", "load": "backlog_mwh backlog_parts"},
        },
    ),
    Entry(
        "honoured",
        "Other controllers",
        "Profiles are forecast. After any other change to the net, the MPC [plans again](../guides/pandapower.md).",
        {"controller characteristic": EVERY_COLUMN, OPTIONS: "run_control"},
    ),
    Entry(
        "noted",
        "`controllable`, `poly_cost` and `pwl_cost`",
        "Honoured with [`dispatch` and `GenerationCost`](../guides/islands.md), except the costs of storage and DC "
        "lines. Otherwise the rows keep their setpoints and cost nothing.",
        {"storage ext_grid": "controllable", "poly_cost pwl_cost": EVERY_COLUMN},
        {
            Use.ROLES: {"load sgen gen": "controllable"},
            Use.DEVICES | Use.ROLES: {"poly_cost pwl_cost": "et element", "pwl_cost": "power_type"},
            _PRICE: {
                "poly_cost": "cp0_eur cp1_eur_per_mw cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2",
                "pwl_cost": "points",
            },
        },
    ),
    Entry(
        "noted",
        "Asymmetric loads and sgens",
        "Forecast, curtailed and shed like the others. Without `three_phase` their power is spread evenly over the "
        "phases. That is noted if a profile drives them, or if their unbalance is large: 5 % of a phase's rating in "
        "a branch beside them, or 10 % of the net's load.",
        uses={
            Use.DEMAND: {"asymmetric_load asymmetric_sgen": "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"},
            Use.DEMAND | Use.SCHEDULE: {"asymmetric_load asymmetric_sgen": "in_service"},
            Use.NETWORK: {"asymmetric_load asymmetric_sgen": "bus"},
        },
    ),
    Entry("noted", "A tap position with no tap changer type", "Ignored, as by pandapower."),
    Entry(
        "noted",
        "Q limits of external grids and gens, a gen's `sn_mva`, P limits of other gens, a switch's `in_ka`, and a "
        "DC line's limits",
        "Not held, unless `dispatch` takes up the P and Q limits. The note comes when the load flow passes one.",
        {
            "gen": "sn_mva",
            "switch": "in_ka",
            "dcline": "max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar",
        },
        {_LIMIT | Use.ROLES: {"ext_grid": "min_q_mvar max_q_mvar"}, _LIMIT | _RATING: {"gen": "min_q_mvar max_q_mvar"}},
    ),
    Entry(
        "noted",
        "Q capability curves",
        "Not read. Where one makes the load flow differ from the plan, that is a `mismatch`.",
        {
            "sgen gen": "id_q_capability_characteristic reactive_capability_curve curve_style",
            "q_capability_curve_table q_capability_characteristic": EVERY_COLUMN,
        },
    ),
    Entry(
        "refused",
        "SVC, TCSC, SSC and VSC elements in service",
        "There is no model of them.",
        {" ".join(REFUSED_TABLES): EVERY_COLUMN},
    ),
    Entry(
        "refused",
        "`distributed_slack`, `tdpf`, DC load flows and `runopp`",
        "There is no model of them. `runpp_3ph` needs `three_phase=True`, which refuses "
        "[more](../guides/three-phase.md#what-is-refused).",
        {OPTIONS: "distributed_slack tdpf ac mode"},
    ),
    Entry(
        "without bearing",
        "Names, types, places, groups and measurements",
        "",
        {
            f"{_ELEMENTS} {_BRANCHES} switch": "name",
            "bus storage gen switch line": "type",
            "bus load": "zone",
            "bus line": "geo",
            "line trafo trafo3w": "std_type",
            "group measurement": EVERY_COLUMN,
        },
    ),
    Entry(
        "without bearing",
        "Data for short circuits, the OPF's and other controllers' ranges, and what is refused",
        "No load flow reads them.",
        {
            "load": "sn_mva",
            "sgen": "current_source generator_type k kappa lrc_pu max_ik_ka rx",
            "motor": "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
            "asymmetric_load asymmetric_sgen": "sn_mva sn_a_mva sn_b_mva sn_c_mva",
            "asymmetric_sgen": "current_source",
            "gen": "cos_phi min_vm_pu max_vm_pu pg_percent power_station_trafo rdss_ohm vn_kv xdss_pu",
            "xward": "slack_weight",
            "shunt": "max_step",
            "ext_grid": "rx_min s_sc_min_mva",
            "line": "endtemp_degree tdpf emissivity "
            "air_temperature_degree_celsius conductor_outer_diameter_m mc_joule_per_m_k r_theta_kelvin_per_mw "
            "reference_temperature_degree_celsius solar_absorptivity solar_radiation_w_per_sq_m wind_angle_degree "
            "wind_speed_m_per_s",
            "trafo": "tap2_min tap2_max oltc power_station_unit pt_percent",
            "trafo3w": "vk0_x vkr0_x vk0_hv_percent vk0_mv_percent vk0_lv_percent vkr0_hv_percent vkr0_mv_percent "
            "vkr0_lv_percent vector_group",
            "impedance": "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
            "dcline": "min_p_mw",
            "bus_dc line_dc source_dc load_dc": EVERY_COLUMN,
            OPTIONS: "tdpf_delay_s tdpf_update_r_theta p_lim_default q_lim_default copy_constraints_to_ppc",
        },
    ),
    Entry(
        "without bearing",
        "Options for how the load flow is solved",
        "They stay as you set them. The start matters only where slacks of unequal weight share a bus.",
        {
            OPTIONS: "algorithm init init_vm_pu init_va_degree init_results max_iteration tolerance_mva numba "
            "lightsim2grid use_umfpack permc_spec check_connectivity v_debug delta delta_q recycle only_v_results"
        },
    ),
)
