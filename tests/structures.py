import numpy as np
import scipy.linalg
import scipy.sparse


def chain(springs, sparse=False):
    """The stiffness of masses in a row, the first of which is sprung to the ground."""
    size = len(springs)
    stretch = scipy.sparse.eye_array(size) - scipy.sparse.eye_array(size, k=-1)
    stiffness = stretch.T @ scipy.sparse.diags_array(np.array(springs, float)) @ stretch
    return stiffness if sparse else stiffness.toarray()


def free_beam(elements):
    """Mass and stiffness of a strip of unit length, with (w, rotation) at each node."""
    h = 1 / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    mass, stiffness = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        block = np.s_[first : first + 4, first : first + 4]
        mass[block] += 3.9 * h / 420 * units * inertia
        stiffness[block] += 875.3 / h**3 * units * bending
    return mass, stiffness


def singular_mass(kind):
    """For the lattice. Half of its motions have mass, or only three."""
    if kind == "lumped":
        return np.diag(np.resize([1.0, 0.0, 2.0, 0.0, 0.0, 1.0], 144))
    if kind == "three masses":
        return np.diag(np.isin(np.arange(144), [15, 66, 100]).astype(float))
    # As from reduced integration: no row is empty, and the null space is rounded.
    points = scipy.linalg.block_diag(*np.random.default_rng(0).uniform(0.5, 1, (72, 1, 2)))
    return np.round(points.T @ points, 14)
