"""Reading a three-phase run's tables and events phase by phase."""

import pandas as pd

from pp_bess_mpc.results.data import RunData

PHASES = ("a", "b", "c")
_PHASE_BY_NOTE = {f"Phase {phase}.": phase for phase in PHASES}


def is_three_phase(result: RunData) -> bool:
    return bool(result.settings.get("three_phase"))


def by_phase(result: RunData, name: str) -> dict[str, pd.DataFrame]:
    """Each phase's table, or none after a balanced run. `name` has a {} for the phase, as in "vm_{}_pu"."""
    return {phase: getattr(result, name.format(phase)) for phase in PHASES if is_three_phase(result)}


def loadings_by_phase(result: RunData) -> dict[str, pd.DataFrame]:
    """Each phase's loading in percent, by step and by (table, element). A phase with none known is left out."""
    lines, trafos = by_phase(result, "line_loading_{}_percent"), by_phase(result, "trafo_loading_{}_percent")
    joined = {phase: pd.concat({"line": lines[phase], "trafo": trafos[phase]}, axis=1) for phase in lines}
    return {phase: loading for phase, loading in joined.items() if loading.notna().any(axis=None)}


def event_phases(events: pd.DataFrame) -> pd.Series:
    """The phase that each event's note names, or ""."""
    return events.note.map(lambda note: _PHASE_BY_NOTE.get(note, ""))
