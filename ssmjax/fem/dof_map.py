"""The map `u = T q` from a structure's free DOFs to its nodal values.

Each row of `T` is one of three things. A free value is a DOF itself, a tied one is a mixture of
DOFs, and a held one is zero. The values are numbered in that order, and all the held ones share
the last number, so an element gathers its own with one index and nothing is spent on supports.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Int

from ssmjax.numerics import Matrix, Operator


class DofMap(eqx.Module):
    """`T`, for `size` free DOFs.

    Attributes:
        sources, weights: The DOFs that each tied value is a mixture of, and the weight of each.
            None if nothing is tied.
    """

    size: int = eqx.field(static=True)
    sources: Int[Array, "tied width"] | None = None
    weights: Float[Array, "tied width"] | None = None

    @property
    def held(self) -> int:
        """The number that every held value has."""
        return self.size + (0 if self.sources is None else self.sources.shape[-2])

    def values(self, q: Float[Array, "n *k"]) -> Float[Array, "values *k"]:
        """`T q`."""
        q = jnp.asarray(q)
        if self.weights is not None:
            q = jnp.concatenate([q, jnp.einsum("tw,tw...->t...", self.weights, q[self.sources])])
        return jnp.pad(q, [(0, 1)] + [(0, 0)] * (q.ndim - 1))

    def loads(self, forces: Float[Array, " values"]) -> Float[Array, " n"]:
        """`T' forces`. The entry of the held values may be left out."""
        if self.weights is None:
            return forces[: self.size]
        shares = self.weights * forces[self.size : self.held, None]
        return forces[: self.size].at[self.sources].add(shares)

    def matrix(self, between: Operator) -> Matrix:
        """`T' A T`, for a matrix between the values that are not held."""
        if self.sources is None or self.weights is None:
            return between.matrix
        if not between.is_sparse:
            rows = self.values(jnp.eye(self.size, dtype=between.dtype))[:-1]
            return rows.T @ (between @ rows)
        # Each entry goes to every pair of its row's sources and its column's.
        entries, places = jax.tree.leaves(between)
        own = np.eye(1, self.weights.shape[1], dtype=between.dtype).repeat(self.size, axis=0)
        first, second = jnp.vstack([own, self.weights])[places.T]
        data = entries[:, None, None] * first[:, :, None] * second[:, None, :]
        with jax.ensure_compile_time_eval():  # Indices that are known stay so under `jit`.
            selves = np.indices(own.shape, np.int32)[0]
            rows, columns = jnp.vstack([selves, self.sources])[places.T]
            pairs = jnp.broadcast_arrays(rows[:, :, None], columns[:, None, :])
            indices = jnp.stack(pairs, -1).reshape(-1, 2)
        return BCOO((data.ravel(), indices), shape=(self.size, self.size))
