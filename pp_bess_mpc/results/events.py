"""The kinds of event. A new kind is one entry in `KINDS`."""

from dataclasses import dataclass
from typing import Literal

EVENT_COLUMNS = {
    "step": "The time step.",
    "kind": "One of the kinds below.",
    **dict.fromkeys(
        ("table", "element"), "Where it happened. The element is empty for all batteries or the whole net."
    ),
    **dict.fromkeys(("size", "unit"), "How large it was. Each kind says what its size measures."),
    "note": 'Any detail. With three phases, each phase that passes a limit has its own row, noted like "Phase a."',
}
Event = tuple[str, str, int | None, float, str, str]
"""One row of the events without its step."""
StepEvent = tuple[int, str, str, int | None, float, str, str]
"""The same, led by its step's number, counted from 0."""

Gravity = Literal["violation", "failure", "caution", "information"]
"""A violation passed a limit. A failure left load unserved or a step unknown. A caution casts doubt on the plan."""


@dataclass(frozen=True)
class Kind:
    title: str
    gravity: Gravity
    table: str
    unit: str
    """These two say, for the reference, what the events' columns may hold."""
    meaning: str
    is_energy: bool = False
    """Whether its sizes are MW that add up to an energy."""

    @property
    def is_grave(self) -> bool:
        return self.gravity in ("violation", "failure")


KINDS = {
    "blackout": Kind(
        "Blackout",
        "violation",
        "bus",
        "MW",
        "Nothing could hold an island's voltage. The size is the load lost.",
        is_energy=True,
    ),
    "divergence": Kind(
        "Divergence", "failure", "", "", "The load flow failed, so these steps are missing from every total."
    ),
    "undervoltage": Kind(
        "Undervoltage", "violation", "bus", "pu", "The size is how far a bus was below its lower limit."
    ),
    "overvoltage": Kind(
        "Overvoltage", "violation", "bus", "pu", "The size is how far a bus was above its upper limit."
    ),
    "unbalance": Kind(
        "Voltage unbalance", "violation", "bus", "%", "The size is the points of unbalance above a bus's limit."
    ),
    "overload": Kind(
        "Overload",
        "violation",
        "line, trafo, trafo3w",
        "%",
        "The size is the points of loading above a branch's limit.",
    ),
    "overcurrent": Kind(
        "Overcurrent", "violation", "ext_grid", "kA", "The size is the current above a converter's limit."
    ),
    "import_limit": Kind(
        "Import above limit",
        "violation",
        "ext_grid, gen, or a meter's",
        "MW",
        "The size is the import above a grid connection's limit.",
        is_energy=True,
    ),
    "export_limit": Kind(
        "Export above limit",
        "violation",
        "ext_grid, gen, or a meter's",
        "MW",
        "The size is the export above a grid connection's limit.",
        is_energy=True,
    ),
    "reactive_limit": Kind(
        "Reactive power above limit",
        "violation",
        "ext_grid, gen",
        "Mvar",
        "The size is the Q beyond the limit of an external grid or slack gen.",
    ),
    "overrating": Kind(
        "Battery above rating", "violation", "storage", "MVA", "The size is the power above a battery's limit."
    ),
    "soc": Kind(
        "SoC outside limits",
        "violation",
        "storage",
        "%",
        "The size is the points of SoC outside a battery's band at the step's end.",
    ),
    "reserve": Kind(
        "SoC below reserve", "violation", "storage", "%", "The size is the points of SoC missing at the step's end."
    ),
    "power_reserve": Kind(
        "Power reserve short",
        "violation",
        "storage",
        "MW",
        "The size is the reserve that could not have been delivered.",
    ),
    "cycles": Kind(
        "Cycles above limit",
        "violation",
        "storage",
        "MWh",
        "The size is how far a battery's discharge that day was above its limit.",
    ),
    "ramp": Kind(
        "Ramp above limit",
        "violation",
        "storage",
        "MW/min",
        "The size is how much faster a battery's power changed than allowed.",
    ),
    "constraint": Kind(
        "Constraint not met",
        "violation",
        "the term's name",
        "",
        "A constraint of one of the objective's terms was passed. The size is by how much, in its own unit.",
    ),
    "shedding": Kind(
        "Load shed",
        "failure",
        "load, asymmetric_load",
        "MW",
        "The size is the load that was not served.",
        is_energy=True,
    ),
    "overdue": Kind(
        "Flexible load overdue",
        "failure",
        "load",
        "MWh",
        "The size is the energy that is past its deadline. It is still owed.",
    ),
    "curtailment": Kind(
        "Curtailment",
        "information",
        "sgen, asymmetric_sgen",
        "MW",
        "The size is the available generation that was not used.",
        is_energy=True,
    ),
    "fallback": Kind(
        "Fallback",
        "caution",
        "storage",
        "MW",
        "There was no plan, so a safe rule set the batteries. The size is their total power.",
    ),
    "mismatch": Kind(
        "Model mismatch",
        "caution",
        "bus, or none",
        "pu, MW",
        "The load flow disagreed with the controller's model. The size is by how much.",
    ),
    "energy_lost": Kind(
        "Stored energy lost",
        "caution",
        "storage",
        "MWh",
        "A battery's capacity fell below what it held. The size is what did not fit.",
    ),
    "capacity": Kind(
        "Capacity changed",
        "information",
        "storage",
        "MWh",
        "The size is the change. From then on, the SoC is a share of the new one.",
    ),
    "soc_recovery": Kind(
        "SoC recovery",
        "information",
        "storage",
        "%",
        "A battery began the step outside its band. The size is by how many points.",
    ),
    "soc_written": Kind(
        "SoC set from outside",
        "information",
        "storage",
        "%",
        "A script or another controller wrote a battery's SoC. The size is the change, in points.",
    ),
}
"""In the order shown, the gravest first."""
VIOLATIONS = tuple(name for name, kind in KINDS.items() if kind.gravity == "violation")
"""The kinds that make a step a violation."""


def kinds_among(names: set[str]) -> dict[str, Kind]:
    """Each named kind, in the order shown. One that this release does not know goes by its name, as a caution."""
    meaning = "This release has no description of this kind of event."
    unknown = {name: Kind(name, "caution", "", "", meaning) for name in sorted(names - set(KINDS))}
    return {name: kind for name, kind in KINDS.items() if name in names} | unknown


def in_first_step(events: list[Event]) -> list[StepEvent]:
    return [(0, kind, table, element, size, unit, note) for kind, table, element, size, unit, note in events]
