"""A cost that no sizes can beat, for a period that was sized in blocks of several steps.

Averaging over a block hides peaks, which can only lower the cost. So while no price changes inside a block, the
problem in blocks is itself such a bound.

Otherwise the period is cut into pieces, and each is solved step by step with sizes of its own. A piece pays a share of
the sizes' prices and of the demand charges, and trades its first and last energy with its neighbours. Whatever the
shares and the prices of that trade, the pieces' costs add up to a bound, as in any Lagrangian relaxation. The
multipliers of the problem in blocks give those that make it close.
"""

import gc
from collections.abc import Callable, Hashable
from itertools import pairwise
from typing import Any, cast

import numpy as np

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.devices.battery import DISCHARGE, ENERGY, ENERGY_BALANCE, P
from pp_bess_mpc.devices.sized_pv import ADDED_PV
from pp_bess_mpc.devices.sizes import OPENING, WITHIN_CAPACITY, WITHIN_CIRCLE, WITHIN_POWER, OpenEnds
from pp_bess_mpc.errors import SolverFailure
from pp_bess_mpc.mpc.objective.demand_charge import DemandCharge
from pp_bess_mpc.mpc.objective.written_term import is_ours
from pp_bess_mpc.mpc.opf import OptimalPowerFlow, Optimum
from pp_bess_mpc.planning.sizes.candidates import Candidates
from pp_bess_mpc.planning.sizes.choosing import Choice, SizePrices, posed_with, with_sizes
from pp_bess_mpc.planning.sizes.relaxed_planner import RelaxedPlanner


def cost_of(opf: OptimalPowerFlow, optimum: Optimum) -> float:
    """What a plan and its sizes cost, in money. The prices that only break ties or keep priorities are left out."""
    program, solution, (formulation, _) = opf.program, optimum.solution, opf.stated[0]
    planned, stacking = formulation.planned, solution.stacking
    # The program states losses only up to a constant, so they are counted below.
    of_losses = [one.columns for _, each in opf.stated for one in (each.x, each.u)]
    left_out = {*program.penalties, *of_losses, *(planned[name].columns for name in (P, DISCHARGE, ENERGY))}

    def values(columns: Any) -> Floats:
        view, index = stacking.of(solution.x, columns)
        return view[index]

    total = sum((slope * values(columns)).sum() for columns, slope in program.costs if columns not in left_out)
    total += sum((bend * values(one) ** 2).sum() / 2 for one, _, bend in program.curvatures if one not in left_out)
    for name, term in program.attachments.items():
        slopes, own = term.compiled.numbers(term.parameters)[2], solution.x[stacking.attached_columns[name]]
        total += term.weight * (slopes @ own + term.compiled.constant @ term.parameters)

    batteries, hours, plan = opf.configurations[0].problem.batteries, formulation.hours[:, 0], optimum.plan.values
    at_start = batteries.stored.energy + solution[planned[OPENING]][0]
    lost = hours * plan[P].sum(axis=1) - np.diff(plan[ENERGY].sum(axis=1), prepend=at_start.sum())
    for now, one in zip(opf.configurations, optimum.plans, strict=True):
        lost += now.active * hours * (one.v.conj() * (now.problem.flow.network.loss @ one.v.T).T).real.sum(axis=1)
    return batteries.fleet.base_mva * float(total / formulation.per_price + opf.levels.loss @ lost)


def bound_by_pieces(
    candidates: Candidates, choice: Choice, steps: list[Any], first_steps: Indices, progress: Callable[[int], None]
) -> float:
    """Each of the `first_steps` begins a piece, and a block of the `choice`. NaN if the pieces give no bound."""
    whole = choice.opf.configurations[0].problem
    # A user's own term need not be a sum over pieces. A period that begins with no supply has no blocks there.
    if not all(map(is_ours, candidates.options["objective"]._parts())) or sum(whole.horizon.blocks) < len(steps):
        return np.nan
    first_blocks = np.searchsorted(np.cumsum(whole.horizon.blocks), first_steps, side="right")

    def by_piece(name: Hashable, every: int = 1) -> Floats:
        return np.add.reduceat(_multipliers(choice, name)[:, ::every], first_blocks)

    lengths = np.diff(first_steps, append=len(steps))
    per_mwh = _shares(by_piece(WITHIN_CAPACITY), choice.prices.per_mwh, lengths)
    per_mva = _shares(by_piece(WITHIN_CIRCLE, 3) + by_piece(WITHIN_POWER), choice.prices.per_mva, lengths)
    per_mw = _shares(by_piece(ADDED_PV)[:, : len(candidates.pv)], choice.prices.per_mw, lengths)
    stored_value = -_multipliers(choice, ENERGY_BALANCE)[first_blocks]
    is_candidate = choice.prices.per_mwh > 0
    # Only the candidates end as they began. The others start as they are, and what they end with is worth nothing.
    stored_value[0] *= is_candidate
    peak_shares = {charge.name: _peak_shares(choice, charge, first_steps) for charge in whole.all_of(DemandCharge)}

    plans = {one.layout: plan for one, plan in zip(whole.configurations, choice.optimum.plans, strict=True)}
    total = 0.0
    for piece, (first, end) in enumerate(pairwise([*first_steps, len(steps)])):
        progress(first)
        posed, indices = posed_with(candidates, choice.largest, steps[first:end], stored_value=0.0)
        if len(posed.problem.horizon) < end - first:
            return np.nan
        fleet, held = posed.problem.batteries.fleet, posed.problem.batteries.stored.energy
        is_free = is_candidate | (piece > 0)
        opening, closing = stored_value[piece], stored_value[(piece + 1) % len(first_steps)]
        ends = OpenEnds(opening, closing, is_free * (fleet.min_energy - held), is_free * (fleet.capacity - held))
        prices = SizePrices(per_mwh[piece], per_mva[piece], per_mw[piece])
        problem = with_sizes(candidates, posed, indices, prices, ends)
        for one in problem.configurations:
            one.batteries.highest_price = whole.batteries.highest_price
            for charge, over_all in zip(one.all_of(DemandCharge), whole.all_of(DemandCharge), strict=True):
                charge.period, charge.share = over_all.period[first:end], peak_shares[charge.name][first:end]
        planner = cast(RelaxedPlanner, posed.planner)
        gc.collect()  # The last piece's planner and program refer to each other, and are large.
        try:
            optimum = planner.solve_piece(problem, plans, first)
        except SolverFailure:
            return np.nan
        traded = opening @ held - closing @ optimum.plan.values[ENERGY][-1]
        total += cost_of(planner.opf, optimum) + fleet.base_mva * traded
    return total


def _multipliers(choice: Choice, name: Hashable) -> Floats:
    """In money for each MW or MWh, indexed [block, row]."""
    stated = [formulation for formulation, _ in choice.opf.stated]
    total = sum(choice.optimum.solution.multipliers(one.program.row_name(name)) for one in stated)
    return np.asarray(total) / stated[0].per_price


def _shares(worth: Floats, price: Floats, lengths: Indices) -> Floats:
    """By [piece, size]: each piece pays what the size is worth to it, and a share of the rest by its length."""
    return worth + np.outer(lengths / lengths.sum(), price - worth.sum(axis=0))


def _peak_shares(choice: Choice, charge: DemandCharge, first_steps: Indices) -> Floats:
    """By step: the share of the demand charge that the step's piece pays. Pieces that set the peak pay more."""
    blocks, steps = np.array(charge.blocks), np.arange(len(charge.period))
    binding = sum(_multipliers(choice, (charge.name, row))[:, 0] for row in ("within a block", "over blocks"))
    weight = np.repeat(np.maximum(binding, 0) / blocks, blocks) + 1e-9
    period = np.unique(charge.period, return_inverse=True)[1]
    part = period + np.searchsorted(first_steps, steps, side="right")
    return charge.share * np.bincount(part, weight)[part] / np.bincount(period, weight)[period]
