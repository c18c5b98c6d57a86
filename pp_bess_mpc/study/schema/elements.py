"""The table `[[elements]]`, which sets limits, types and three-phase data in the net's tables."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pp_bess_mpc.study.schema.values import Connection, Elements, NotNegative, Positive, Table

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
"""The columns by table."""


class ElementsSpec(Table):
    element: Literal[
        "bus", "line", "trafo", "trafo3w", "ext_grid", "load", "sgen", "asymmetric_load", "asymmetric_sgen", "storage"
    ]
    rows: Annotated[Elements, Field(min_length=1)] | None = None
    min_vm_pu: NotNegative | None = None
    max_vm_pu: Positive | None = None
    max_unbalance_percent: Annotated[float, Field(gt=0, le=100)] | None = None
    max_loading_percent: Positive | None = None
    std_type: str | None = None
    parallel: Annotated[int, Field(ge=1, le=100)] | None = None
    r0_ohm_per_km: NotNegative | None = None
    x0_ohm_per_km: Positive | None = None
    c0_nf_per_km: NotNegative | None = None
    vector_group: str | None = None
    vk0_percent: Positive | None = None
    vkr0_percent: NotNegative | None = None
    mag0_percent: Positive | None = None
    mag0_rx: NotNegative | None = None
    si0_hv_partial: Annotated[float, Field(gt=0, lt=1)] | None = None
    tap_pos: float | None = None
    tap_min: float | None = None
    tap_max: float | None = None
    tap_neutral: float | None = None
    tap_step_percent: float | None = None
    tap_side: Literal["hv", "mv", "lv"] | None = None
    tap_changer_type: Literal["Ratio", "Symmetrical", "Ideal"] | None = None
    tap_cost: NotNegative | None = None
    s_sc_max_mva: Positive | None = None
    rx_max: NotNegative | None = None
    x0x_max: Positive | None = None
    r0x0_max: NotNegative | None = None
    type: Literal["wye"] | None = None
    shed_priority: float | None = None
    phase: Connection | None = None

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
