"""The network's part of the program, linearised at the operating point."""

from functools import cached_property, lru_cache

import numpy as np

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Pattern
from pp_bess_mpc.physics.linearisation import Linearisation, OperatingPoint
from pp_bess_mpc.physics.network import Controls, Probe
from pp_bess_mpc.solvers.linear import Linear, Variables
from pp_bess_mpc.solvers.program import Program


@lru_cache(maxsize=32)
def _links_to(controls: Controls, table: str | None, targets: bytes) -> tuple[Indices, Pattern]:
    """The links that reach the `targets`, which are ports or else rows of `table`, and their pattern over `u`."""
    wanted = np.frombuffer(targets, int)
    reached = controls.port
    if table is not None:
        groups = controls.links.values()
        reached = np.concatenate([np.where(group.table == table, group.element, -1) for group in groups])
    links = np.flatnonzero(np.isin(reached, wanted))
    order = np.argsort(wanted)
    rows = order[np.searchsorted(wanted, reached[links], sorter=order)]
    return links, Pattern(len(wanted), rows, controls.control[links])


class LinearisedNetwork:
    """The `NetworkFunctions` of the convex problem. It states the variables of the `Linearisation`'s vector `x`."""

    def __init__(self, program: Program, linearisation: Linearisation, point: OperatingPoint) -> None:
        self._program, self._linearisation, self.point = program, linearisation, point
        self._flow = flow = linearisation.flow
        converters = program.variables("converter voltages", linearisation.controls.start, start=0.0)
        self.controls = {
            name: program.variables(name, start.shape[1], start=start)
            for name, start in flow.controls.split(point.u).items()
        }
        unknowns = program.variables("network unknowns", linearisation.size - linearisation.controls.stop, start=0.0)
        self.u = Variables.joined(list(self.controls.values()))
        self.x = Variables.joined([converters, self.u, unknowns])

    def components(self, probe: Probe) -> tuple[Linear, Linear]:
        (pattern, slopes), at_zero = self._linearisation.slopes(probe, self.point), probe(self._v_at_zero)
        return self.x.times(pattern, slopes.real) + at_zero.real, self.x.times(pattern, slopes.imag) + at_zero.imag

    def magnitude(self, probe: Probe) -> Linear:
        """Each phasor's length along its direction at the operating point."""
        phasor = probe(self.point.v)
        return self._real_part(probe, phasor.conj() / np.abs(phasor))

    def power(self, voltage: Probe, current: Probe) -> Linear:
        """Re(v conj(i)) to first order around (v0, i0) is Re(v conj(i0)) + Re(i conj(v0)) - Re(v0 conj(i0))."""
        v0, i0 = voltage(self.point.v), current(self.point.v)
        return self._real_part(voltage, i0.conj()) + self._real_part(current, v0.conj()) - (v0 * i0.conj()).real

    def _real_part(self, probe: Probe, factor: Complexes) -> Linear:
        """Re(factor * phasor), with a factor for each block and row."""
        pattern, slopes = self._linearisation.slopes(probe, self.point)
        entries = (factor[:, pattern.rows] * slopes).real
        return self.x.times(pattern, entries) + (factor * probe(self._v_at_zero)).real

    @cached_property
    def _v_at_zero(self) -> Complexes:
        if not self._linearisation.condensed:
            return self.point.v
        return self._linearisation.voltages(self.point, np.zeros_like(self.point.x))

    def drawn(self, ports: Indices) -> Linear:
        flow, v, injections = self._flow, self.point.v, self.point.injections
        links, pattern = _links_to(flow.controls, None, ports.tobytes())
        gain = injections.gain[:, links].real
        if ports[0] >= flow.network.size:
            return self.u.times(pattern, gain) + injections.demand[:, ports].real
        if len(links):
            gain = gain * flow.voltage_factors(np.abs(v))[0][:, ports[pattern.rows]].real
        return self.u.times(pattern, gain) + flow.drawn(v, injections, injections.demand)[:, ports].real

    def added_demand(self, table: str, elements: Indices) -> Linear:
        links, pattern = _links_to(self._flow.controls, table, elements.tobytes())
        return self.u.times(pattern, self.point.injections.gain[:, links].real)

    def equations(self) -> Linear:
        """Zero where Kirchhoff's law holds. The condensed form has none: its gain matrices have solved them."""
        at_zero, entries = self._linearisation.network_equations(self.point)
        return self.x.times(self._linearisation.equations, entries) + at_zero

    def pay_for_losses(self, cost: Floats, curvature: Floats) -> None:
        """The paper's J_LCL and J_line. Both arguments are the solver's cost of a unit of loss in each block."""
        slopes, hessian = self._linearisation.losses(self.point, cost, curvature)
        self._program.add_cost(self.x, slopes)
        self._program.add_curvature(self.x, hessian, self._linearisation.hessian)
