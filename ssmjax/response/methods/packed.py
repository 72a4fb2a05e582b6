"""A cubic force laid out so that one product gives both its value and its Jacobian."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.forces import Force, Tensors
from ssmjax.numerics import (
    AnyArray,
    concatenate,
    full_precision,
    host_kernel,
    on_device,
    small_product,
    to_host,
)


@host_kernel
def _matrix(quadratic: AnyArray, cubic: AnyArray) -> Float[AnyArray, "rows columns"]:
    size = len(cubic)
    first, second = np.triu_indices(size)
    twice = np.where(first == second, 1, 2).astype(cubic.dtype)[None, :]
    by_pairs = [cubic[:, :, first, second].reshape(size**2, -1), quadratic[:, first, second]]
    by_q = [2 * quadratic.reshape(-1, size), np.zeros((size, size), cubic.dtype)]
    return concatenate([concatenate(by_q), concatenate(by_pairs) * twice], axis=1)


class PackedPolynomial(Force):
    """One matrix takes `(q, 3 q_i q_j)` to the Jacobian and thrice the quadratic force."""

    matrix: Float[Array, "rows columns"]

    @staticmethod
    def of(quadratic: AnyArray, cubic: AnyArray) -> "PackedPolynomial":
        """From tensors that are symmetric in all but their first axis."""
        return PackedPolynomial(on_device(_matrix(quadratic, cubic)))

    @property
    def has_cheap_jacobian(self) -> bool:
        return True

    @property
    def tensors(self) -> Tensors:
        size = math.isqrt(len(self.matrix))
        first, second = np.triu_indices(size)
        column = np.zeros((size, size), np.int32)
        column[first, second] = column[second, first] = size + np.arange(len(first))
        rows = to_host(self.matrix)[: size**2].reshape(size, size, -1)
        twice = 2 - np.eye(size, dtype=rows.dtype)[None, None]
        return on_device(rows[..., :size] / 2), on_device(rows[..., column] / twice)

    def linearized(
        self, q: Float[Array, " m"], v: Float[Array, " m"]
    ) -> tuple[Float[Array, " m"], Float[Array, "1 m m"]]:
        first, second = np.triu_indices(len(q))
        rows = self.matrix @ jnp.concatenate([q, 3 * q[first] * q[second]])
        jacobian, quadratic = rows[: len(q) ** 2].reshape(len(q), -1), rows[len(q) ** 2 :]
        # By Euler's theorem, the Jacobian times q is twice the one part and thrice the other.
        return ((jacobian * q[None, :]).sum(axis=1) + quadratic / 3) / 3, jacobian[None]

    def __call__(self, q: Float[Array, " m"], v: Float[Array, " m"]) -> Float[Array, " m"]:
        return self.linearized(q, v)[0]


@jax.custom_jvp
def with_jacobian(force: Force, q: Float[Array, " m"], v: Float[Array, " m"]) -> Float[Array, " m"]:
    """The force, with a rule that forms its Jacobians once for any number of tangents."""
    return force(q, v)


@with_jacobian.defjvp
@full_precision
def _with_jacobian_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    force, q, v = primals  # The force is constant: `Motion` comes here only when not live.
    value, jacobians = force.linearized(q, v)
    return value, functools.reduce(jnp.add, map(small_product, jacobians, tangents[1:]))
