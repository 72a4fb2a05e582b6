"""The force's Taylor terms along a manifold whose lower degrees are known.

A cubic force is a short sum of its second and third derivatives at rest, so one small program
serves every monomial of every order. Any other force is expanded by Taylor mode.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from ssmjax.forces import Force, directional_derivative
from ssmjax.manifold import monomials
from ssmjax.manifold.monomials import Degree, Terms
from ssmjax.manifold.series import compose
from ssmjax.numerics import brief_kernel, epsilon, kernel, on_device, probe, small_kernel

Series = Float[Array, "monomials n"]
Rows = Float[Array, "rows n"]
# Derivatives are taken in chunks of about this many numbers, which bounds their memory.
_CHUNK_ENTRIES = 2**15


@small_kernel
def second_derivatives(
    force: Force, directions: Float[Array, "d 2 n"], pairs: Int[np.ndarray, "pairs 2"]
) -> Float[Array, "pairs n"]:
    """The force's second derivative at rest, along pairs of directions `(q, v)`."""

    @jax.vmap
    def chunk(pair: Int[Array, "2"]) -> Float[Array, " n"]:
        along = directions[pair]
        if force.is_cubic:
            weights = jnp.array([1, 0], along.dtype)
            return force.taylor_term(jnp.pad(along[:, 0], ((0, 1), (0, 0))), weights)
        return directional_derivative(lambda x: force(*x), jnp.zeros_like(along[0]), *along)

    count = -(-len(pairs) // max(1, _CHUNK_ENTRIES // directions.shape[-1]))
    if count == 1:
        return chunk(jnp.asarray(pairs))
    padded = jnp.pad(pairs, ((0, -len(pairs) % count), (0, 0))).reshape(count, -1, 2)
    return jax.lax.map(jax.checkpoint(chunk), padded).reshape(-1, directions.shape[-1])[
        : len(pairs)
    ]


@brief_kernel
def _all_at_once(force: Force, shapes: Series, terms: Terms, count: int) -> Rows:
    found = jax.vmap(force.taylor_term)(shapes[terms.factors], jnp.asarray(terms.weights))
    return jnp.zeros((count, shapes.shape[1]), shapes.dtype).at[terms.rows].add(found)


@small_kernel
def _one_by_one(force: Force, shapes: Series, terms: Terms, count: int) -> Rows:
    @jax.checkpoint
    def add(total: Rows, term: Terms) -> tuple[Rows, None]:
        along, zero = (shapes[term.factors], term.weights), jnp.zeros_like(total[0])
        found = jax.lax.cond(
            term.weights.any(), lambda *x: force.taylor_term(*x), lambda *_: zero, *along
        )
        return total.at[term.rows].add(found), None

    return jax.lax.scan(add, jnp.zeros((count, shapes.shape[1]), shapes.dtype), terms)[0]


def _by_identification(force: Force, series: Series, terms: Terms, count: int) -> Rows:
    """The same sum for a force that JAX cannot call, with none of its values wasted on zeros."""
    shapes = np.asarray(series)
    total = np.zeros((count, shapes.shape[1]), shapes.dtype)
    everywhere = scipy.sparse.eye_array(shapes.shape[1], format="csr")
    for row, factors, weights in zip(*terms, strict=True):
        distinct, places = np.unique(factors[factors > 0], return_inverse=True)
        if weights.any() and shapes[distinct].any(axis=1).all():
            tensor = np.asarray(force.coefficients(shapes[distinct].T, everywhere, len(places)))
            total[row] += weights.sum() * math.factorial(len(places)) * tensor[:, *places]
    return on_device(total)


@kernel
def _by_taylor_mode(
    force: Force,
    motion: tuple[Series, Series],
    rows: Int[np.ndarray, " rows"],
    variables: int,
    order: int,
) -> tuple[Rows, Bool[Array, ""]]:
    state = jnp.stack(motion)[:, : monomials.count_below(variables, order + 1)]
    size, tiny = state.shape[2], epsilon(state) ** 2
    aside = jnp.stack([probe(size, state.dtype, seed) for seed in range(2)])

    def about(distance: Array) -> Array:
        return compose(force, list(state.at[:, 0].set(distance * aside)), variables, order)

    distances = np.array([0, 1, -1, 1e3, -1e3][: 1 if force.is_smooth else 5]) * tiny
    series, *sides = jax.lax.map(about, distances.astype(state.dtype))
    smooth = jnp.isfinite(series).all(axis=1)
    if sides:
        # A smooth force's difference shrinks with the distance. A jump's does not.
        near, far = (jnp.abs(sides[k] - sides[k + 1]).max(axis=1) for k in (0, 2))
        smooth &= near <= 0.5 * far + epsilon(state) ** 0.5 * jnp.abs(series).max(axis=1)
    return series[rows], smooth[rows].all()


def has_terms(force: Force) -> bool:
    """Whether it is cubic. A force that JAX cannot call is taken to be."""
    return force.is_cubic or not force.is_traceable


def terms_of_degree(
    force: Force, motion: tuple[Series, Series], degree: Degree, order: int
) -> tuple[Rows, bool | Bool[Array, ""]]:
    """The force's terms of one degree up to `order`, and whether they exist.

    `motion` holds the series of the displacement and of the velocity, in the lower degrees. A term
    exists if it is the same on either side of rest.
    """
    if degree.terms is None:
        return _by_taylor_mode(force, motion, degree.rows, degree.powers.shape[1], order)
    are_few = len(degree.terms.rows) * motion[0].shape[1] <= _CHUNK_ENTRIES
    summed = (
        (_all_at_once if are_few else _one_by_one) if force.is_traceable else _by_identification
    )
    return summed(force, motion[0], degree.terms, len(degree.rows)), True
