"""One time step in pandapower's control loop: from the first setpoints until the load flow shows what was planned.

Other controllers may move taps or powers in between. The policy then decides again.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_bess_mpc._arrays import Floats
from pp_bess_mpc.control.interference import OurColumns, Regulators
from pp_bess_mpc.errors import BessError, InputError
from pp_bess_mpc.grid.advice import withdraw_advice
from pp_bess_mpc.grid.internals import LoadFlowMark
from pp_bess_mpc.grid.model.demand import Columns
from pp_bess_mpc.grid.tables import Net, floats
from pp_bess_mpc.simulation.accounts.accounts import Entry
from pp_bess_mpc.simulation.accounts.violations import VOLTAGE_PU
from pp_bess_mpc.simulation.plants.mismatch import Mismatch
from pp_bess_mpc.simulation.plants.pandapower_plant import pandapower_plant
from pp_bess_mpc.simulation.simulation import Simulation
from pp_bess_mpc.simulation.steps import Applied, Outcome, Span

_REPLANS = 12
_CLOSER = 0.9
"""A new plan has helped if it leaves no more than this share of the gap to the load flow."""
_WITHOUT_BATTERIES = (
    "In some steps the load flow converged only without the batteries. Those count as diverged, and pandapower's own "
    "logs are wrong in them."
)
_NO_SOLUTION = (
    "pandapower called a load flow converged whose voltages are NaN, or whose powers do not balance. Such steps count "
    "as diverged, and pandapower's own logs are wrong in them. Look for NaN or an impossible load in the net."
)


class PandapowerRun:
    """A simulation with pandapower as its plant, and what it takes to notice other controllers."""

    def __init__(self, net: Net, simulation: Simulation) -> None:
        roles = simulation.setup.roles
        self.simulation, self.plant = simulation, pandapower_plant(roles)
        self.our_columns, self.regulators = OurColumns(simulation.setup.ours), Regulators(net, roles.base_mva)

    def release(self, net: Net) -> None:
        """Take out of the net what was there only for the load flow."""
        self.plant.release(net)
        self.our_columns.remember(net)


@dataclass(eq=False)
class _Attempt:
    """One set of setpoints in the net."""

    applied: Applied
    written_at: LoadFlowMark
    needs_a_round: bool
    """Whether we must still ask pandapower for a round, to get a load flow. After `act_again` one comes anyway."""
    last_read: tuple[LoadFlowMark, Outcome, Mismatch] | None = None


class Settling:
    """One step in pandapower's loop, which is `while not is_settled: act_again, load flow`, and at last `close`."""

    @classmethod
    def decide(cls, net: Net, run: PandapowerRun, span: Span) -> "Settling":
        """Let the policy decide the step, and put its first setpoints into the net."""
        run.simulation.begin_step(net, span)
        if span.number is not None:  # Between the steps of a loop of their own, users may write what they like.
            run.our_columns.require_unchanged(net)
        return cls(net, run, run.simulation.decide_and_apply(net, span))

    def __init__(self, net: Net, run: PandapowerRun, applied: Applied) -> None:
        self._run, self._simulation, self._plant, self._states = run, run.simulation, run.plant, run.simulation.states
        run.regulators.remember(net, _absorbed(net, applied))
        self._attempt = self._hand_over(net, applied, needs_a_round=True)
        self.seconds = 0.0
        """What the controller has spent on it."""
        self._gaps = [np.nan, np.nan]
        """How far each load flow was from the plan, as `Mismatch.size`."""
        self._replans = self._fresh_readings = 0
        """How often the step was decided again, and the net was read afresh."""
        self._handed_over_again = False

    @property
    def applied(self) -> Applied:
        return self._attempt.applied

    def _hand_over(self, net: Net, applied: Applied, needs_a_round: bool) -> _Attempt:
        """Get the plant ready for the setpoints."""
        setpoints = applied.setpoints
        expected = applied.state.topology.bus_voltages(setpoints.v[0]) if setpoints.solved else None
        self._plant.prepare(net, applied.state, expected, applied.battery_mva[0])
        self._run.our_columns.remember(net)
        return _Attempt(applied, self._plant.mark(net), needs_a_round)

    def is_settled(self, net: Net) -> bool:
        """pandapower asks this before each load flow, so the setpoints are first made ready for that."""
        if self._plant.has_lost_setpoints and not self._hand_over_again(net):
            return True  # The step is given up.
        self._run.our_columns.require_unchanged(net)
        if self._simulation.setup.has_regulated_sgens:
            # A DER controller has just acted, if at all, and the load flow that follows must see the curtailment.
            self._states.overrides.cut_again(net, "sgen", "p_mw")

        attempt = self._attempt
        if attempt.needs_a_round and not attempt.written_at.has_new_results(net):
            return False
        attempt.needs_a_round = False
        withdraw_advice(net)
        return self._accepts_load_flow(net)

    def _hand_over_again(self, net: Net) -> bool:
        """Only `runpp_3ph` loses the setpoints, when it fails. Returns whether they got their one retry."""
        if self._handed_over_again or not net["converged"]:
            return False
        self._attempt, self._handed_over_again = self._hand_over(net, self.applied, needs_a_round=True), True
        return True

    def _accepts_load_flow(self, net: Net) -> bool:
        """Whether the last load flow shows what was planned, or nothing more can be done."""
        if self.adopt_options(net):
            return False
        if not net["converged"]:
            return True  # pandapower then gives the step up.

        outcome, mismatch = self._read(net)
        if self._replans >= _REPLANS or not outcome.is_solution:
            return True
        if self._simulation.soc.was_written(net):
            return False
        self._gaps.append(mismatch.size)
        is_stuck = self._replans > 1 and self._fresh_readings > 0 and abs(self._gaps[-1] - self._gaps[-2]) < 1e-3
        return mismatch.size <= 1 or is_stuck

    def act_again(self, net: Net) -> None:
        """Decide anew if another controller, or a change that went unnoticed, has moved the net.

        pandapower runs a load flow after each call. So the first, with setpoints that have had none, does nothing.
        """
        if self._attempt.needs_a_round:
            self._attempt.needs_a_round = False
            return
        self._replans += 1
        before = self.applied
        self._plant.release(net)
        self._states.overrides.give_back(net)
        self._states.pin_generators(net)
        if self._states.state(net) is before.state and self._is_unexplained(net):
            self._states.forget()
            self._fresh_readings += 1
        self._attempt = self._hand_over(
            net, self._simulation.decide_and_apply(net, before.span, before), needs_a_round=False
        )

    def _is_unexplained(self, net: Net) -> bool:
        """Whether the load flow differs from the plan for another reason than changed loads or generation.

        An sgen with its own controller changes in every round. So it is also true if the last plan came no closer.
        """
        before = self.applied
        present, planned = before.state.demand.read(Columns(net, {}, 1)).injections, vars(before.demand.injections)
        same_powers = all(np.array_equal(now[0], planned[name][0]) for name, now in vars(present).items())
        return same_powers or (self._gaps[-1] > _CLOSER * self._gaps[-2] and not self._fresh_readings)

    def adopt_options(self, net: Net) -> bool:
        """Whether the last load flow had other options than were assumed."""
        has_zip = bool(self.applied.state.topology.case.zip_shares.any())
        used = self._attempt.written_at.used_options(net, self._states.options, has_zip)
        self._plant.options_are_known = True
        if used == self._states.options:
            return False
        if faults := self._plant.option_faults(used):
            raise InputError(faults)
        self._states.options = used
        self._states.forget()
        return True

    def _read(self, net: Net) -> tuple[Outcome, Mismatch]:
        """The results of a load flow that ran after the setpoints were written, and how far they are from the plan."""
        attempt, plant = self._attempt, self._plant
        if not attempt.written_at.has_new_results(net):
            raise BessError(
                f"No load flow has written net.{plant.bus_results} since the batteries were set, so the step's "
                f"outcome is unknown. Give run_timeseries a run= that calls {plant.load_flow} on this net."
            )
        if attempt.last_read is None or attempt.last_read[0].has_new_results(net):
            outcome = plant.outcome(net, attempt.applied.state)
            attempt.last_read = plant.mark(net), outcome, Mismatch.of(attempt.applied, outcome)
        return attempt.last_read[1:]

    def close(self, net: Net, converged: bool) -> Entry:
        """The step's entry for the record. `converged` is what pandapower says."""
        accounts, applied = self._simulation.accounts, self.applied
        if not converged or self._plant.has_lost_setpoints:
            self._plant.release(net)
            return accounts.unknown(applied, [_WITHOUT_BATTERIES] * converged)
        self._run.our_columns.require_unchanged(net)
        outcome, mismatch = self._read(net)
        self._plant.release(net)
        if not outcome.is_solution:
            return accounts.unknown(applied, [_NO_SOLUTION])
        entry = accounts.enter(applied, outcome)
        opposed = []
        if self._replans:
            (low, high), vm_pu = applied.state.limits.band, entry.tables["vm_pu"]
            at_limit = bool((np.minimum(vm_pu - low, high - vm_pu) < VOLTAGE_PU).any())
            opposed = self._run.regulators.opposed(net, _absorbed(net, applied), at_limit)
        return replace(entry, events=entry.events + mismatch.events(), notes=entry.notes + opposed)


def _absorbed(net: Net, applied: Applied) -> Floats:
    """The MW and the Mvar that the setpoints take out of the net."""
    rows, figures = applied.state.topology.roles.batteries, applied.figures
    scaling = floats(net["storage"], "scaling")[rows]
    p, q = (floats(net["storage"], name)[rows] @ scaling for name in ("p_mw", "q_mvar"))
    return np.array([p + figures["curtailed_mw"].sum() - figures["shed_mw"].sum(), q])
