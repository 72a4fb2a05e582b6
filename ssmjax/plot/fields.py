"""A built-in structure's displacements between its nodes, as its elements interpolate them.

The nodes alone would not do: a high mode can be zero at every one of them.
"""

import numpy as np
from jaxtyping import Float

from ssmjax.fem import Structure, by_node


def _finer(nodes: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " points"]:
    elements = len(nodes) - 1
    return np.linspace(nodes[0], nodes[-1], elements * -(-120 // elements) + 1)


def _cubic(nodes: np.ndarray, values: np.ndarray, slopes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Hermite's interpolation along the first axis. SciPy's takes a fifth of a second to import."""
    left = np.searchsorted(nodes[1:-1], at)
    length = np.diff(nodes)[left]
    t = (at - nodes[left]) / length
    weights = (1 + 2 * t) * (1 - t) ** 2, (3 - 2 * t) * t**2, t * (1 - t) ** 2, (t - 1) * t**2
    ends = values[left].T, values[left + 1].T, length * slopes[left].T, length * slopes[left + 1].T
    return np.sum([weight * end for weight, end in zip(weights, ends, strict=True)], axis=0).T


def _by_element(mesh: Structure, q: Float[np.ndarray, " n"]) -> np.ndarray:
    return np.append(q, 0)[np.asarray(mesh.dofs)]


def beam_field(
    mesh: Structure, q: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "2 points"]]:
    """Positions along the beam, and `(u, w)` at each."""
    nodes, local = np.asarray(mesh.coordinates)[:, 0], _by_element(mesh, q)
    u, w, rotation = np.vstack([local[:, :3], local[-1, 3:]]).T
    x = _finer(nodes)
    return x, np.stack([np.interp(x, nodes, u), _cubic(nodes, w, rotation, x)])


def panel_field(
    mesh: Structure, q: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " x"], Float[np.ndarray, " y"], Float[np.ndarray, "3 y x"]]:
    """Positions along and across the panel, and `(u, v, w)` on their grid."""
    grid = np.asarray(mesh.coordinates)
    along, across = grid[:, 0, 0], grid[0, :, 1]
    nodal = by_node(_by_element(mesh, q).reshape(len(along) - 1, len(across) - 1, -1))
    x, y = _finer(along), _finer(across)
    lines = _cubic(along, nodal[..., 0], nodal[..., 1], x).swapaxes(0, 1)
    return x, y, _cubic(across, lines[..., 0], lines[..., 1], y).transpose(2, 0, 1)
