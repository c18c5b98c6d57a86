"""One configuration of the network in a plan: the blocks in which it is in force, and its operating point there."""

from collections.abc import Callable, Sequence

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Mask
from pp_bess_mpc.devices.device import Screened
from pp_bess_mpc.devices.formulation import Rank
from pp_bess_mpc.mpc.limits.network_limits import Limit
from pp_bess_mpc.mpc.limits.screening import Screening
from pp_bess_mpc.mpc.network.linearised import LinearisedNetwork
from pp_bess_mpc.mpc.problem import Problem
from pp_bess_mpc.mpc.trajectory import Trajectory
from pp_bess_mpc.physics.linearisation import Linearisation
from pp_bess_mpc.solvers.program import Program


class Configuration:
    """Its arrays cover the whole horizon. Each block in which it is not `active` repeats the nearest in which it is."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        limits: Sequence[Limit],
        guess: Trajectory,
        screening: Screening,
        linearisations: Callable[[bool], Linearisation],
        sparse: bool,
    ) -> None:
        """`linearisations` gives the condensed one for True, and the sparse one for False. `sparse` forces that."""
        self.problem, self.limits, self.guess, self.screening = problem, limits, guess, screening
        self._method, self._linearisations, self._sparse = method, linearisations, sparse
        self.active: Mask = problem.in_force
        self._nearest: Indices | slice = slice(None) if problem.active is None else _nearest(self.active)
        self.screened: list[Screened] = [*limits, *(one for device in problem.devices for one in device.screened)]
        self.surplus = guess.surplus
        """The blocks in which a lost MWh is priced like a curtailed one, since the plan would gain by losing it."""
        self._condensed: bool | None = None

    def linearise(self, soft_rank: Rank) -> None:
        """Choose the condensed or the sparse form. If that changes the form, run the load flow for the new one."""
        problem, flow = self.problem, self.problem.flow
        if self._sparse:
            condensed = False
        elif self._method != "nonconvex":
            condensed = prefers_gains(problem) if self._condensed is None else self._condensed
        else:
            # The gain matrices are exact, and so good for IPOPT, only while the net is linear and stays so.
            resting = 0 if soft_rank else _acting_last_resorts(problem)
            condensed = len(flow.acting) == resting and flow.is_linear(problem.injections.demand)
        if condensed == self._condensed:
            return
        self._condensed, self.linearisation = condensed, self._linearisations(condensed)
        values = dict(self.guess.values)
        for device in problem.devices:
            values |= device.operable(self.guess.values)
        v, u = self.guess.v, flow.controls.stack(values)
        if self._method == "paper":
            v, u = np.tile(flow.network.flat, (len(u), 1)), 0 * u
        elif self._method == "nonconvex" and condensed:
            u[:, flow.acting] = 0
        injections = problem.injections if problem.active is None else problem.injections[self._nearest]
        self.point = self.linearisation.point(injections, v[self._nearest], u[self._nearest])

    def screen(self, has_prices: bool) -> None:
        """Choose the limits to include. The paper linearises at flat voltages, so it takes the last plan's here."""
        v = self.guess.v if self._method == "paper" else self.point.v
        self.screening.begin(self.screened, self.guess.values, v, has_prices, self.problem.active)

    def network_functions(self, program: Program, exact: bool) -> LinearisedNetwork:
        if not exact:
            return LinearisedNetwork(program, self.linearisation, self.point)
        from pp_bess_mpc.mpc.network.exact import ExactNetwork  # casadi is optional.

        return ExactNetwork(program, self.linearisation, self.point)

    def voltages(self, x: Floats) -> Complexes:
        return self.linearisation.voltages(self.point, x)[self._nearest]


def _nearest(active: Mask) -> Indices:
    blocks = np.flatnonzero(active)
    return blocks[np.searchsorted((blocks[1:] + blocks[:-1]) / 2, np.arange(len(active)))]


def _acting_last_resorts(problem: Problem) -> int:
    """How many of the controls that act on a free node are last resorts."""
    groups = [name for device in problem.devices if device.is_only_last_resort for name in device.gains()]
    return sum(problem.flow.acting_count[name] for name in groups)


def prefers_gains(problem: Problem) -> bool:
    """Whether the condensed form is quicker. Its cost grows with the inputs squared, the other's with Y's entries."""
    flow = problem.flow
    usual_inputs = flow.inputs - 0.75 * _acting_last_resorts(problem)
    return usual_inputs**2 <= 150 + max(4 * flow.unknowns, flow.network.y.nnz) and flow.inputs <= 80
