"""The adapter between pandapower's controller hooks and a simulation.

In each time step pandapower calls these, in this order:

    time_step            We note which step it is.
    initialize_control   The policy decides, and its setpoints go into the net.
    is_converged,        In turn, with a load flow after each round. Usually there is one. If another controller has
    control_step         changed the net, the policy decides again.
    finalize_control     If all went well, the step goes into the accounts and the record.
    finalize_step        A step that is still open has diverged, and is recorded as such.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from pandapower.control.basic_controller import Controller

from pp_bess_mpc.control.settling import PandapowerRun, Settling
from pp_bess_mpc.control.time_series import NO_TIME_SERIES, TimeSeries, TimeStep
from pp_bess_mpc.grid.advice import withdraw_advice
from pp_bess_mpc.grid.tables import Net, Overrides
from pp_bess_mpc.grid.three_phase.battery_loads import drop_stray_rows
from pp_bess_mpc.mpc.solving.guesses import Plans
from pp_bess_mpc.simulation.record import Record
from pp_bess_mpc.simulation.simulation import Simulation
from pp_bess_mpc.simulation.steps import Applied, Span


class Hooks(Controller):
    """Decides before a step's first load flow, so that one load flow is enough, and checks the outcome after it."""

    _record: Record
    _plans: Plans
    _overrides: Overrides

    # From the longest-lived to the shortest. None is stored with a net.
    _series: TimeSeries = NO_TIME_SERIES
    _run: PandapowerRun | None = None
    """None until the first step has set one up, and whenever a new set-up is due."""
    _step: TimeStep | None = None
    """None outside a time series, where each `run_control` is a step of its own."""
    _settling: Settling | None = None
    """Set from a step's first setpoints until it is recorded."""

    def _set_up(self, net: Net, is_new_run: bool) -> Simulation:
        """Check the net, and begin a new record unless the last one carries on."""
        raise NotImplementedError

    def _note_progress(self, applied: Applied | None) -> None:
        """Called when the record changes: with what a step applied, or with None as a step begins."""
        raise NotImplementedError

    def _join(self, series: TimeSeries) -> None:
        if series.numbers is not self._series.numbers:
            self._run = self._step = None
        self._series = series

    def _resume_at(self, net: Net, simulation: Simulation, number: int) -> None:
        """Carry on a simulation whose steps before the one with this number were solved by the built-in plant."""
        self._run, self._step = PandapowerRun(net, simulation), TimeStep(None, number - 1)

    def time_step(self, net: Net, time: Any) -> None:
        start = perf_counter()
        self._join(self._series.as_the_net_shows(net))
        self._step = step = self._series.step(time, self._step)
        labels = self._record.labels
        if step.number is None and labels and self._run is not None:
            self._run = self._run if self._run.simulation.setup.timeline.follows(time, labels[-1]) else None
        step.seconds = perf_counter() - start

    def initialize_control(self, net: Net) -> None:
        with self._working(net):
            self._leave(net)
            self._take_back_if_repeated(net)
            run, step = self._run_for_this_step(net), self._step
            self._record.partial = True
            self._note_progress(None)
            span = Span([len(self._record.labels)]) if step is None else Span([step.label], step.number)
            self._settling = Settling.decide(net, run, span)

    def _take_back_if_repeated(self, net: Net) -> None:
        """If `run_control` runs more than once in a time step, as for contingencies, the last time counts."""
        if self._run is not None and self._step is not None and self._step.is_recorded:
            self._run.simulation.take_back(net)
            self._run.our_columns.remember(net)
            self._step.is_recorded = False

    def _run_for_this_step(self, net: Net) -> PandapowerRun:
        """Usually that of the last step. One is set up at the start, outside a time series, and if the net needs it."""
        last, is_timed = self._run, self._step is not None and self._record.timed
        if last is not None and is_timed and not last.simulation.setup.changes.need_new_setup(net):
            return last
        self._run = None
        self._run = PandapowerRun(net, self._set_up(net, is_new_run=last is None))
        return self._run

    def is_converged(self, net: Net) -> bool:
        with self._working(net):
            return self._settling is None or self._settling.is_settled(net)

    def control_step(self, net: Net) -> None:
        with self._working(net):
            if self._settling is not None:
                self._settling.act_again(net)

    def finalize_control(self, net: Net) -> None:
        """The SoC moves here, since an `OutputWriter` logs before `finalize_step`."""
        with self._working(net):
            self._close_step(net, converged=True)
        if self._step is None or self._step.is_logged:
            self._overrides.give_back(net)

    def finalize_step(self, net: Net, time: Any) -> None:
        """A step that is still open has diverged. Between two steps, a `run_control` still belongs to the earlier."""
        with self._working(net):
            if self._settling is not None:
                self._settling.adopt_options(net)
                self._close_step(net, converged=False)
        self._overrides.give_back(net)
        if self._step is not None:
            self._step.is_logged = True
        if not self._series.goes_on_after(self._step):
            self._step = None

    def _close_step(self, net: Net, converged: bool) -> None:
        start, run, settling = perf_counter(), self._run, self._settling
        if run is None or settling is None:
            return
        entry = settling.close(net, converged)
        seconds = settling.seconds + (self._step.seconds if self._step else 0.0) + perf_counter() - start
        run.simulation.record(net, settling.applied, entry, 1e3 * seconds)
        run.our_columns.remember(net)
        self._settling, self._record.partial = None, self._series.goes_on_after(self._step)
        if self._step is not None:
            self._step.is_recorded = True
        self._note_progress(settling.applied)

    def _leave(self, net: Net) -> None:
        """Take out of the net all that we put there for one step only."""
        if self._run is not None and self._settling is not None:
            self._run.release(net)
        self._settling = None
        withdraw_advice(net)
        drop_stray_rows(net)
        self._overrides.give_back(net)

    @contextmanager
    def _working(self, net: Net) -> Iterator[None]:
        """Count the time, and leave nothing of ours in the net if the work fails."""
        start = perf_counter()
        try:
            yield
        except BaseException:
            self._leave(net)
            self._run = self._step = None
            raise
        if self._settling is not None:
            self._settling.seconds += perf_counter() - start
