"""The objective through a run: its terms, compiled for each shape of horizon and filled with each step's numbers."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc._recent import recall
from pp_bess_mpc.mpc.objective.compiled_term import CompiledTerm
from pp_bess_mpc.mpc.objective.written_term import Site, WrittenTerm, is_ours
from pp_bess_mpc.mpc.penalties import PriceLevels
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.terms import EnergyCost, Term
from pp_bess_mpc.physics.linearisation import OperatingPoint

_KEPT = 128
"""The compiled forms kept of each term. Splitting blocks at known changes gives many shapes, which recur daily."""


def rough_size(power: Floats) -> float:
    """The largest of these powers in per unit, to a power of 8 and at least 1, so that it seldom changes."""
    largest = float(np.abs(power).max(initial=1.0))
    return 8.0 ** round(np.log(largest) / np.log(8)) if np.isfinite(largest) else 1.0


class Objective:
    def __init__(self, term: Term, storage: pd.Index) -> None:
        self._terms, self._storage = term._parts(), storage
        self._written: dict[Hashable, WrittenTerm] = {}
        self._compiled: dict[Hashable, CompiledTerm] = {}

    def at(self, problem: Problem, point: OperatingPoint) -> tuple[list[CompiledTerm], PriceLevels]:
        """The terms with this step's numbers, and the prices that follow from them."""
        horizon, fleet, outlook = problem.horizon, problem.batteries.fleet, problem.horizon.outlook
        site = Site(self._storage, fleet.capacity * fleet.base_mva, fleet.base_mva)
        kept = _KEPT * len(self._terms)
        terms, loss_price, energy_price = [], np.zeros(len(horizon)), np.zeros(len(horizon))
        highest_prices = [device.highest_price for device in problem.devices]
        may_be_negative = np.full(len(horizon), any(highest_prices))
        for number, term in enumerate(self._terms):
            # The built-in terms take the blocks' lengths as parameters, so only the number of blocks matters to them.
            key = number, len(horizon) if is_ours(term) else horizon.blocks, fleet.capacity.tobytes()
            one = recall(self._written, key, partial(WrittenTerm, term, site, horizon.hours), kept)
            # The built-in terms price each meter as if it imported. `ExportPremium` adds what export earns on top.
            readings = {
                name: np.ones(len(horizon))
                if one.is_ours
                else problem.meter(name).power(problem.flow, point.v, point.injections, point.u)
                for name in one.metered
            }
            size = rough_size(np.array(list(readings.values())))
            compiled = recall(self._compiled, (one, size), partial(CompiledTerm, one, size), kept)
            compiled.refresh(outlook, {name: readings[name] * site.base_mva for name in one.metered})
            terms.append(compiled)
            loss_price += term._loss_price(outlook)
            if isinstance(term, EnergyCost):
                energy_price = np.maximum(energy_price, np.abs(term._buy_and_sell(outlook)).max(axis=0))
            highest_prices.append(term._highest_price(outlook, horizon.hours))
            if one.is_ours:
                may_be_negative |= term._is_negative(outlook)
            else:
                # A user's term does not state its prices, so they are estimated, and may have either sign.
                highest_prices.append(compiled.highest_price())
                may_be_negative |= highest_prices[-1] > 0
        beyond_batteries = problem.largest_power / max(len(fleet), 1)
        highest_prices = [one for one in highest_prices if one > 0]
        return terms, PriceLevels(loss_price, energy_price, highest_prices, may_be_negative, beyond_batteries)
