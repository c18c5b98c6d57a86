"""The exact, non-convex network equations of one step, as casadi expressions."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.outputs import Outputs
from pp_bess_mpc.physics.linearisation import Point


def constant(matrix: sp.sparray) -> ca.DM:
    compressed = sp.csc_matrix(matrix, dtype=float)
    compressed.sum_duplicates()
    compressed.eliminate_zeros()
    return ca.DM(compressed)


def pick(values: ca.SX, index: Array | slice) -> ca.SX:
    """Rows of a column vector. Unlike casadi's own indexing, the result is a column even if it is empty."""
    return constant(sp.eye_array(values.shape[0], format="csr")[index]) @ values


def _times(matrix: sp.sparray, d: ca.SX, q: ca.SX) -> tuple[ca.SX, ca.SX]:
    real, imaginary = constant(matrix.real), constant(matrix.imag)
    return real @ d - imaginary @ q, imaginary @ d + real @ q


def exact_data(outputs: Outputs, point: Point) -> Array:
    """The numbers that `Exact.data` stands for, indexed [entry, step]."""
    space, case, nodes = outputs.space, point.case, point.v.shape[1]
    if space.condensed:
        at_zero = space.voltages(point, np.zeros_like(point.x))
        parts = [at_zero, point.gains.transpose(0, 2, 1).reshape(len(case), -1)]
    else:
        parts = [point.v, case.demand[:, :nodes], case.shunt, case.gain, case.generation, case.gen_vm]
    return np.hstack([half for part in parts for half in (part.real, part.imag)]).T


class Exact:
    """What `Outputs` and `Space` linearise, as exact functions of the step's `x` and of the symbols in `data`."""

    def __init__(self, outputs: Outputs, x: ca.SX) -> None:
        self._symbols: list[ca.SX] = []
        space, shape = outputs.space, outputs.shape
        network = space.flow.network
        d, q = self._complex(network.size)
        if space.condensed:
            inputs = pick(x, space.inputs)
            gains = self._complex(network.size * len(space.inputs))
            own = sp.coo_array(
                (np.ones(shape.converters), (network.sources, 2 * np.arange(shape.converters))),
                shape=(network.size, len(space.inputs)),
            ).toarray()
            free = np.isin(np.arange(network.size), space.flow.free).astype(float)
            d, q = (
                part + free * (ca.reshape(gain, network.size, -1) @ inputs) + space.volts * constant(direct) @ inputs
                for part, gain, direct in zip((d, q), gains, (own, np.roll(own, 1, axis=1)), strict=True)
            )
            self.equations = ca.SX(0, 1)
        else:
            place = sp.eye_array(network.size, format="csc")[:, space.moving]
            d, q = (
                part + space.volts * constant(place) @ pick(x, space.column[space.moving] + offset)
                for offset, part in enumerate((d, q))
            )
            self.equations = self._power_balance(outputs, x, d, q)
        pull_d, pull_q = _times(network.loss, d, q)
        self.loss = ca.dot(d, pull_d) + ca.dot(q, pull_q)
        self.outputs = self._outputs(outputs, d, q)
        self.data = ca.vertcat(*self._symbols)

    def _complex(self, size: int) -> tuple[ca.SX, ca.SX]:
        self._symbols += [ca.SX.sym("data", size), ca.SX.sym("data", size)]
        return self._symbols[-2], self._symbols[-1]

    @staticmethod
    def _outputs(outputs: Outputs, d: ca.SX, q: ca.SX) -> ca.SX:
        network, at = outputs.space.flow.network, outputs.at
        real, imaginary = _times(outputs.matrix, d, q)
        squared = real**2 + imaginary**2

        def power(nodes: Array, rows: slice) -> ca.SX:
            return pick(d, nodes) * pick(real, rows) + pick(q, nodes) * pick(imaginary, rows)

        return ca.vertcat(
            power(network.sources, at["inductor"]) + _scaled(network.filter_z.real, pick(squared, at["inductor"])),
            power(outputs.slack, at["slack"]),
            pick(imaginary, at["angle"]),
            _scaled(outputs.sign, ca.sqrt(pick(squared, at["tangent"]))),
            pick(real, at["d"]),
            pick(imaginary, at["q"]),
        )

    def _power_balance(self, outputs: Outputs, x: ca.SX, d: ca.SX, q: ca.SX) -> ca.SX:
        space = outputs.space
        network, controls, free = space.flow.network, space.flow.controls, space.flow.free
        demand, shunt, gain = (
            self._complex(network.size),
            self._complex(network.size),
            self._complex(len(controls.port)),
        )
        generation, gen_vm = self._complex(network.size)[0], self._complex(len(network.gens))[0]
        to_nodes = constant(
            sp.eye_array(network.size + len(network.sources), format="csc")[: network.size, controls.port]
        )
        u = pick(x, space.controls.start + controls.control)
        current_d, current_q = _times(network.y, d, q)
        squared = d**2 + q**2
        sent = (d * current_d + q * current_q - generation, q * current_d - d * current_q)
        balance = []
        for part, (current, impedance) in enumerate((network.zip_shares.real, network.zip_shares.imag)):
            factor = 1 - current - impedance + _scaled(current, ca.sqrt(squared)) + _scaled(impedance, squared)
            balance.append(sent[part] + (demand[part] + to_nodes @ (gain[part] * u)) * factor + shunt[part] * squared)
        # A generator's Q is whatever balances its node, so its own variable is merely pinned.
        for number, node in enumerate(network.gens):
            balance[1][int(node)] = x[space.controls.stop + 2 * len(free) + number]
        interleaved = ca.vec(ca.horzcat(*(pick(part, free) for part in balance)).T)
        return _scaled(space.row_scale, ca.vertcat(interleaved, ca.sqrt(pick(squared, network.gens)) - gen_vm))


def _scaled(factors: Array, values: ca.SX) -> ca.SX:
    return constant(sp.diags_array(factors)) @ values if len(factors) else values
