"""The network quantities that the formulation constrains, linearised at the operating point."""

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Array
from pp_bess_mpc.mpc.step import Shape, layout
from pp_bess_mpc.physics.linearisation import Pattern, Point, Probes, Space
from pp_bess_mpc.physics.network import Limits, System


class Outputs:
    """`limit_rows` are the limits that the compiled step has room for: the tangents, then the circles."""

    def __init__(self, system: System, space: Space, limits: Limits, compiled: Array, metered: bool) -> None:
        self.space, self.limits = space, limits
        network, controls = system.network, system.controls
        tangents, circles = np.flatnonzero(compiled & ~limits.round), np.flatnonzero(compiled & limits.round)
        self.limit_rows = np.r_[tangents, circles]
        self.slack = slack = network.slack if metered else network.slack[:0]
        capacitor = sp.eye_array(network.size, format="csr")[network.sources]
        frame = (network.islands[:, None] == network.area[network.sources]) * network.flat[network.sources].conj()
        parts = {
            "inductor": network.y[network.sources],
            "slack": network.y[slack],
            "angle": sp.csr_array(frame) @ capacitor,
            "tangent": limits.matrix[tangents],
            "d": limits.matrix[circles],
            "q": limits.matrix[circles],
            "capacitor": capacitor,
        }
        self.matrix = sp.csr_array(sp.vstack(list(parts.values())))
        self.at = at = layout(**{name: part.shape[0] for name, part in parts.items()})
        converters, height = len(network.sources), at["q"].stop
        self._probes = Probes(space, self.matrix, np.r_[np.arange(height), np.arange(converters)], height)
        self._weights = np.ones(height + converters, complex)
        self._weights[at["angle"]] = self._weights[at["q"]] = -1j
        # Power is quadratic in the voltages, so its two linear terms add up to twice its value.
        self._share = np.ones(height + converters)
        self._share[at["inductor"]] = self._share[at["capacitor"]] = 0.5
        self.sign = limits.sign[tangents]

        row = np.full(network.size + converters, -1)
        row[network.size :], row[slack] = np.arange(converters), converters + np.arange(len(slack))
        self._links = np.flatnonzero(row[controls.port] >= 0)
        self._link_rows = row[controls.port[self._links]]
        self.shape = Shape(
            x=space.size,
            controls=space.controls,
            batteries=controls.batteries,
            converters=converters,
            slacks=len(slack),
            islands=len(network.islands),
            tangents=len(tangents),
            circles=len(circles),
            forming=system.battery_converter[system.forming],
            metered=metered,
            outputs=self._probes.pattern,
            ports=Pattern(
                converters + len(slack), self._link_rows, space.controls.start + controls.control[self._links]
            ),
            equations=space.equations,
        )

    def linearise(self, point: Point) -> tuple[Array, Array]:
        """The values at `x = 0` and the entries of `Shape.outputs`."""
        at, phasors = self.at, self._probes.phasors(point.v)
        weights = np.empty_like(phasors)
        weights[:] = self._weights
        inductor, limited = phasors[:, at["inductor"]], phasors[:, at["tangent"]]
        resistance = self.space.flow.network.filter_z.real
        weights[:, at["inductor"]] = (phasors[:, at["capacitor"]] + 2 * resistance * inductor).conj()
        weights[:, at["capacitor"]] = inductor.conj()
        weights[:, at["slack"]] = point.v[:, self.slack].conj()
        weights[:, at["tangent"]] = self.sign * limited.conj() / np.abs(limited)
        return self._probes.linearise(point, (weights * phasors).real * self._share, weights)

    def ports(self, point: Point) -> tuple[Array, Array]:
        """The values at `x = 0` and the entries of `Shape.ports`."""
        flow, case = self.space.flow, point.case
        demand, gain = case.demand[:, flow.network.size :].real, case.gain[:, self._links].real
        if not len(self.slack):
            return demand, gain
        factor = flow.voltage_factors(np.abs(point.v))[0][:, self.slack].real
        at_slack = flow.drawn(point.v, case, case.demand)[:, self.slack].real
        return np.hstack([demand, at_slack]), gain * np.hstack([np.ones_like(demand), factor])[:, self._link_rows]
