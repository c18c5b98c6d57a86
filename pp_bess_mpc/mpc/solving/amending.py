"""What to change in an optimal power flow that has no solution, or one that cannot be used."""

from dataclasses import replace

from pp_bess_mpc.devices.cuts import SHED
from pp_bess_mpc.devices.formulation import USED, Rank
from pp_bess_mpc.errors import Infeasible, SolverFailure
from pp_bess_mpc.mpc.opf import OptimalPowerFlow, Optimum
from pp_bess_mpc.mpc.solving.rounding_taps import round_taps


def soften(opf: OptimalPowerFlow, error: Infeasible) -> None:
    """Answer a problem that has no solution. Raises `SolverFailure` if all limits are soft already.

    Choices from an earlier operating point are made again. If there are none, the next rank of limits becomes soft.
    """
    if not opf.choices.are_stale:
        if opf.soft_rank == max(Rank):
            raise SolverFailure(f"{error}, even with soft limits") from error
        opf.soft_rank = _next_soft_rank(opf)
    opf.choices.reopen()


def amend(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    """Change the first thing that keeps this optimum from being used, and say whether there was any."""
    remedies = (
        _add_missed_limits,
        _renew_stale_choices,
        _allow_last_resorts,
        _price_surplus,
        _settle_choices,
        round_taps,
        _yield_to_load,
        _lift_contracts,
    )
    return any(remedy(opf, optimum) for remedy in remedies)


def _add_missed_limits(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    planned = zip(opf.configurations, optimum.plans, strict=True)
    missed = [now.screening.add_missed(now.screened, plan.values, plan.v) for now, plan in planned]
    if not any(missed):
        return False
    opf.choices.reopen(only_narrowed=True)
    return True


def _renew_stale_choices(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    """An island searches again before it leaves load unserved or passes a limit.

    Sets that just sufficed at an earlier operating point may fall short at this one, where the losses differ.
    """
    problem, plan = opf.configurations[0].problem, optimum.plan
    if not opf.choices.are_stale or not problem.has_island:
        return False
    if plan.soft_rank <= Rank.LAST_RESORTS and not problem.leaves_unserved(plan.values).any():
        return False
    opf.choices.reopen()
    return True


def _allow_last_resorts(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    """Allow last resorts if the plan holds its limits only by burning energy, as by charging and discharging at once.

    After a search this is needless. Its choices forbid burning, so it finds no solution if a last resort is needed.
    """
    if optimum.plan.soft_rank <= opf.soft_rank or not _has_last_resort(opf) or opf.choices.were_searched:
        return False
    opf.soft_rank = optimum.plan.soft_rank
    opf.configurations[0].surplus = opf.configurations[0].surplus | optimum.plan.surplus
    opf.choices.reopen()
    return True


def _price_surplus(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    """Make losses dear where batteries burn a surplus. Only the blocks that will be carried out call for this."""
    now, carried_out = opf.configurations[0], slice(None if opf.choices.throughout else 1)
    unpriced = optimum.plan.surplus & ~now.surplus
    if not any((both.any(axis=1) & unpriced)[carried_out].any() for both, _ in optimum.fractional.values()):
        return False
    now.surplus = now.surplus | optimum.plan.surplus
    return True


def _settle_choices(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    passes_no_limit = optimum.plan.soft_rank <= Rank.LAST_RESORTS
    return opf.choices.settle(optimum.fractional, optimum.negative_price & passes_no_limit)


def _yield_to_load(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    """An island's reserve is there to keep its load supplied, so no load is shed to keep the reserve."""
    limits = [limit for now in opf.configurations for limit in now.limits if limit.yields_to_load]
    if all(limit.has_yielded for limit in limits) or not (optimum.plan.values[SHED] > USED).any():
        return False
    for now in opf.configurations:
        now.limits = [replace(limit, has_yielded=True) if limit.yields_to_load else limit for limit in now.limits]
    opf.soft_rank = max(opf.soft_rank, Rank.CONTRACTS)
    opf.choices.reopen()
    return True


def _lift_contracts(opf: OptimalPowerFlow, optimum: Optimum) -> bool:
    """No contract is worth a blackout."""
    if not len(optimum.de_energised) or not opf.has_contracts or opf.contracts_lifted:
        return False
    opf.contracts_lifted, opf.soft_rank = True, max(opf.soft_rank, Rank.CONTRACTS)
    opf.choices.reopen()
    return True


def _has_last_resort(opf: OptimalPowerFlow) -> bool:
    return any(device.has_last_resort for now in opf.configurations for device in now.problem.devices)


def _next_soft_rank(opf: OptimalPowerFlow) -> Rank:
    """The lowest rank above the present one that has anything to give."""
    ranks = [
        limit.rank for now in opf.configurations for limit in now.limits if now.screening.included[limit.name].any()
    ]
    if _has_last_resort(opf):
        ranks.append(Rank.LAST_RESORTS)
    if opf.has_contracts:
        ranks.append(Rank.CONTRACTS)
    return min((rank for rank in ranks if rank > opf.soft_rank), default=max(Rank))
