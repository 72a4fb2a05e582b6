"""A cubic force laid out so that one product gives both its value and its Jacobian."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ssmjax.forces import Force
from ssmjax.numerics import array_module, full_precision, on_device, small_product, to_host


class PackedPolynomial(eqx.Module):
    """One matrix takes `(q, 3 q_i q_j)` to the Jacobian and thrice the quadratic force."""

    matrix: Float[Array, "rows columns"]

    uses_velocity: ClassVar[bool] = False
    has_jumps: ClassVar[bool] = False

    def linearized(self, q: Float[Any, " m"]) -> tuple[Float[Any, " m"], Float[Any, "m m"]]:
        first, second = np.triu_indices(len(q))
        rows = self.matrix @ array_module(q).concatenate([q, 3 * q[first] * q[second]])
        jacobian, quadratic = rows[: len(q) ** 2].reshape(len(q), -1), rows[len(q) ** 2 :]
        # By Euler's theorem, the Jacobian times q is twice the one part and thrice the other.
        return ((jacobian * q[None, :]).sum(axis=1) + quadratic / 3) / 3, jacobian

    def __call__(self, q: Float[Array, " m"], v: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.linearized(q)[0]


def pack(quadratic: Float[Any, "m m m"], cubic: Float[Any, "m m m m"]) -> PackedPolynomial:
    """The tensors are symmetric in all but their first axis."""
    (quadratic, cubic), size = to_host((quadratic, cubic)), len(cubic)
    first, second = np.triu_indices(size)
    twice = np.where(first == second, 1, 2).astype(cubic.dtype)[None, :]
    of_jacobian = (
        2 * quadratic.reshape(-1, size),
        cubic[:, :, first, second].reshape(size**2, -1) * twice,
    )
    of_quadratic = np.zeros((size, size), cubic.dtype), quadratic[:, first, second] * twice
    return PackedPolynomial(
        on_device(array_module(cubic).block([list(of_jacobian), list(of_quadratic)]))
    )


def unpack(
    force: PackedPolynomial,
) -> tuple[Float[np.ndarray, "m m m"], Float[np.ndarray, "m m m m"]]:
    matrix = np.asarray(force.matrix)
    size = math.isqrt(len(matrix))
    first, second = np.triu_indices(size)
    rows, cubic = matrix[: size**2].reshape(size, size, -1), np.zeros((size,) * 4, matrix.dtype)
    columns = rows[..., size:] / np.where(first == second, 1, 2)
    cubic[..., first, second] = cubic[..., second, first] = columns
    return rows[..., :size] / 2, cubic


@jax.custom_jvp
def with_jacobian(force: Force | PackedPolynomial, q: Float[Array, " m"]) -> Float[Array, " m"]:
    """The force, with a rule that forms its Jacobian once for any number of tangents of `q`."""
    return force(q, q)


@with_jacobian.defjvp
@full_precision
def _with_jacobian_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    force, q = primals  # The force is constant: `Equations` comes here only when not live.
    if isinstance(force, Force):
        jacobian, value = jax.jacfwd(lambda x: (force(x, x),) * 2, has_aux=True)(q)
    else:
        value, jacobian = force.linearized(q)
    return value, small_product(jacobian, tangents[1])
