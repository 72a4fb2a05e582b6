"""Taylor coefficients of a JAX function at rest, by nested forward derivatives."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.numerics import full_precision

# Derivatives are taken in chunks of about this many numbers, which bounds their memory.
_CHUNK_ENTRIES = 2**19


def directional_derivative(
    function: Callable[[Array], Array], point: Array, *directions: Array
) -> Array:
    """The mixed derivative of `function` at `point`, once along each direction."""
    if not directions:
        return function(point)
    *rest, last = directions
    return jax.jvp(lambda x: directional_derivative(function, x, *rest), (point,), (last,))[1]


@full_precision
def taylor_tensor(
    function: Callable[[Array], Array],
    directions: Float[Array, "d *point"],
    onto: Float[Array, "n k"],
    degree: int,
) -> Float[Array, "k ..."]:
    """The symmetric coefficients of that degree in `x -> onto' function(sum x_i direction_i)`.

    Each distinct entry costs one nested `jvp`, and nothing of size n x n is formed.
    """
    count = len(directions)
    distinct = np.array(list(itertools.combinations_with_replacement(range(count), degree)))
    lookup = np.zeros((count,) * degree, np.int32)
    for order in itertools.permutations(range(degree)):
        lookup[tuple(distinct[:, order].T)] = np.arange(len(distinct))

    def entry(indices: Array) -> Array:
        origin = jnp.zeros_like(directions[0])
        return directional_derivative(function, origin, *directions[indices]) @ onto

    # Equal chunks spare the compiler a second copy of the loop's body for the remainder.
    chunks = -(-len(distinct) // max(1, _CHUNK_ENTRIES // (16 * len(onto))))
    padded = np.resize(distinct.astype(np.int32), (chunks, -(-len(distinct) // chunks), degree))
    if chunks == 1:
        entries = jax.vmap(entry)(padded[0])
    else:
        entries = jax.lax.map(jax.checkpoint(jax.vmap(entry)), padded).reshape(-1, onto.shape[1])
    return entries.T[:, lookup] / float(np.prod(range(1, degree + 1)))
