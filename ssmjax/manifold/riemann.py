"""The scalar curvature of any embedded manifold, at any point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.numerics import RealLike, concrete, epsilon, full_precision, nan_unless, real_vector


@full_precision
def scalar_curvature(embedding: Callable[[Array], Array], point: RealLike) -> Float[Array, ""]:
    """The trace of the Ricci tensor of the metric that `embedding` induces, at `point`.

    `embedding` is a JAX function from d coordinates to a vector, such as a manifold's `embed`.
    The cost grows as d^4; for an SSM at rest, `curvature` is much cheaper.

    >>> bowl = lambda x: jnp.append(x, x @ x / 2)
    >>> float(scalar_curvature(bowl, [0.0, 0.0]))
    2.0
    """

    def metric(x: Float[Array, " d"]) -> Float[Array, "d d"]:
        frame = jax.jacfwd(lambda y: jnp.asarray(embedding(y)).reshape(-1))(x)
        return frame.T @ frame

    def christoffel(x: Float[Array, " d"]) -> Float[Array, "d d d"]:
        slopes = jax.jacfwd(metric)(x)  # slopes[i, j, k] is the derivative of g_ij along k.
        lowered = slopes + jnp.einsum("lji->lij", slopes) - jnp.einsum("ijl->lij", slopes)
        return jnp.einsum("kl,lij->kij", jnp.linalg.inv(metric(x)), lowered) / 2

    @jax.jit
    def evaluate(x: Float[Array, " d"]) -> Float[Array, ""]:
        g, symbols, slopes = metric(x), christoffel(x), jax.jacfwd(christoffel)(x)
        ricci = jnp.einsum("kijk->ij", slopes) - jnp.einsum("kkji->ij", slopes)
        ricci += jnp.einsum("kks,sij->ij", symbols, symbols)
        ricci -= jnp.einsum("kis,skj->ij", symbols, symbols)
        lengths = jnp.sqrt(jnp.diagonal(g))
        regular = jnp.linalg.eigvalsh(g / jnp.outer(lengths, lengths))[0] > 100 * epsilon(g)
        return nan_unless(regular, jnp.sum(jnp.linalg.inv(g) * ricci))

    value = evaluate(real_vector(point, "The point"))
    if (failed := concrete(jnp.isnan(value))) is not None and failed:
        raise InputError(
            "The embedding is singular or not smooth at this point, as polar coordinates are at "
            "a pole. Use coordinates that are regular there."
        )
    return value
