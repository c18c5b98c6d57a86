"""What the command line prints."""

import copy
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from tqdm import tqdm

from pp_bess_mpc.errors import BessWarning
from pp_bess_mpc.grid.model.converters import find_converters
from pp_bess_mpc.report.headline.opening import has_net
from pp_bess_mpc.report.headline.saving import cost_unit, is_money
from pp_bess_mpc.report.headline.verdict import verdict
from pp_bess_mpc.report.wording import length_of
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.comparing import FOLLOWING
from pp_bess_mpc.study.assembly import Study
from pp_bess_mpc.study.planning import WHOLE_PERIOD
from pp_bess_mpc.study.sweeps.no_battery import PREFIX, name_of_baseline
from pp_bess_mpc.study.sweeps.ranking import COLUMNS, SCALED
from pp_bess_mpc.study.sweeps.table import DONE, FAILED, varied

_SWEEP_FIGURES = [
    "verdict",
    "new_max_e_mwh",
    "new_sn_mva",
    "annual_price",
    "yearly_saving",
    "saving",
    "cost",
    "mean_loss_kw",
    "violation_steps",
]
_ONLY_IF_ANY = ("max_unbalance_percent", "curtailed_mwh", "shed_mwh", "fallback_steps", "diverged_steps")
_TERMINAL_COLOURS = {"green": 32, "amber": 33, "red": 31}
_MOST_ROWS, _MOST_REASONS = 40, 5


@contextmanager
def plain_notes() -> Iterator[None]:
    """Each `BessWarning` once, as a plain line. Other packages' warnings are not for the command's user."""
    seen: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, BessWarning) and str(message) not in seen:
            seen.add(str(message))
            tqdm.write(f"Note: {message}", sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", BessWarning)
        warnings.showwarning = show
        yield


def describe(study: Study) -> str:
    net, steps, controller = study.net, study.steps, study.controller
    storage = net.storage.loc[controller._controlled(net)]
    size = f"{storage.max_e_mwh.sum():g} MWh and {storage.sn_mva.sum():g} MVA"
    buses = len(net.bus) - 2 * len(find_converters(net)[0])
    return _aligned(
        {
            "Net": f"{net.name or 'unnamed'}, {buses} {'bus' if buses == 1 else 'buses'}"
            + (", in three phases" if controller.three_phase else ""),
            "Batteries": f"{len(storage)}, with {size}" if len(storage) else "none",
            "Steps": f"{len(steps)} of {controller.step_minutes:g} min, from {steps[0]} to {steps[-1]}",
            "Controller": f"{WHOLE_PERIOD.get(study.kind, type(controller).__name__)}, {controller.objective!r}",
        }
    )


def first_step(result: Result) -> str:
    figures = result.summary
    parts = [f"{1e3 * result.steps.load_mw.iloc[0]:.4g} kW of load"]
    if figures["min_vm_pu"] is not None and has_net(result):
        parts.append(f"{figures['min_vm_pu']:.4f} to {figures['max_vm_pu']:.4f} pu")
    if figures["max_loading_percent"] is not None:
        parts.append(f"loading up to {figures['max_loading_percent']:.1f} %")
    if figures["max_unbalance_percent"] is not None:
        parts.append(f"unbalance up to {figures['max_unbalance_percent']:.2f} %")
    return _aligned({"First step": f"{', '.join(parts)}. {verdict(result)}"})


def summary(result: Result) -> str:
    """The report's opening, and then the run's own counts. The notes were shown as they arose."""
    figures, idle = result.summary, result._baseline and result._baseline.summary
    unit = f" {(result.currency or '') if is_money(result) else cost_unit(result)}".rstrip()
    events = {"violation": "with a violation", "fallback": "with the fallback", "diverged": "diverged"}

    def shown(value: float | None, form: str) -> str:
        return "n/a" if value is None else format(value, form)

    counts = ", ".join(f"{figures[f'{name}_steps']} {words}" for name, words in events.items())
    lines = {
        "Steps run": f"{figures['steps']}: {counts}",
        "Mean loss": f"{shown(figures['mean_loss_kw'], '.3f')} kW",
        "Cost": shown(figures["cost"], ".6g") + unit + f" in {length_of(result)}" * is_money(result),
    }
    if idle:
        label = "Baseline" if result._baseline and result._baseline.title == FOLLOWING else "Idle"
        lines[label] = f"cost {shown(idle['cost'], '.6g')}{unit}, {idle['violation_steps']} steps with a violation"
    for row in result.sizing.itertuples():
        lines[f"Bus {row.bus}"] = f"a new battery of {row.max_e_mwh:.4g} MWh and {row.sn_mva:.4g} MVA"
    lines["Verdict"] = _coloured(verdict(result).colour)
    without_notes = copy.copy(result)
    without_notes.notes = []
    return f"\n{without_notes}\n\n{_aligned(lines)}"


def _coloured(colour: str) -> str:
    if not sys.stdout.isatty() or os.environ.get("NO_COLOR") or os.environ.get("TERM", "dumb") == "dumb":
        return colour
    return f"\x1b[1;{_TERMINAL_COLOURS[colour]}m{colour}\x1b[0m"


def _alternatives(table: pd.DataFrame) -> list[str]:
    """The cases in the order of their rank."""
    figures = [name for name in ("violation_steps", "curtailed_mwh", "shed_mwh") if table[name].any()]
    money = dict.fromkeys(COLUMNS, "{:,.0f}".format)
    shown = table.sort_values("rank").head(_MOST_ROWS)[["rank", *varied(table), "verdict", *COLUMNS, *figures]]
    lines = [shown.to_string(index=False, na_rep="", formatters=money, float_format="{:.5g}".format)]
    if table["rank"][table.status == DONE].isna().any():
        lines.append("A case whose objective has no prices is not ranked.")
    if table.holds_limits.eq(False).any():
        lines.append("Cases that pass limits or leave load unserved rank last, since that has no price.")
    return lines + list(dict.fromkeys(re.findall(f"{SCALED}.*?typical.", " ".join(table.notes))))


def sweep_summary(table: pd.DataFrame) -> str:
    lines = _alternatives(table) if "rank" in table else _cases(table)
    reasons = table.reason[table.status == FAILED].value_counts(sort=False)
    lines += [f"{count} failed: {text}" for text, count in reasons.iloc[:_MOST_REASONS].items()]
    return "\n".join([*lines, f"{(table.status == DONE).sum()} of {len(table)} cases are done."])


def _cases(table: pd.DataFrame) -> list[str]:
    present = [name for name in _ONLY_IF_ANY if name in table and table[name].any()]
    columns = [*varied(table), "status", *(name for name in _SWEEP_FIGURES + present if name in table)]
    shown = table[columns]
    without = table.filter(like=PREFIX).dropna(how="all").drop_duplicates()
    if len(without) == 1:
        row = without.rename(columns=lambda name: name.removeprefix(PREFIX)).assign(
            **{columns[0]: name_of_baseline(table)}
        )
        shown = pd.concat([row.filter(columns).astype(object), shown.astype(object)])[columns]
    lines = [shown.to_string(index=False, na_rep="", float_format="{:.5g}".format, max_rows=_MOST_ROWS)]
    if units := sorted(set(table.cost_unit) - {"", "money"}):
        lines.append(f"Where the objective has no prices, cost and saving are no money: they count {units[0]}.")
    return [*lines, "cost and saving are those of the study's period."]


def _aligned(lines: dict[str, str]) -> str:
    return "\n".join(f"{name + ':':<12}{text}" for name, text in lines.items())
