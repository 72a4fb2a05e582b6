"""The slope of any force at a point, as a dense or a sparse matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.forces.force import Force, Vector
from ssmjax.numerics import (
    Dense,
    Operator,
    Pattern,
    Sparse,
    coloured,
    detach,
    epsilon,
    find_pattern,
    is_traced,
    kernel,
    matrix_of,
    nan_unless,
    on_device,
    probe,
)

# What a slope is taken by.
BY_Q, BY_V = range(2)
# A row whose product is off by more than this many roundings has entries that the pattern lacks.
_ROUNDINGS = 1e5


def aside(like: Vector) -> Vector:
    """A step that picks one side of a kink, and is too small to change anything else."""
    return probe(len(like), like.dtype, 1) * float(jnp.finfo(like.dtype).tiny) ** (1 / 3)


@kernel
def slope_along(force: Force, centre: Vector, by: int, direction: Vector) -> Vector:
    """The derivative by `q` or by `v` along a direction. At a kink it is the mean of both sides."""
    rest = jnp.zeros_like(centre)

    def moved(x: Array) -> Array:
        return force(centre, x) if by == BY_V else force(centre + x, rest)

    def at(point: Array) -> Array:
        return jax.jvp(moved, (point,), (direction.astype(centre.dtype),))[1]

    if force.is_smooth:
        return at(rest)
    return jax.vmap(at)(jnp.stack([aside(centre), -aside(centre)])).mean(axis=0)


@kernel
def _values(force: Force, centre: Vector, by: int, pattern: Pattern | None) -> Float[Array, "..."]:
    product = functools.partial(slope_along, force, centre, by)
    matrix = matrix_of(product, centre, pattern)
    if pattern is None:
        whole = matrix.dense()
        return whole if by == BY_V else (whole + whole.T) / 2
    # Under `jit` the pattern is a guess.
    direction = probe(len(centre), centre.dtype)
    missed = jnp.abs(matrix @ direction - product(direction)).max()
    (entries, _), allowed = (
        jax.tree.leaves(matrix),
        epsilon(centre) ** 0.5 * matrix.row_sizes().max(),
    )
    values = nan_unless(missed <= allowed, entries)
    return values if by == BY_V else jnp.tile(values / 2, 2)


def slope(force: Force, centre: Vector, by: int, pattern: Pattern | None) -> Operator:
    """The derivative by `v`, or the symmetric part of that by `q`."""
    values = _values(force, centre, by, pattern)
    if pattern is None:
        return Dense(values)
    indices = pattern.indices
    indices = indices if by == BY_V else np.vstack([indices, indices[:, ::-1]])
    return Sparse(BCOO((values, on_device(indices)), shape=(len(centre),) * 2))


def pattern_of(
    force: Force, centre: Vector, by: int, guess: scipy.sparse.csr_array, prune: bool
) -> Pattern:
    """Where the slope has entries. If its values are not known, the guess."""
    known = detach((force, centre))
    if is_traced(known):
        return coloured(guess)
    product = functools.partial(slope_along, *known, by)
    with jax.core.eval_context():
        if prune:
            rows = np.asarray(product(probe(len(centre), centre.dtype))) != 0
            guess = guess.multiply(rows[:, None])
        return find_pattern(product, guess, _ROUNDINGS * epsilon(centre))


def entries_of(
    force: Force, stiffness: Operator, at: Vector | None, earlier: Pattern | None
) -> Pattern:
    """`Force.entries` beside a sparse stiffness, whose own entries are the first guess."""
    guess = stiffness.places() if earlier is None else earlier.structure
    if guess is None:
        raise InputError(
            "`preload` must know where this sparse stiffness has entries. Close over the matrix, "
            "or over its indices, in place of passing it to `jit` or `vmap`."
        )
    at = probe(stiffness.size, stiffness.dtype) if at is None else at
    return pattern_of(force, at, BY_Q, guess, prune=False)
