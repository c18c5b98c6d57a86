"""A tap changer whose ratio differs from block to block, though the admittance matrix stays the same.

The tap is an ideal transformer of ratio `a` between a winding and its bus. It takes two more nodes:

    at the winding's node   v_winding = v_bus / a
    at the current's node   v_current = (v_bus + i_winding / s) / a

The bus then supplies `s * (v_current - v_winding)`, which is `i_winding / a`. `s` is a scale, and has no effect.
Both equations are those of a node with the reactive shunt `s * (a - 1)`. So to a load flow, and to a plan, a tap is a
demand of constant impedance at these nodes. That is exact, and every current and loss stays a function of the voltages.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Complexes, Floats, Indices


@dataclass(frozen=True, eq=False)
class TapNodes:
    """Each array has an entry for each tap."""

    branch: Indices
    end: Indices
    """The end of that branch at which the tap is: 0 or 1."""
    first: int
    """The number of the network's other nodes. The windings' nodes follow, and then the currents'."""
    scale: Floats

    @classmethod
    def of(cls, branch: Indices, end: Indices, ends: Indices, currents: list[sp.csr_array]) -> "TapNodes":
        """`ends` are the nodes by [end, branch]. `currents` give those into all branches, at each of the two ends."""
        own = [currents[at][row, ends[at, row]] for row, at in zip(branch, end, strict=True)]
        return cls(branch, end, currents[0].shape[1], np.abs(np.array(own, complex)))

    @property
    def nodes(self) -> Indices:
        """Indexed [kind, tap]: the winding's, then the current's."""
        return self.first + np.arange(2 * len(self.branch)).reshape(2, -1)

    def demand(self, change: Floats) -> Complexes:
        """The demand at `nodes.ravel()` and nominal voltage, for ratios of 1 + `change`, indexed [..., tap]."""
        return 1j * np.concatenate([self.scale * change] * 2, axis=-1)

    def inserted(
        self, y: sp.csr_array, ends: Indices, currents: list[sp.csr_array]
    ) -> tuple[sp.csr_array, Indices, list[sp.csr_array], list[sp.csr_array]]:
        """The admittance matrix with these nodes, and the branches' ends as they then are.

        Also what gives the current into each end: once at the branch itself, and once from its bus.
        """
        if not len(self.branch):
            return y, ends, currents, currents
        size, ends = self.first + self.nodes.size, ends.copy()
        y = _widened(y, size, size)
        at_branch, from_bus = ([_widened(one, one.shape[0], size) for one in currents] for _ in range(2))
        unit = sp.eye_array(size, format="csr", dtype=complex)
        for row, end, s, winding, current in zip(self.branch, self.end, self.scale, *self.nodes, strict=True):
            bus, other = ends[end, row], ends[1 - end, row]
            old_own, old_other = (at_branch[at][[row], :].tocsr() for at in (end, 1 - end))
            own, into_other = (old + old[0, bus] * (unit[[winding]] - unit[[bus]]) for old in (old_own, old_other))
            through = s * (unit[[current]] - unit[[winding]])
            y[[bus], :] += through - old_own
            y[[other], :] += into_other - old_other
            y[[winding], :] = -1j * s * (unit[[winding]] - unit[[bus]])
            y[[current], :] = -1j * s * (unit[[current]] - unit[[bus]]) + 1j * own
            at_branch[end][[row], :], from_bus[end][[row], :], ends[end, row] = own, through, winding
            at_branch[1 - end][[row], :] = from_bus[1 - end][[row], :] = into_other
        return sp.csr_array(y), ends, list(map(sp.csr_array, at_branch)), list(map(sp.csr_array, from_bus))


def _widened(matrix: sp.csr_array, rows: int, columns: int) -> sp.lil_array:
    wider = sp.lil_array(matrix, dtype=complex)
    wider.resize(rows, columns)
    return wider
