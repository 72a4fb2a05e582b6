"""Gram-Schmidt in any inner product, which drops the columns that add nothing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

Columns = Float[Array, "n k"]


def unit_columns(vectors: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """Each column with a largest entry of one, so that squaring it cannot overflow."""
    sizes = jnp.abs(vectors).max(axis=0, keepdims=True, initial=0)
    return vectors / jnp.where(sizes > 0, sizes, 1)


def orthonormalised(
    columns: Columns,
    metric: Callable[[Columns], Columns],
    floors: Float[Array, " k"],
    most: int | Array,
) -> tuple[Columns, Bool[Array, " k"]]:
    """What is new in each column, with unit length, and whether the column was kept.

    It is kept if the squared length of its new part is above its floor, and fewer than `most` came
    before it. The others are zero.
    """

    def add(found: tuple[Array, Array, Array], place: Array) -> tuple[Array, Array, Array]:
        (rows, duals, kept), vector = found, columns[:, place]
        for _ in range(2):  # The second pass removes what rounding left of the earlier columns.
            vector -= (duals @ vector) @ rows
        dual = metric(vector[:, None])[:, 0]
        square = vector @ dual
        is_new = square > floors[place]
        scale = jnp.where(is_new, square**-0.5, 0)
        rows, duals = rows.at[place].set(scale * vector), duals.at[place].set(scale * dual)
        return rows, duals, kept.at[place].set(is_new)

    def step(place: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        is_wanted = columns[:, place].any() & (found[2].sum() < most)
        return jax.lax.cond(is_wanted, add, lambda found, _: found, found, place)

    start = jnp.zeros_like(columns.T), jnp.zeros_like(columns.T), jnp.zeros(len(floors), bool)
    rows, _, kept = jax.lax.fori_loop(0, len(floors), step, start)
    return rows.T, kept
