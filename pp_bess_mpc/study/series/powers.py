"""Where the net's tables keep the powers that profiles drive."""

from pp_bess_mpc.grid.model.demand import PHASE_P, PHASE_Q
from pp_bess_mpc.grid.tables import ASYMMETRIC
from pp_bess_mpc.physics.phases import PHASES

LOADS = ("load", ASYMMETRIC["load"])
GENERATORS = ("sgen", ASYMMETRIC["sgen"], "gen")


def power_columns(table: str, phase: str | None = None) -> dict[str, str]:
    """The table's columns of P, each with its column of Q. With `phase`, only that phase's."""
    if table not in ASYMMETRIC.values():
        return {"p_mw": "q_mvar"}
    return {p: q for name, p, q in zip(PHASES, PHASE_P, PHASE_Q, strict=True) if phase in (None, name)}
