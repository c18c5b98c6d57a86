"""The exact network equations, solved by Newton's method for all blocks of a horizon at once.

The equations are Kirchhoff's current law. In that form they are linear for constant-impedance loads, so one
iteration solves the paper's microgrid, and the sensitivities that come with it are the paper's gain matrices.

    mismatch(v, u) = Y v + conj(drawn(v, u) / v) = 0     at each free node, as its real and imaginary part
    |v| = gen_vm                                         at each generator, whose Q is one more unknown

With J the Jacobian by the unknowns and B that by the inputs, Newton's step is -J^-1 mismatch, and the gains are
-J^-1 B. J and B stand side by side in one matrix, whose entries are Y's, which are fixed, and the demand's.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_bess_mpc._arrays import Complexes, Floats, Indices
from pp_bess_mpc.physics.network import Controls, Injections, Network, operator

_DENSE_UNKNOWNS = 70
"""With up to so many unknowns in a block, the Jacobian is solved as a dense matrix."""
_SPARSE_UNKNOWNS = 4000
"""So many unknowns are factorised together. More would not fit the processor's cache, and fewer cost more calls."""
_MAX_ITERATIONS = 15


def pairs(index: Indices) -> Indices:
    """The positions of the real and imaginary parts that start at `index`, interleaved."""
    return np.column_stack([index, index + 1]).ravel()


def as_real(values: Complexes) -> Floats:
    """Complex rows as interleaved real and imaginary parts."""
    return np.ascontiguousarray(values, complex).view(float)


def real_entries(rows: Indices, columns: Indices, values: Complexes) -> tuple[Indices, Indices, Floats]:
    """Complex matrix entries as 2 by 2 real blocks that start at the given rows and columns."""
    return (
        np.tile(pairs(rows), 2),
        np.r_[columns.repeat(2), columns.repeat(2) + 1],
        as_real(np.r_[values, 1j * values]),
    )


class LoadFlow:
    """The Jacobian's columns are the *unknowns* (free voltages, generators' Q), then the *inputs*.

    The inputs are the converters' voltages and the controls that act on a free node.
    """

    def __init__(self, network: Network, controls: Controls) -> None:
        self.network, self.controls = network, controls
        nodes, converters = network.size, len(network.sources)
        self.free = free = np.setdiff1d(np.arange(nodes), np.r_[network.slack, network.sources])
        self.unknowns = 2 * len(free) + len(network.gens)
        self.column = column = np.full(nodes + converters, -1)
        column[free] = 2 * np.arange(len(free))
        # Links that join the same control to the same free node share one entry of the Jacobian.
        links, acts = len(controls.port), np.flatnonzero(column[controls.port] >= 0)
        joined, entry = np.unique(np.array([controls.port, controls.control])[:, acts], axis=1, return_inverse=True)
        self._link_nodes, link_controls = joined
        self._join = operator(sp.coo_array((np.ones(len(acts)), (entry.ravel(), acts)), shape=(joined.shape[1], links)))
        self.acting = np.unique(link_controls)
        self.acting_count = {
            name: int(((at.start <= self.acting) & (self.acting < at.stop)).sum()) for name, at in controls.at.items()
        }
        self.inputs = 2 * converters + len(self.acting)
        column[network.sources] = self.unknowns + 2 * np.arange(converters)

        # The Jacobian's pattern: first Y's entries, and then those that `_linearise` gives, in its order.
        y = sp.coo_array(network.y[free])
        movable = column[y.col] >= 0
        fixed_rows, fixed_columns, self._fixed = real_entries(
            2 * y.row[movable], column[y.col[movable]], y.data[movable]
        )
        gen_rows = 2 * len(free) + np.arange(len(network.gens))
        acting = self.unknowns + 2 * converters + np.searchsorted(self.acting, link_controls)
        rows = pairs(column[np.r_[free, free, self._link_nodes, network.gens]])
        columns = np.r_[column[free], column[free] + 1, acting, gen_rows].repeat(2)
        self.rows = np.r_[fixed_rows, rows, gen_rows.repeat(2)]
        self.columns = np.r_[fixed_columns, columns, pairs(column[network.gens])]

        self._to_ports = operator(
            sp.coo_array((np.ones(links), (controls.port, np.arange(links))), shape=(nodes + converters, links))
        )
        self._zip = network.zip_shares if network.zip_shares.any() else None
        self._not_impedance = free[network.zip_shares[1, free] != 1 + 1j]
        self._is_dense = self.unknowns <= _DENSE_UNKNOWNS or 4 * len(self._fixed) > self.unknowns**2
        if self._is_dense:
            flat = self.rows * (self.unknowns + self.inputs + 1) + self.columns
            self._template = np.zeros(self.unknowns * (self.unknowns + self.inputs + 1))
            self._template[flat[: len(self._fixed)]] = self._fixed
            self._varying = flat[len(self._fixed) :]

    def demand(self, injections: Injections, u: Floats) -> Complexes:
        """The demand at each port, at nominal voltage, with the controls applied."""
        return injections.demand + (self._to_ports @ (injections.gain * u[:, self.controls.control]).T).T

    def is_linear(self, demand: Complexes) -> bool:
        return not (len(self.network.gens) or demand[:, self._not_impedance].any())

    def voltage_factors(self, magnitude: Floats) -> tuple[Complexes, Complexes]:
        """How demand scales with the voltage, and the slope of that: the real part for P, the imaginary for Q."""
        current, impedance = self.network.zip_shares
        return 1 + 1j + (current + impedance * (magnitude + 1)) * (magnitude - 1), current + 2 * impedance * magnitude

    def drawn(self, v: Complexes, injections: Injections, demand: Complexes) -> Complexes:
        """The complex power that leaves each node through its elements."""
        magnitude, demand = np.abs(v), demand[:, : self.network.size]
        if self._zip is not None:
            demand = _each_part(demand, self.voltage_factors(magnitude)[0])
        return demand + injections.shunt * magnitude**2 - injections.generation

    def _mismatch(self, v: Complexes, injections: Injections, demand: Complexes) -> tuple[Floats, Complexes]:
        gens, current, drawn = self.network.gens, self.network.current(v), self.drawn(v, injections, demand)
        if len(gens):
            drawn[:, gens] = drawn[:, gens].real - 1j * (v[:, gens] * current[:, gens].conj()).imag
        mismatch = as_real((current + (drawn / v).conj())[:, self.free])
        if len(gens):
            mismatch = np.hstack([mismatch, np.abs(v[:, gens]) - injections.gen_vm])
        return mismatch, drawn

    def worst_mismatch(self, v: Complexes, injections: Injections, demand: Complexes) -> float:
        return float(np.abs(self._mismatch(v, injections, demand)[0]).max(initial=0.0))

    def _linearise(self, v: Complexes, injections: Injections, demand: Complexes) -> tuple[Floats, Floats]:
        """The mismatch, and those entries of the Jacobian that depend on the operating point."""
        mismatch, drawn = self._mismatch(v, injections, demand)
        magnitude, inverse, gens = np.abs(v), 1 / v.conj(), self.network.gens
        slope, gain = 2 * injections.shunt * magnitude, (self._join @ injections.gain.T).T
        if self._zip is not None:
            factor, factor_slope = self.voltage_factors(magnitude)
            slope = slope + _each_part(demand[:, : self.network.size], factor_slope)
            gain = _each_part(gain, factor[:, self._link_nodes])
        # The current drawn changes by `direct * dv + mirrored * conj(dv)`.
        direct = slope.conj() / (2 * magnitude)
        mirrored = (direct * v - drawn.conj() * inverse) * inverse
        parts = [
            (direct + mirrored)[:, self.free],
            1j * (direct - mirrored)[:, self.free],
            gain.conj() * inverse[:, self._link_nodes],
        ]
        if len(gens):
            parts += [1j * inverse[:, gens], v[:, gens] / magnitude[:, gens]]
        return mismatch, as_real(np.concatenate(parts, axis=1))

    def jacobian(self, v: Complexes, injections: Injections, demand: Complexes) -> tuple[Floats, Floats]:
        """The mismatch, and the Jacobian's entries at `rows` and `columns`. Entries at one place add up."""
        mismatch, varying = self._linearise(v, injections, demand)
        return mismatch, np.hstack([np.broadcast_to(self._fixed, (len(v), len(self._fixed))), varying])

    def _solve_linear(self, v: Complexes, injections: Injections, demand: Complexes, inputs: int) -> Floats:
        """The inverse Jacobian times its first `inputs` input columns and, last, times the mismatch."""
        blocks, size = len(v), self.unknowns
        if self._is_dense:
            mismatch, varying = self._linearise(v, injections, demand)
            matrix: Floats = np.empty((blocks, len(self._template)))
            matrix[:] = self._template
            matrix[:, self._varying] += varying
            matrix = matrix.reshape(blocks, size, size + self.inputs + 1)
            matrix[:, :, size + inputs] = mismatch
            return np.linalg.solve(matrix[:, :, :size], matrix[:, :, size : size + inputs + 1])
        together = max(_SPARSE_UNKNOWNS // size, 1)
        parts = (slice(start, start + together) for start in range(0, blocks, together))
        return np.concatenate([self._solve_sparse(v[part], injections[part], demand[part], inputs) for part in parts])

    def _solve_sparse(self, v: Complexes, injections: Injections, demand: Complexes, inputs: int) -> Floats:
        """The blocks lie along the diagonal of one matrix."""
        blocks, size = len(v), self.unknowns
        mismatch, entries = self.jacobian(v, injections, demand)
        square, offset = self.columns < size, size * np.arange(blocks)[:, None]
        place = (self.rows[square] + offset).ravel(), (self.columns[square] + offset).ravel()
        matrix = sp.csc_array((entries[:, square].ravel(), place), shape=(blocks * size, blocks * size))
        right = np.zeros((blocks, size, inputs + 1))
        wanted = ~square & (self.columns < size + inputs)
        right[:, self.rows[wanted], self.columns[wanted] - size] = entries[:, wanted]
        right[:, :, -1] = mismatch
        return splu(matrix).solve(right.reshape(blocks * size, -1)).reshape(right.shape)

    def newton_step(
        self, v: Complexes, injections: Injections, demand: Complexes, inputs: int
    ) -> tuple[Complexes, Complexes]:
        """The change in the voltages, and their gains [block, node, input] with respect to the first `inputs`."""
        try:
            solved = self._solve_linear(v, injections, demand, inputs)
        except (np.linalg.LinAlgError, RuntimeError):
            solved = np.full((len(v), self.unknowns, inputs + 1), np.nan)
        change = np.zeros((len(v), self.network.size, inputs + 1), complex)
        free, sources = 2 * len(self.free), self.network.sources
        np.negative(solved, out=solved)
        change.real[:, self.free], change.imag[:, self.free] = solved[:, 0:free:2], solved[:, 1:free:2]
        if inputs and len(sources):
            own = 2 * np.arange(len(sources))
            change[:, sources, own], change[:, sources, own + 1] = 1, 1j
        return change[:, :, -1], change[:, :, :-1]

    def solve(
        self, v: Complexes, injections: Injections, demand: Complexes, tolerance: float, inputs: int = 0
    ) -> tuple[Complexes, Complexes, bool]:
        """Voltages, gains and whether all blocks converged. The converters keep the voltages that they have in `v`.

        Only the blocks that are `left` unconverged take a further step.
        A block without a solution gets the linear estimate from flat voltages, so a plan can still steer away from it.
        """
        v = v.copy()
        v[:, self.network.slack] = injections.slack_v
        with np.errstate(all="ignore"):
            change, gains = self.newton_step(v, injections, demand, inputs)
            start, v, size = v, v + change, np.abs(change).max(axis=1, initial=0.0)
            left = np.flatnonzero(~(size < (np.inf if self.is_linear(demand) else tolerance)))
            size = size[left]
            for _ in range(_MAX_ITERATIONS - 1):
                if not len(left):
                    break
                # A block whose last step diverged begins again.
                last = np.where((size < 2)[:, None], v[left], start[left])
                change, gains[left] = self.newton_step(last, injections[left], demand[left], inputs)
                v[left], size = last + change, np.abs(change).max(axis=1)
                left, size = left[~(size < tolerance)], size[~(size < tolerance)]
            if len(left):
                start[:, self.free] = self.network.flat[self.free]
                change, gains[left] = self.newton_step(start[left], injections[left], demand[left], inputs)
                v[left] = start[left] + change
        return v, gains, not len(left)


def _each_part(values: Complexes, factors: Complexes) -> Complexes:
    """Real part times real part, and imaginary part times imaginary part."""
    return (as_real(values) * as_real(factors)).view(complex)
