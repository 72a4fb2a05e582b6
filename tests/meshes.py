"""Blocks of every kind of cell, with the node orders written out from VTK's documentation."""

import itertools

import numpy as np

import ssmjax as sj

CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
SPLITS = {
    "tetra": [[0, a, b, 6] for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])],
    "hexahedron": [list(range(8))],
    "wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]],
}
BETWEEN = {
    "tetra": [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
    "hexahedron": [
        (0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6),
        (3, 7), (0, 3, 4, 7), (1, 2, 5, 6), (0, 1, 4, 5), (2, 3, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7),
        range(8),
    ],
    "wedge": [
        (0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5), (0, 1, 3, 4),
        (1, 2, 4, 5), (0, 2, 3, 5),
    ],
}  # fmt: skip
KINDS = {
    "tetra": 4, "tetra10": 10, "hexahedron": 8, "hexahedron20": 20, "hexahedron27": 27,
    "wedge": 6, "wedge15": 15, "wedge18": 18,
}  # fmt: skip


def block(kind, counts, warp=lambda corners: corners):
    """The nodes and the cells of the unit cube. `warp` moves the corners; edges stay straight."""
    shape = kind.rstrip("0123456789")
    corners = (np.indices(counts).reshape(3, -1).T[:, None, None] + CUBE[SPLITS[shape]]) / counts
    corners = warp(corners.reshape(-1, *corners.shape[2:]))
    further = [corners[:, list(among)].mean(1, keepdims=True) for among in BETWEEN[shape]]
    points = np.hstack([corners, *further])[:, : KINDS[kind]].reshape(-1, 3)
    _, first, cells = np.unique(points.round(9), axis=0, return_index=True, return_inverse=True)
    return points[first], cells.reshape(-1, KINDS[kind])


def blocks(kinds, counts, warp=lambda corners: corners):
    """One mesh with a separate cube of each kind, all in one place, so that they compile once."""
    nodes, cells, groups = np.zeros((0, 3)), {}, {}
    for kind in kinds:
        points, rows = block(kind, counts, warp)
        cells[kind], groups[kind] = len(nodes) + rows, len(nodes) + np.arange(len(points))
        nodes = np.vstack([nodes, points])
    return sj.Mesh(nodes, cells, groups)


def on_dofs(system, field):
    """The DOFs of a displacement that is given at each node."""
    q = np.zeros(system.size + 1)
    q[np.asarray(system.force.mesh.translations)] = field
    return q[:-1]


def at_nodes(system, q):
    return np.append(q, 0)[np.asarray(system.force.mesh.translations)]
