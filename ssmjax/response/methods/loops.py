"""A loop whose length is known only at run time, and that both modes of differentiation pass."""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
from jaxtyping import Array, Bool

from ssmjax.numerics import select

T = TypeVar("T")

SHORT_LOOP = 128  # Up to this bound a loop runs whole, which is much quicker to compile.


def bounded_while(
    condition: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], state: T, bound: int | None
) -> T:
    """`lax.while_loop`.

    Given a `bound` on its length, reverse-mode differentiation can pass through, with checkpoints
    that keep its memory to about the root of the bound.
    """
    if bound is None:
        return jax.lax.while_loop(condition, body, state)
    length = bound if bound <= SHORT_LOOP else 32

    def chunk(state: T) -> T:
        def step(state: T, _: None) -> tuple[T, None]:
            return select(condition(state), body(state), state), None

        return jax.lax.scan(step, state, length=length)[0]

    @jax.checkpoint
    def chunk_if_needed(state: T, _: None) -> tuple[T, None]:
        # A batched condition would run every chunk.
        return jax.lax.cond(eqxi.unvmap_any(condition(state)), chunk, lambda x: x, state), None

    if length == bound:
        return chunk(state)
    return jax.lax.scan(chunk_if_needed, state, length=-(-bound // length))[0]
