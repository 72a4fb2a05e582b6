"""Results that are NaN, made so that they spoil no derivative of the others.

Reverse mode multiplies the zero that a masked entry gets by whatever led to that entry, and zero
times NaN is NaN. So derivatives are cut off on both sides of a computation that may be void.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ssmjax.numerics import Flag, Real, concrete, detach, is_traced, nan_unless

T = TypeVar("T")


@jax.custom_jvp
def without_derivative(value: Array, smooth: Flag) -> Array:
    """The value. Unless it is `smooth`, the derivative of whatever uses it is NaN."""
    return jnp.where(smooth, value, value)  # Under `vmap` it must be batched as its rule is.


@without_derivative.defjvp
def _without_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, smooth = primals
    # A solve is the one linear operation of JAX that takes a transpose of our own.
    change = jax.lax.custom_linear_solve(
        lambda x: x,
        tangents[0],
        solve=lambda _, x: nan_unless(smooth, x),
        transpose_solve=lambda _, x: nan_unless(smooth | (x == 0), x),
    )
    return without_derivative(value, smooth), change


def _is_live(leaf: object) -> bool:
    return is_traced(leaf) and eqx.is_inexact_array(leaf)


def failure(causes: PyTree, failed: Flag) -> Real:
    """NaN. Its derivative by the causes is NaN too if it `failed`, and zero if it is padding."""
    totals = [leaf.sum() for leaf in jax.tree.leaves(causes) if _is_live(leaf)]
    if not totals:
        return np.nan
    total = without_derivative(functools.reduce(jnp.add, totals), np.False_)
    return jnp.where(failed, total, 0) + np.nan


def guarded(
    valid: Flag,
    function: Callable[..., T],
    *arguments: PyTree,
    blank: Callable[[], Real] = lambda: np.nan,
) -> T:
    """`function(*arguments)` if `valid`, and otherwise `blank()` in every entry.

    The blank is a NaN, and its derivative is then the result's only one.
    """
    if (known := concrete(valid)) is not None and known.all():
        return function(*arguments)
    if not is_traced((valid, arguments)):
        return jax.tree.map(lambda x: nan_unless(valid, x), function(*arguments))
    cut = jax.tree.map(lambda x: jnp.where(valid, x, detach(x)) if _is_live(x) else x, arguments)
    nan = blank()
    return jax.tree.map(lambda x: jnp.where(valid, x, jnp.asarray(nan, x.dtype)), function(*cut))
