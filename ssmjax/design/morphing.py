"""A smooth change of a mesh's shape by a few numbers."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.fem import Mesh
from ssmjax.numerics import RealLike, kernel, real_array


def _bernstein(t: Float[Array, " nodes"], count: int) -> Float[Array, "count nodes"]:
    """Bernstein's polynomials by their recurrence, which unlike a power has slopes at both ends."""
    values = [jnp.ones_like(t)]
    for _ in range(count - 1):
        pairs = zip([*values, 0 * t], [0 * t, *values], strict=True)
        values = [(1 - t) * a + t * b for a, b in pairs]
    return jnp.stack(values)


@kernel
def _moved(nodes: Float[Array, "nodes 3"], offsets: Float[Array, "i j k 3"]) -> Array:
    low, high = nodes.min(axis=0, keepdims=True), nodes.max(axis=0, keepdims=True)
    weights = map(_bernstein, ((nodes - low) / (high - low)).T, offsets.shape[:3])
    return nodes + jnp.einsum("in,jn,kn,ijkd->nd", *weights, offsets.astype(nodes.dtype))


def morph(mesh: Mesh, offsets: RealLike) -> Mesh:
    """The mesh with each node moved by `sum of B_i(x) B_j(y) B_k(z) offsets[i, j, k]`.

    This is free-form deformation. Control points divide the mesh's bounding box evenly, and the
    `B` are Bernstein polynomials across it. Zero offsets change nothing, and a face of the box
    stays where it is if the offsets on it are zero. Always morph the original mesh.

    Args:
        offsets: How far each control point moves, with shape `(along x, along y, along z, 3)`.
            With one point along an axis, the motion does not vary along it. They may be traced.

    >>> import numpy as np
    >>> import ssmjax as sj
    >>> offsets = np.zeros((3, 1, 1, 3))
    >>> offsets[1, ..., 2] = 0.2  # A parabolic arch, which rises by half of this.
    >>> arch = morph(sj.models.box((1.0, 0.1, 0.01), (4, 1, 1)), offsets)
    >>> print(f"{arch.nodes[:, 2].max():.2f}")
    0.11
    """
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"`morph` takes a Mesh, not a {type(mesh).__name__}. Morph the mesh, and then build "
            "the system with `models.solid`."
        )
    offsets = real_array(offsets, "offsets")
    if offsets.ndim != 4 or offsets.shape[3] != 3 or not offsets.size:
        raise InputError(
            f"offsets has shape {offsets.shape}. Pass a vector for each control point, in the "
            "shape (along x, along y, along z, 3)."
        )
    return mesh.moved(_moved(mesh.nodes, offsets))
