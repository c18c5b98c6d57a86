"""Choosing the sizes and scheduling them, again if the schedule finds them too small."""

import copy
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d
from tqdm import tqdm

from pp_bess_mpc._arrays import Mask
from pp_bess_mpc.control.running import progress_bar
from pp_bess_mpc.mpc.terms import Peak, Sum, Term
from pp_bess_mpc.planning.notes import without_warnings
from pp_bess_mpc.planning.problem_size import steps_a_day
from pp_bess_mpc.planning.regulators import has_regulators, idle_run
from pp_bess_mpc.planning.scheduling import best_replay
from pp_bess_mpc.planning.sizes import sized_runs
from pp_bess_mpc.planning.sizes.blocks import Survey, entries_per_block, largest_mva, price_series
from pp_bess_mpc.planning.sizes.candidates import Candidates, Design
from pp_bess_mpc.planning.sizes.choosing import Choice, choose, posed_with
from pp_bess_mpc.planning.sizes.lower_bound import bound_by_pieces, cost_of
from pp_bess_mpc.result import Result
from pp_bess_mpc.results.yearly import yearly, years_of

_LARGEST_PROBLEM, _PROBLEM_IN_BLOCKS = 8e6, 2.5e6
"""In entries of its matrices. A problem takes about 300 bytes for each."""
_FEWEST_BLOCKS_A_DAY, _ATTEMPTS = 4, 3
_SURVEYED_AT_ONCE = 6
"""So many pieces of the period are surveyed together, since a load flow needs far less memory than a plan."""
_SPLIT_AROUND = 4
"""Where a step passes a limit, so many steps on either side each get a block of their own."""
_NOTICEABLE_CUT = 5e-3
"""As a share of the batteries' rating."""


def best_sizes(candidates: Candidates, steps: list[Any], verbose: bool) -> tuple[Design, Result, list[str]]:
    """The sizes, their schedule, and notes.

    The net's tap and shunt controllers are first expected to act as they do with nothing new. If a limit is then
    passed, the sizes are chosen again with the positions that those controllers really took.
    """
    if not has_regulators(candidates.net, candidates.options):
        return _search(candidates, steps, verbose)
    net, _, options = candidates.built(candidates.as_large_as(1.0))
    net, options = (net, options) if candidates.needs_a_battery else (candidates.net, candidates.options)
    expected, found = idle_run(net, steps, candidates.step_minutes, options)[1], []
    for _ in range(_ATTEMPTS):
        expecting = replace(candidates, options=candidates.options | {"regulation": expected})
        found.append(_search(expecting, steps, verbose))
        if not _in_trouble(found[-1][1]).any():
            break
        net, indices, options = expecting.built(found[-1][0])
        with without_warnings():
            done = best_replay(net, steps, candidates.step_minutes, options, False, net.storage.soc_percent[indices])[1]
        if done is None or done.is_like(expected):
            break
        expected = done
    return min(found, key=lambda one: _in_trouble(one[1]).sum())


def _search(candidates: Candidates, steps: list[Any], verbose: bool) -> tuple[Design, Result, list[str]]:
    """On every single step if that fits into one problem, and else in blocks."""
    trial = candidates.as_large_as(1.0)
    net, _, options = candidates.built(trial)
    entries = entries_per_block(net, options)
    if len(steps) * entries > _LARGEST_PROBLEM:
        return _search_in_blocks(candidates, steps, int(_PROBLEM_IN_BLOCKS / entries), verbose)
    _say(f"Choosing the sizes on all {len(steps)} steps.", verbose)
    peak_mva = largest_mva(posed_with(candidates, trial, steps)[0].problem) or float(net.sn_mva)
    choice = choose(candidates, steps, peak_mva, blocks=None)
    result = sized_runs.scheduled(candidates, choice.design, steps, verbose)
    if not choice.is_relaxed:
        return choice.design, result, choice.notes
    bound = cost_of(choice.opf, choice.optimum) if choice.has_a_bound else np.nan
    return choice.design, result, [*choice.notes, _gap(candidates, choice, result, bound)]


def _search_in_blocks(
    candidates: Candidates, steps: list[Any], count: int, verbose: bool
) -> tuple[Design, Result, list[str]]:
    """On about `count` blocks of steps. Where the schedule then finds the sizes too small, the blocks are split."""
    per_day, objective = steps_a_day(candidates.step_minutes), candidates.options["objective"]
    first_steps = np.arange(0, len(steps), max(count // per_day, 1) * per_day)
    in_periods = replace(candidates, options=candidates.options | {"objective": _with_periods(objective, len(steps))})
    trial, pieces = candidates.as_large_as(1.0), pairwise([*first_steps[::_SURVEYED_AT_ONCE], len(steps)])
    survey = Survey.of((posed_with(in_periods, trial, steps[a:b])[0].problem for a, b in pieces), len(steps))
    prices, count = price_series(objective, steps), max(count, _FEWEST_BLOCKS_A_DAY * len(steps) // per_day)

    begins = np.isin(np.arange(len(steps)), first_steps)
    for _ in range(_ATTEMPTS):
        blocks = survey.blocks(prices, count, begins)
        _say(f"Choosing the sizes on all {len(steps)} steps, in {len(blocks)} blocks.", verbose)
        choice = choose(in_periods, steps, survey.largest_mva or float(candidates.net.sn_mva), blocks)
        result = sized_runs.scheduled(candidates, choice.design, steps, verbose)
        is_merged = np.repeat(blocks, blocks) > 1
        too_hard = maximum_filter1d(_in_trouble(result), 2 * _SPLIT_AROUND + 1)
        if not choice.holds_limits or not (too_hard & is_merged).any():
            break
        begins |= too_hard

    notes = [
        *choice.notes,
        f"The period is too large for one problem, so its {len(steps)} steps were merged into {len(blocks)} blocks of "
        "like steps to choose the sizes. The figures are from a schedule of every step.",
    ]
    if not choice.has_a_bound:
        bound = np.nan
    elif np.array_equal(prices, prices[np.repeat(np.cumsum(blocks) - blocks, blocks)]):
        bound = cost_of(choice.opf, choice.optimum)
    else:
        _say("Working out how much better other sizes could be.", verbose)
        with progress_bar(len(steps), verbose) as progress:
            bound = bound_by_pieces(in_periods, choice, steps, first_steps, progress)
    return choice.design, result, [*notes, _gap(candidates, choice, result, bound)]


def _say(text: str, verbose: bool) -> None:
    if verbose:
        tqdm.write(text)


def _with_periods(objective: Term, steps: int) -> Term:
    """A copy in which each `Peak` with no period has the whole run as its period, so that pieces can share it."""
    parts = [copy.copy(part) for part in objective._parts()]
    for peak in (part for part in parts if isinstance(part, Peak) and part.period is None):
        peak.period = steps
    return Sum(parts)


def _in_trouble(result: Result) -> Mask:
    """The steps that passed a limit or needed a last resort."""
    steps, settings = result.steps, result.settings
    cut_mw = steps.curtailed_mw * (settings["curtail_price"] is None) + steps.shed_mw * (settings["shed_price"] is None)
    return (steps.violation | (cut_mw > _NOTICEABLE_CUT * result.batteries.sn_mva.sum())).to_numpy()


def _gap(candidates: Candidates, choice: Choice, result: Result, bound: float) -> str:
    """A note on how far the cost of the schedule and its sizes is above the lower `bound`. The result keeps the gap."""
    if result.summary["cost"] is None or np.isnan(bound):
        return "How much better other sizes could be is not known. Saving the result tries smaller and larger ones."
    price = sum(part.sum() for part in candidates.annual_prices(choice.design))
    cost = yearly(result, result.summary["cost"], result.bill)
    gap = max(cost + price - bound / years_of(len(result.steps), candidates.step_minutes), 0.0)
    result.settings["gap_percent"] = percent = float(100 * gap / (abs(cost) + price or 1.0))
    return (
        f"The best possible sizes would save at most {gap:,.0f} a year more than these. That gap is {percent:.2g} % of "
        "the yearly cost, the sizes' price included."
    )
