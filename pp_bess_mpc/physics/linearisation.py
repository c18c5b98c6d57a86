"""The network around an operating point, as linear functions of one block's vector `x`.

`x` holds the changes in the converters' d and q voltages, then the controls `u`. In the *condensed* form every other
voltage follows from those through the gain matrices. In the *sparse* form `x` also holds the changes in the load
flow's unknowns, and the linearised network equations tie them to the rest. Both describe the same problem: the first
is quicker for a few batteries, the second for many.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array, Complexes, Floats, Pattern
from pp_bess_mpc.physics.load_flow import LoadFlow, as_real, pairs, real_entries
from pp_bess_mpc.physics.network import Injections, Probe, operator

_NEAR_ENOUGH = 0.005
"""A Newton step below this leaves an error of about 1e-5 pu, which the next step's plan removes."""


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A load flow over the horizon, at the controls `u`. Each array has a row for each block."""

    injections: Injections
    u: Floats
    demand: Complexes
    v: Complexes
    x: Floats
    gains: Complexes
    """[block, node, input] in the condensed form, per unit of `x`."""


class Linearisation:
    """The layout of `x`, and the voltages and losses as functions of it."""

    def __init__(self, flow: LoadFlow, condensed: bool) -> None:
        self.flow, self.condensed = flow, condensed
        network = flow.network
        sources = 2 * len(network.sources)
        self.controls = slice(sources, sources + flow.controls.size)
        self.size = self.controls.stop + (0 if condensed else flow.unknowns)
        self.inputs = np.r_[np.arange(sources), sources + flow.acting]
        stiffness = np.abs(network.y.diagonal())
        # A unit of x moves a voltage by about as much as a unit of power does, which keeps the problem well scaled.
        self.volts = min(0.1, 10 / np.median(stiffness)) if stiffness.any() else 0.1
        self.input_scale = np.r_[np.full(sources, self.volts), np.ones(len(flow.acting))]
        self._loss = operator(network.loss)
        self._patterns: WeakKeyDictionary[Probe, tuple[Pattern, Complexes]] = WeakKeyDictionary()
        if condensed:
            self._curvature = operator(network.curvature)
            self._upper = np.triu_indices(len(self.inputs))
            self.hessian = Pattern(self.size, self.inputs[self._upper[0]], self.inputs[self._upper[1]])
            self.equations = Pattern(0, np.zeros(0, int), np.zeros(0, int))
            return
        place = np.r_[self.controls.stop + np.arange(flow.unknowns), self.inputs, -1]
        self.column = place[flow.column[: network.size]]
        self.moving = np.flatnonzero(self.column >= 0)
        self.moving_columns = pairs(self.column[self.moving])
        curvature = sp.coo_array(network.curvature[self.moving][:, self.moving])
        start = self.column[self.moving]
        rows, columns, values = real_entries(start[curvature.row], start[curvature.col], curvature.data)
        upper = (rows <= columns) & (values != 0)
        self.hessian = Pattern(self.size, rows[upper], columns[upper])
        self._hessian = 2 * self.volts**2 * values[upper]
        self.equations = Pattern(flow.unknowns, flow.rows, place[flow.columns])
        self.row_scale = np.r_[
            (10 / np.maximum(stiffness[flow.free] * self.volts, 10)).repeat(2),
            np.full(len(network.gens), 1 / self.volts),
        ]
        column_scale = np.r_[np.full(2 * len(flow.free), self.volts), np.ones(len(network.gens)), self.input_scale]
        self._entry_scale = self.row_scale[flow.rows] * column_scale[flow.columns]
        self._control_entries = np.flatnonzero(flow.columns >= flow.unknowns + sources)
        count = len(self._control_entries)
        self._control_rows = sp.csr_array(
            (np.ones(count), (flow.rows[self._control_entries], np.arange(count))), shape=(flow.unknowns, count)
        )

    def point(self, injections: Injections, v: Complexes, u: Floats) -> OperatingPoint:
        """The load flow at the controls `u` and the converter voltages in `v`."""
        demand = self.flow.demand(injections, u)
        v, gains, _ = self.flow.solve(v, injections, demand, _NEAR_ENOUGH, self.flow.inputs if self.condensed else 0)
        x = np.zeros((len(v), self.size))
        x[:, self.controls] = u
        return OperatingPoint(injections, u, demand, v, x, gains * self.input_scale if self.condensed else gains)

    def voltages(self, point: OperatingPoint, x: Floats) -> Complexes:
        if self.condensed:
            return point.v + (point.gains @ (x - point.x)[:, self.inputs, None])[:, :, 0]
        v = point.v.copy()
        v[:, self.moving] += self.volts * np.ascontiguousarray(x[:, self.moving_columns]).view(complex)
        return v

    def slopes(self, probe: Probe, point: OperatingPoint) -> tuple[Pattern, Complexes]:
        """How a probe's phasors change with `x`: a pattern, and its entries indexed [block, entry] or [entry]."""
        if probe not in self._patterns:
            self._patterns[probe] = self._pattern(probe)
        pattern, entries = self._patterns[probe]
        if self.condensed:
            entries = _times(probe.operator, point.gains).reshape(len(point.v), -1)
        return pattern, entries

    def _pattern(self, probe: Probe) -> tuple[Pattern, Complexes]:
        if self.condensed:
            rows = np.arange(len(probe)).repeat(len(self.inputs))
            return Pattern(len(probe), rows, np.tile(self.inputs, len(probe))), np.zeros(0, complex)
        matrix = sp.coo_array(probe.matrix)
        moves = self.column[matrix.col] >= 0
        pattern = Pattern(len(probe), matrix.row[moves].astype(int).repeat(2), pairs(self.column[matrix.col[moves]]))
        by_d_and_q = self.volts * matrix.data[moves, None] * np.array([1, 1j])
        return pattern, by_d_and_q.ravel()

    def network_equations(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """The value at `x = 0` and the entries of the sparse form's equations."""
        mismatch, entries = self.flow.jacobian(point.v, point.injections, point.demand)
        entries *= self._entry_scale
        controls = self._control_entries
        planned = self._control_rows @ (entries[:, controls] * point.x[:, self.equations.columns[controls]]).T
        return mismatch * self.row_scale - planned.T, entries

    def losses(self, point: OperatingPoint, price: Floats, stiffness: Floats) -> tuple[Floats, Floats]:
        """The linear coefficients and the Hessian's entries of the priced network losses.

        The slope at the operating point is exact. The curvature is weighted with `stiffness` instead of `price`,
        which changes how fast successive plans converge but not what they converge to.
        """
        pull = 2 * price[:, None] * (self._loss @ point.v.T).T
        linear = np.zeros_like(point.x)
        if not self.condensed:
            linear[:, self.moving_columns] = self.volts * as_real(pull[:, self.moving])
            return linear, stiffness[:, None] * self._hessian
        # Re(G* M G) is the sum over the d and the q parts, which takes half the work in real numbers.
        adjoint, curved = _d_above_q(point.gains).transpose(0, 2, 1), _d_above_q(_times(self._curvature, point.gains))
        hessian = (adjoint @ curved) * (2 * stiffness)[:, None, None]
        slopes = adjoint @ _d_above_q(pull[:, :, None]) - hessian @ point.x[:, self.inputs, None]
        linear[:, self.inputs] = slopes[:, :, 0]
        return linear, hessian[:, self._upper[0], self._upper[1]]


def _d_above_q(values: Complexes) -> Floats:
    """From [block, node, column] to twice the nodes."""
    return np.concatenate([values.real, values.imag], axis=1)


def _times(matrix: Array | sp.sparray, gains: Complexes) -> Complexes:
    """A matrix over the nodes times each step's gains."""
    if isinstance(matrix, np.ndarray):
        return matrix @ gains
    steps, nodes, inputs = gains.shape
    product = matrix @ gains.transpose(1, 0, 2).reshape(nodes, steps * inputs)
    return product.reshape(matrix.shape[0], steps, inputs).transpose(1, 0, 2)
