"""The force's Taylor terms along a manifold whose lower degrees are known.

A cubic force is a short sum of its second and third derivatives at rest, so one small program
serves every monomial of every order. Any other force is expanded by Taylor mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from ssmjax.forces import Force, directional_derivative
from ssmjax.manifold import monomials
from ssmjax.manifold.monomials import Terms
from ssmjax.manifold.series import compose
from ssmjax.numerics import epsilon, is_eager, is_traced, kernel, probe

Rows = Float[np.ndarray, "monomials n"]


def _chunk(size: int) -> int:
    """How many derivatives one call takes. It is fixed, so that there is one program."""
    return int(np.clip(2**15 // size, 1, 64))


def _second(force: Force, pair: Float[Array, "2 2 n"]) -> Float[Array, " n"]:
    def at_rest(function: Callable[[Array], Array], directions: Array) -> Array:
        return directional_derivative(function, jnp.zeros_like(directions[0]), *directions)

    if force.uses_velocity:
        return at_rest(lambda state: force(*state), pair)
    return force.derivative(at_rest, pair[:, 0])


@kernel
def _seconds(force: Force, pairs: Float[Array, "pairs 2 2 n"]) -> Float[Array, "pairs n"]:
    return jax.lax.map(functools.partial(_second, force), pairs)


@kernel
def _seconds_traced(force: Force, directions: Array, pairs: Int[Array, "chunks chunk 2"]) -> Array:
    chunk = jax.vmap(lambda pair: _second(force, directions[pair]))
    if len(pairs) == 1:
        return chunk(pairs[0])
    return jnp.concatenate(jax.lax.map(jax.checkpoint(chunk), pairs))


def second_derivatives(
    force: Force, directions: Float[Any, "d 2 n"], pairs: Int[np.ndarray, "pairs 2"]
) -> Float[Any, "pairs n"]:
    """The force's second derivative at rest, along pairs of directions `(q, v)`."""
    size = directions.shape[-1]
    if is_traced((force, directions)) or not is_eager():
        chunks = -(-len(pairs) // max(1, 2**15 // size))
        padded: Any = np.resize(pairs, (chunks, -(-len(pairs) // chunks), 2))
        return _seconds_traced(force, directions, padded)[: len(pairs)]
    step, directions = _chunk(size), np.asarray(directions)
    chunks_of_pairs = np.resize(pairs, (-(-len(pairs) // step), step, 2))
    return np.vstack([_seconds(force, directions[x]) for x in chunks_of_pairs])[: len(pairs)]


def _term(
    force: Force, directions: Float[Array, "3 n"], weights: Float[Array, "2"]
) -> Float[Array, " n"]:
    def weighted(function: Callable[[Array], Array], along: Array) -> Array:
        def second(point: Array) -> Array:
            return directional_derivative(function, point, along[0], along[1])

        values = jax.jvp(second, (jnp.zeros_like(along[2]),), (along[2],))
        return weights[0] * values[0] + weights[1] * values[1]

    return force.derivative(weighted, directions)


def _term_unless_padding(force: Force, directions: Array, weights: Array) -> Float[Array, " n"]:
    term = functools.partial(_term, force, directions, weights)
    return jax.lax.cond(weights.any(), term, lambda: jnp.zeros_like(directions[0]))


@kernel
def _terms(
    force: Force, directions: Float[Any, "terms 3 n"], weights: Float[Any, "terms 2"]
) -> Float[Array, "terms n"]:
    return jax.lax.map(lambda term: _term_unless_padding(force, *term), (directions, weights))


def _identified_term(force: Any, shapes: Rows, factors: np.ndarray, weight: float) -> np.ndarray:
    distinct, places = np.unique(factors[factors > 0], return_inverse=True)
    everywhere = scipy.sparse.eye_array(shapes.shape[1], format="csr")
    tensor = np.asarray(force.coefficients(shapes[distinct].T, everywhere, len(places)))
    return weight * np.prod(range(1, len(places) + 1)) * tensor[:, *places]


def cubic_on_host(force: Force, shapes: Rows, terms: Terms, count: int, dtype: Any) -> Rows:
    """The sum of the terms in each of `count` rows. Without damping most of them are zero."""
    moving: Any = shapes.any(axis=1)
    moving[0] = True
    rows, factors, weights = (part[moving[terms.factors].all(axis=1)] for part in terms)
    total = np.zeros((count, shapes.shape[1]))
    if not force.is_traceable:
        for row, chosen, weight in zip(rows, factors, weights.sum(axis=1), strict=True):
            total[row] += _identified_term(force, shapes, chosen, weight)
        return total
    step = _chunk(shapes.shape[1])
    factors, weights = (np.pad(x, ((0, -len(rows) % step), (0, 0))) for x in (factors, weights))
    for start in range(0, len(rows), step):
        chunk = slice(start, start + step)
        found = _terms(force, shapes[factors[chunk]].astype(dtype), weights[chunk].astype(dtype))
        for row, term in zip(rows[chunk], np.asarray(found), strict=False):
            total[row] += term
    return total


def cubic_traced(
    force: Force, shapes: Float[Array, "monomials n"], terms: Terms, count: int
) -> Float[Array, "rows n"]:
    @jax.checkpoint
    def add(total: Array, term: Terms) -> tuple[Array, None]:
        found = _term_unless_padding(force, shapes[term.factors], term.weights)
        return total.at[term.rows].add(found), None

    return jax.lax.scan(add, jnp.zeros((count, shapes.shape[1]), shapes.dtype), terms)[0]


@kernel
def by_taylor_mode(
    force: Force, state: Float[Array, "2 monomials n"], variables: int, order: int
) -> tuple[Float[Array, "monomials n"], Bool[Array, " monomials"]]:
    """The force's whole series, and which of its terms are the same on either side of rest."""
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
    return series, smooth


def smooth_on_host(
    force: Force, state: Float[np.ndarray, "2 monomials n"], variables: int, order: int, dtype: Any
) -> tuple[Rows, np.ndarray]:
    missing = monomials.count_below(variables, order + 1) - state.shape[1]
    padded: Any = np.pad(state, ((0, 0), (0, missing), (0, 0))).astype(dtype)
    series, smooth = by_taylor_mode(force, padded, variables, order)
    return np.asarray(series, float), np.asarray(smooth)
