"""A block of bricks."""

import math
from collections.abc import Sequence

import numpy as np

from ssmjax.errors import InputError
from ssmjax.fem import Mesh, reference_cell, require_buildable
from ssmjax.numerics import RealLike, real_array, require_positive, whole_number


def box(size: RealLike, elements: Sequence[int]) -> Mesh:
    """A `Mesh` of 20-node bricks that reaches from the origin to the corner `size`.

    Its faces are the groups `"x0"` and `"x1"`, at the least and the greatest x, and `"y0"`, `"y1"`,
    `"z0"` and `"z1"`.

    Args:
        size: The lengths along x, y and z, which may be traced.
        elements: How many bricks there are along each.

    >>> box((0.3, 0.01, 0.002), (8, 1, 1)).nodes.shape
    (104, 3)
    """
    size = real_array(size, "size")
    if size.shape != (3,):
        raise InputError(f"size has shape {size.shape}. Pass three lengths: along x, y and z.")
    require_positive(size, "size")
    listed = isinstance(elements, list | tuple) or getattr(elements, "ndim", 0) == 1
    if not listed or len(elements) != 3:
        raise InputError(f"elements is {elements!r}. Pass three counts: along x, y and z.")
    counts = [whole_number(count, "elements") for count in elements]
    require_buildable(12 * math.prod(counts))

    # Nodes lie on a grid of half the bricks' size.
    steps = 2 * np.array(counts)
    offsets = (2 * reference_cell("hexahedron20").nodes).astype(int)
    places = 2 * np.indices(counts).reshape(3, -1, 1) + offsets.T[:, None]
    kept, cells = np.unique(np.ravel_multi_index(tuple(places), steps + 1), return_inverse=True)
    fractions = np.stack(np.unravel_index(kept, steps + 1), 1) / steps
    groups = {
        f"{name}{end}": np.flatnonzero(fractions[:, axis] == end)
        for axis, name in enumerate("xyz")
        for end in (0, 1)
    }
    nodes = size[None] * fractions.astype(size.dtype)
    return Mesh(nodes, {"hexahedron20": cells.reshape(-1, 20)}, groups)
