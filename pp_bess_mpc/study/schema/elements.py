"""The table `[[elements]]`, which sets limits, types and three-phase data in the net's tables."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pp_bess_mpc.study.schema.values import Connection, NotNegative, Positive, SomeElements, Table

_OF_A_TAP = (
    "tap_pos",
    "tap_min",
    "tap_max",
    "tap_neutral",
    "tap_step_percent",
    "tap_side",
    "tap_changer_type",
    "tap_cost",
)
SETTABLE = {
    "bus": ("min_vm_pu", "max_vm_pu", "max_unbalance_percent"),
    "line": ("max_loading_percent", "std_type", "parallel", "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": (
        "max_loading_percent",
        "std_type",
        "parallel",
        "vector_group",
        "vk0_percent",
        "vkr0_percent",
        "mag0_percent",
        "mag0_rx",
        "si0_hv_partial",
        *_OF_A_TAP,
    ),
    "trafo3w": ("max_loading_percent", *_OF_A_TAP),
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "load": ("type",),
    "sgen": ("type",),
    "asymmetric_load": ("type", "shed_priority"),
    "asymmetric_sgen": ("type",),
    "storage": ("phase",),
}
"""The columns that can be set, by table."""


class ElementsSpec(Table):
    """Each entry sets limits, types or three-phase data in one of the net's tables, for the whole run.

    Of two entries for one value, the later one counts. docs/guides/taps.md uses the tap's keys, and
    docs/guides/three-phase.md the zero-sequence data.
    """

    element: Literal[
        "bus", "line", "trafo", "trafo3w", "ext_grid", "load", "sgen", "asymmetric_load", "asymmetric_sgen", "storage"
    ]
    """The net's table."""
    rows: SomeElements | None = None
    """Its rows. By default, all."""
    min_vm_pu: NotNegative | None = None
    """The lowest voltage allowed."""
    max_vm_pu: Positive | None = None
    """The highest voltage allowed."""
    max_unbalance_percent: Annotated[float, Field(gt=0, le=100)] | None = None
    """The highest voltage unbalance allowed, in a three-phase study."""
    max_loading_percent: Positive | None = None
    """The highest loading allowed."""
    std_type: str | None = None
    """Replaces the element by one of the net's standard types, such as `"0.4 MVA 20/0.4 kV"`.

    A transformer keeps its phase shift, its vector group and its tap's distance from neutral. Zero-sequence data that
    the type lacks must be given again.
    """
    parallel: Annotated[int, Field(ge=1, le=100)] | None = None
    """How many alike stand side by side."""
    r0_ohm_per_km: NotNegative | None = None
    """The zero-sequence resistance."""
    x0_ohm_per_km: Positive | None = None
    """The zero-sequence reactance."""
    c0_nf_per_km: NotNegative | None = None
    """The zero-sequence capacitance."""
    vector_group: str | None = None
    """Such as `"Dyn"`."""
    vk0_percent: Positive | None = None
    """The zero-sequence short-circuit voltage."""
    vkr0_percent: NotNegative | None = None
    """Its real part."""
    mag0_percent: Positive | None = None
    """The zero-sequence magnetising impedance, relative to the zero-sequence short-circuit impedance."""
    mag0_rx: NotNegative | None = None
    """The R/X of that magnetising impedance."""
    si0_hv_partial: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The share of the zero-sequence short-circuit impedance that lies on the high-voltage side."""
    tap_pos: float | None = None
    """The tap's position at the start."""
    tap_min: float | None = None
    """Its lowest position."""
    tap_max: float | None = None
    """Its highest position."""
    tap_neutral: float | None = None
    """The position with the rated ratio."""
    tap_step_percent: float | None = None
    """What one position changes the voltage by."""
    tap_side: Literal["hv", "mv", "lv"] | None = None
    """The winding that has the tap."""
    tap_changer_type: Literal["Ratio", "Symmetrical", "Ideal"] | None = None
    """pandapower ignores a tap that has no type."""
    tap_cost: NotNegative | None = None
    """What it costs to move the tap by one position."""
    s_sc_max_mva: Positive | None = None
    """The grid's short-circuit power."""
    rx_max: NotNegative | None = None
    """The R/X of its short-circuit impedance."""
    x0x_max: Positive | None = None
    """Its X0/X."""
    r0x0_max: NotNegative | None = None
    """Its R0/X0."""
    type: Literal["wye"] | None = None
    """A three-phase study needs every load and sgen connected in wye."""
    shed_priority: float | None = None
    """A load with a higher priority is shed later. Other loads take it in `[[loads]]`."""
    phase: Connection | None = None
    """The connection of the net's own batteries, as in `[[batteries]]`."""

    def columns(self) -> dict[str, Any]:
        return self.given(but=("element", "rows"))

    @model_validator(mode="after")
    def _suits_its_table(self) -> Self:
        own = SETTABLE[self.element]
        remedy = f"For {self.element}, give any of {', '.join(own)}"
        if stray := [name for name in self.columns() if name not in own]:
            raise ValueError(f"{' and '.join(stray)} cannot be set here. {remedy}")
        if not self.columns():
            raise ValueError(f"It sets nothing. {remedy}")
        return self
