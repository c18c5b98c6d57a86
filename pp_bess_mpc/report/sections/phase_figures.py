"""A three-phase run in figures: each phase's voltage and loading, the unbalance, the neutral and the batteries."""

import numpy as np
import pandas as pd

from pp_bess_mpc.report.episodes import steps_with
from pp_bess_mpc.report.headline.opening import KeyFigure
from pp_bess_mpc.report.names import ElementNames
from pp_bess_mpc.report.wording import amount, connection, counted, joined, number, shortened, step_text
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.phases import by_phase, is_three_phase, loadings_by_phase


def _passed(result: RunData, kinds: list[str], phase: str | None = None) -> str:
    """How often a limit was passed, in words. It is read from the events, since a schedule may have changed it."""
    steps = len(steps_with(result, *kinds, phase=phase))
    return f"past a limit in {counted(steps, 'step')}" if steps else ""


def _where_highest(result: RunData, table: str, values: pd.Series) -> str:
    """The element and the step of the highest value, in words. `values` is by step, and named by its element."""
    return f"{shortened(ElementNames(result)(table, values.name), 50)}, in step {step_text(values.idxmax())}"


def _voltage(result: RunData, phase: str, vm_pu: pd.DataFrame) -> KeyFigure:
    span = f"{number(vm_pu.min().min(), 4)} to {number(vm_pu.max().max(), 4)} pu"
    return KeyFigure(f"Voltage, phase {phase}", span, _passed(result, ["undervoltage", "overvoltage"], phase))


def _loading(result: RunData, phase: str, loading: pd.DataFrame) -> KeyFigure:
    table, element = loading.max().idxmax()
    percent = loading[table][element]
    context = joined(_where_highest(result, table, percent), _passed(result, ["overload"], phase))
    return KeyFigure(f"Loading, phase {phase}", f"up to {number(percent.max(), 1)} %", context)


def _unbalance(result: RunData) -> list[KeyFigure]:
    """The highest, and beside it the bus that came nearest to its limit, if that is another."""
    unbalance = result.unbalance_percent
    limits = result.buses.max_unbalance_percent.reindex(unbalance.columns)
    excess = (unbalance.max() - limits)[np.isfinite(limits)].dropna()
    highest = unbalance.max().idxmax()
    tightest = excess.idxmax() if len(excess) else highest
    figures: list[KeyFigure] = []
    for bus, label in ({tightest: "Tightest unbalance"} | {highest: "Highest unbalance"}).items():
        limit = f"its limit is {limits[bus]:g} %" if np.isfinite(limits[bus]) else "it has no limit"
        passed = _passed(result, ["unbalance"]) if bus == tightest else ""
        context = joined(_where_highest(result, "bus", unbalance[bus]), limit, passed)
        figures.insert(0, KeyFigure(label, f"{unbalance[bus].max():.2f} %", context))
    return figures


def _neutral_current(result: RunData) -> KeyFigure:
    ka = result.neutral_ka[result.neutral_ka.max().idxmax()]
    context = joined(_where_highest(result, "line", ka), "it is not limited")
    return KeyFigure("Neutral current", f"up to {amount(ka.max(), 'kA')}", context)


def phase_figures(result: RunData) -> list[KeyFigure]:
    """Empty after a balanced run."""
    if not is_three_phase(result):
        return []
    figures = []
    if result.summary["max_unbalance_percent"] is not None:
        figures += [_voltage(result, phase, vm_pu) for phase, vm_pu in by_phase(result, "vm_{}_pu").items()]
        figures += _unbalance(result)
    figures += [_loading(result, phase, loading) for phase, loading in loadings_by_phase(result).items()]
    if result.summary["max_neutral_ka"] is not None:
        figures.append(_neutral_current(result))
    if len(result.batteries):
        counts = result.batteries.phase.value_counts().sort_index()
        figures.append(KeyFigure("Batteries", ", ".join(f"{n:,} {connection(phase)}" for phase, n in counts.items())))
    return figures
