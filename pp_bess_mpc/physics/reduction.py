"""Kron reduction: leaving out the nodes at which nothing is connected. Their voltages follow from the others'."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pp_bess_mpc._arrays import Indices, Mask


def recovery_matrix(y: sp.csr_array, kept: Indices) -> sp.csr_array:
    """R, with which all voltages are R times the `kept` ones. The reduced admittance matrix is `y[kept] @ R`."""
    size = y.shape[0]
    own = sp.eye_array(size, format="csc", dtype=complex)[:, kept]
    gone = np.setdiff1d(np.arange(size), kept)
    if not len(gone):
        return sp.csr_array(own)
    inner, border = sp.csc_array(y[gone][:, gone]), sp.coo_array(y[gone][:, kept])
    pieces, piece = connected_components(abs(inner), directed=False)

    # Each connected piece touches few kept nodes. Numbering those from 0 in each lets one solve serve all pieces.
    touches, touch = np.unique(piece[border.row].astype(int) * len(kept) + border.col, return_inverse=True)
    its_piece, its_node = np.divmod(touches, len(kept))
    number = np.arange(len(touches)) - np.searchsorted(its_piece, its_piece)
    driving = np.zeros((len(gone), number.max() + 1), complex)
    np.subtract.at(driving, (border.row, number[touch]), border.data)
    weights = splu(inner).solve(driving)

    node = np.full((pieces, driving.shape[1]), -1)
    node[its_piece, number] = its_node
    rows, numbers = np.nonzero(node[piece] >= 0)
    recovered = sp.csr_array((weights[rows, numbers], (gone[rows], node[piece[rows], numbers])), shape=own.shape)
    return sp.csr_array(recovered + own)


def stretch_ends(branch_ends: Indices, used: Mask) -> Indices:
    """For each bus, the two between which it lies, indexed [end, bus].

    The ends of a *stretch* are `used` buses, or junctions where the ways to those part. Such a bus is both its own
    ends. Keeping only them keeps a radial net radial, and so its matrix sparse. `branch_ends` is [end, branch].
    """
    size, (start, end) = len(used), branch_ends[:, branch_ends[0] != branch_ends[1]]
    joined = sp.csr_array((np.ones(2 * len(start)), (np.r_[start, end], np.r_[end, start])), shape=(size, size)).sign()
    on_a_way = np.ones(size, bool)
    while (dead_ends := on_a_way & ~used & (joined @ on_a_way <= 1)).any():
        on_a_way &= ~dead_ends
    is_end = used | (on_a_way & (joined @ on_a_way > 2))

    links = sp.coo_array(joined)
    within = ~is_end[links.row] & ~is_end[links.col]
    inside = sp.coo_array((links.data[within], (links.row[within], links.col[within])), shape=(size, size))
    count, stretch = connected_components(inside, directed=False)
    first, last = np.full(count, size), np.full(count, -1)
    leaving = ~is_end[links.row] & is_end[links.col]
    np.minimum.at(first, stretch[links.row[leaving]], links.col[leaving])
    np.maximum.at(last, stretch[links.row[leaving]], links.col[leaving])
    return np.where(is_end, np.arange(size), [first[stretch], last[stretch]])
