"""The network's part of the program as it really is: non-convex, for IPOPT."""

from collections.abc import Sequence
from functools import lru_cache

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Floats, Indices
from pp_bess_mpc.mpc.network.linearised import LinearisedNetwork
from pp_bess_mpc.physics.linearisation import Linearisation, OperatingPoint
from pp_bess_mpc.physics.network import Probe
from pp_bess_mpc.solvers.linear import Linear, Variables
from pp_bess_mpc.solvers.nlp import constant
from pp_bess_mpc.solvers.program import Functions, Program

_Request = tuple[str, tuple[Probe, ...]]
"""A method of `Exact`, with its arguments."""


class ExactNetwork(LinearisedNetwork):
    """Each quantity is a variable that stands for a function of `x`. `pay_for_losses` comes last, and defines them."""

    def __init__(self, program: Program, linearisation: Linearisation, point: OperatingPoint) -> None:
        super().__init__(program, linearisation, point)
        self._requests: list[_Request] = []
        self._outputs: list[Variables] = []

    def _output(self, method: str, count: int, *probes: Probe) -> Variables:
        self._requests.append((method, probes))
        self._outputs.append(self._program.variables(("exact", len(self._outputs)), count))
        return self._outputs[-1]

    def components(self, probe: Probe) -> tuple[Linear, Linear]:
        return self._output("d_part", len(probe), probe), self._output("q_part", len(probe), probe)

    def magnitude(self, probe: Probe) -> Linear:
        return self._output("magnitude", len(probe), probe)

    def power(self, voltage: Probe, current: Probe) -> Linear:
        return self._output("power", len(voltage), voltage, current)

    def equations(self) -> Linear:
        return self._output("power_balance", self._flow.unknowns)

    def pay_for_losses(self, cost: Floats, curvature: Floats) -> None:
        self._program.add_cost(self._output("loss", 1), cost[:, None])
        function = _function(self._linearisation, tuple(self._requests))
        self._program.define(Functions(self.x, Variables.joined(self._outputs), function, self._data()))

    def _data(self) -> Floats:
        """The numbers that `Exact.data` stands for, indexed [block, entry]."""
        point, given, nodes = self.point, self.point.injections, self._flow.network.size
        if self._linearisation.condensed:
            parts = [self._v_at_zero, point.gains.transpose(0, 2, 1).reshape(len(given), -1)]
            return np.hstack([half for part in parts for half in (part.real, part.imag)])
        parts = [point.v, given.demand[:, :nodes], given.shunt, given.gain]
        return np.hstack([*(half for part in parts for half in (part.real, part.imag)), given.generation, given.gen_vm])


@lru_cache(maxsize=4)
def _function(linearisation: Linearisation, requests: Sequence[_Request]) -> ca.Function:
    exact = Exact(linearisation)
    outputs = ca.vertcat(*(getattr(exact, method)(*probes) for method, probes in requests))
    return ca.Function("network", [exact.x, ca.vertcat(*exact.data)], [outputs])


def _pick(values: ca.SX, index: Indices) -> ca.SX:
    """Rows of a column vector. Unlike casadi's own indexing, the result is a column even if it is empty."""
    return constant(sp.eye_array(values.shape[0], format="csr")[index]) @ values


def _scaled(factors: Floats, values: ca.SX) -> ca.SX:
    return constant(sp.diags_array(factors)) @ values if len(factors) else values


class Exact:
    """One block's network quantities as casadi expressions of its vector `x` and of the symbols in `data`."""

    def __init__(self, linearisation: Linearisation) -> None:
        self._linearisation, self._network = linearisation, linearisation.flow.network
        self.x = ca.SX.sym("x", linearisation.size)
        self.data: list[ca.SX] = []
        at_zero = self._complex(self._network.size)
        changes = self._changes_by_gains() if linearisation.condensed else self._changes_as_unknowns()
        self._d, self._q = (value + change for value, change in zip(at_zero, changes, strict=True))

    def _real(self, size: int) -> ca.SX:
        self.data.append(ca.SX.sym("data", size))
        return self.data[-1]

    def _complex(self, size: int) -> tuple[ca.SX, ca.SX]:
        return self._real(size), self._real(size)

    def _changes_by_gains(self) -> list[ca.SX]:
        """The condensed form, which is exact for a linear net."""
        linearisation, network = self._linearisation, self._network
        inputs, nodes = _pick(self.x, linearisation.inputs), sp.eye_array(network.size, format="csc")
        is_free = np.isin(np.arange(network.size), linearisation.flow.free).astype(float)
        changes = []
        for axis, gains in enumerate(self._complex(network.size * len(linearisation.inputs))):
            own = linearisation.volts * _pick(inputs, 2 * np.arange(len(network.sources)) + axis)
            at_free_nodes = is_free * (ca.reshape(gains, network.size, -1) @ inputs)
            changes.append(at_free_nodes + constant(nodes[:, network.sources]) @ own)
        return changes

    def _changes_as_unknowns(self) -> list[ca.SX]:
        linearisation, moving = self._linearisation, self._linearisation.moving
        to_nodes = linearisation.volts * constant(sp.eye_array(self._network.size, format="csc")[:, moving])
        return [to_nodes @ _pick(self.x, linearisation.column[moving] + axis) for axis in (0, 1)]

    def _times(self, matrix: sp.sparray) -> tuple[ca.SX, ca.SX]:
        """The d and q parts of a complex matrix times the voltages."""
        real, imaginary = constant(matrix.real), constant(matrix.imag)
        return real @ self._d - imaginary @ self._q, imaginary @ self._d + real @ self._q

    def d_part(self, probe: Probe) -> ca.SX:
        return self._times(probe.matrix)[0]

    def q_part(self, probe: Probe) -> ca.SX:
        return self._times(probe.matrix)[1]

    def magnitude(self, probe: Probe) -> ca.SX:
        d, q = self._times(probe.matrix)
        return ca.sqrt(d**2 + q**2)

    def power(self, voltage: Probe, current: Probe) -> ca.SX:
        (v_d, v_q), (i_d, i_q) = self._times(voltage.matrix), self._times(current.matrix)
        return v_d * i_d + v_q * i_q

    def loss(self) -> ca.SX:
        pull_d, pull_q = self._times(self._network.loss)
        return ca.dot(self._d, pull_d) + ca.dot(self._q, pull_q)

    def power_balance(self) -> ca.SX:
        """P and Q at each free node in turn, then each generator's voltage."""
        linearisation, network, d, q = self._linearisation, self._network, self._d, self._q
        controls, free, nodes = linearisation.flow.controls, linearisation.flow.free, network.size
        demand, shunt, gain = self._complex(nodes), self._complex(nodes), self._complex(len(controls.port))
        generation, gen_vm = self._real(nodes), self._real(len(network.gens))
        to_nodes = constant(sp.eye_array(nodes + len(network.sources), format="csc")[:nodes, controls.port])
        u = _pick(self.x, linearisation.controls.start + controls.control)
        (current_d, current_q), squared = self._times(network.y), d**2 + q**2
        sent = (d * current_d + q * current_q - generation, q * current_d - d * current_q)
        balance = []
        for part, (current, impedance) in enumerate((network.zip_shares.real, network.zip_shares.imag)):
            by_voltage = 1 - current - impedance + _scaled(current, ca.sqrt(squared)) + _scaled(impedance, squared)
            drawn = (demand[part] + to_nodes @ (gain[part] * u)) * by_voltage + shunt[part] * squared
            balance.append(sent[part] + drawn)
        # A generator's Q is whatever balances its node, so its own variable is merely pinned.
        for number, node in enumerate(network.gens):
            balance[1][int(node)] = self.x[linearisation.controls.stop + 2 * len(free) + number]
        interleaved = ca.vec(ca.horzcat(*(_pick(part, free) for part in balance)).T)
        held_voltages = ca.sqrt(_pick(squared, network.gens)) - gen_vm
        return _scaled(linearisation.row_scale, ca.vertcat(interleaved, held_voltages))
