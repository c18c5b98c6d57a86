"""From the three sequence networks to one with a node for each bus and phase. Neutral and earth are one.

The nodes of bus b are 3b, 3b + 1 and 3b + 2. A node's power is that of its phase alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pp_bess_mpc._arrays import Complexes, Floats, Indices, Numbers
from pp_bess_mpc.physics.network import Links

PHASES = ("a", "b", "c")
ZERO, POSITIVE, NEGATIVE = range(3)
PHASORS: Complexes = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
"""Indexed [sequence, phase]: the phase voltages that one unit of each sequence gives (Fortescue, 1918)."""


def in_phases(by_sequence: Sequence[sp.sparray]) -> sp.csr_array:
    """A matrix that acts on phase voltages, from those that act on the zero, the positive and the negative sequence."""
    shares = (np.outer(phasors, phasors.conj()) / 3 for phasors in PHASORS)
    return sp.csr_array(sum(sp.kron(matrix, share, "csr") for matrix, share in zip(by_sequence, shares, strict=True)))


def sequence_voltage(sequence: int, buses: int) -> sp.csr_array:
    """The matrix that gives each bus's voltage in one sequence from the phase voltages."""
    return sp.csr_array(sp.kron(sp.eye_array(buses), PHASORS[[sequence]].conj() / 3))


def each_phase(rows: Indices, phases: int = 3) -> Indices:
    """The places of these buses or branches in an array that has an entry for each of their phases."""
    return (phases * rows[:, None] + np.arange(phases)).ravel()


def furthest_phase(vm_pu: Floats, middle: Numbers) -> Floats:
    """Of magnitudes indexed [..., bus, phase], that which lies furthest from the middle of each bus's band."""
    furthest = np.abs(vm_pu - np.reshape(middle, (-1, 1))).argmax(axis=-1)
    return np.take_along_axis(vm_pu, furthest[..., None], axis=-1)[..., 0]


def spread(links: Links) -> tuple[Links, Indices, Floats]:
    """Turn each link to a whole bus into three. Also returns each new link's old one, and its share of that gain."""
    count = np.where(links.on_one_phase, 1, np.full(len(links.port), 3))
    old = np.arange(len(count)).repeat(count)
    phase = np.arange(len(old)) - (count.cumsum() - count)[old]
    by_phase = replace(
        links, control=links.control[old], port=links.port[old] + phase, element=links.element[old], on_one_phase=True
    )
    return by_phase, old, 1 / count[old]
