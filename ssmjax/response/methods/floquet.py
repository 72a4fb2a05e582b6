"""Stability from the monodromy matrix, without the eigen-solve that accelerators lack."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.continuation import UNKNOWN, Vector
from ssmjax.numerics import AnyArray, after, brief_kernel, epsilon, norm
from ssmjax.response.methods.equations import Equations

Monodromy = Float[Array, "state state"]
_VANISHING, _GROWN = 0.9, 1e8  # The norms of a power of the matrix at which squaring stops.
_SETTLED = 0.02  # A sign function that changes by less than this has a trace that rounds rightly.
_NEAR_REAL = 5e4  # One over the distance within which a multiplier counts as 1 or -1.


class Stability(NamedTuple):
    monodromy: Monodromy  # Scaled so that each mode's displacement and velocity have one size.
    doubt: Float[Array, ""]  # The change of the multipliers with the steps, over what is allowed.
    unstable: Int[Array, ""]
    flip: Float[Array, ""]  # The sign that changes at a period doubling.


def stability(
    equations: Equations, z: Vector, both: Array, modes: Array, family: Array | None
) -> Stability:
    """From the monodromies of all the steps and of half as many, on the first `modes` modes.

    A free orbit's `family` is the change of its state along it, and across to its neighbours.
    """
    stiffness, damping = map(jnp.diagonal, equations.linear_part(z))
    real = modes > np.arange(equations.size, dtype=np.int32)
    # How much of its amplitude the least damped mode loses in a period. Light damping leaves a
    # multiplier little room to the unit circle, and undamped ones lie right on it.
    decay = np.pi * jnp.where(real & ~equations.follows(z), abs(damping), np.inf).min()
    floor, damped = max(1e-6, epsilon(z) ** 0.6), decay > 1e-9
    tolerance = jnp.maximum(jnp.where(damped, jnp.minimum(decay / 10, 2e-4), 1e-4), floor)
    margin = jnp.where(damped, 0, 10 * tolerance)

    weights, real = jnp.append(jnp.ones_like(damping), (1 + stiffness) ** -0.5), jnp.tile(real, 2)
    both = both * jnp.where(real[:, None] & real[None], weights[:, None] / weights[None], 0)[None]
    monodromy, doubt = both[0], _disagreement(both, 2 * modes) / tolerance
    flip = jnp.linalg.slogdet(np.eye(len(real), dtype=z.dtype) + monodromy)[0]
    if family is not None:
        moving = abs(monodromy).sum(0) > 0  # A vector that follows statically has no column.
        monodromy = _without_family(monodromy, *(family * (weights * moving)[None]))
    return Stability(both[0], doubt, _count_unstable(after(flip, monodromy / (1 + margin))), flip)


def _disagreement(both: Float[Array, "2 state state"], states: Array) -> Float[Array, ""]:
    """How far apart two matrices' multipliers are, as seen in the sums of their powers.

    The entries themselves would also count errors in overdamped modes, which die out at once.
    """
    squares, powers = both @ both, np.arange(1, 5, dtype=both.dtype)
    # The trace of a product needs only the products of the entries.
    left = jnp.stack([both, both, squares, squares])
    identity = np.broadcast_to(np.eye(both.shape[1], dtype=both.dtype), both.shape)
    fine, coarse = (left * jnp.stack([identity, both, both, squares]).mT).sum((2, 3)).T
    radius = jnp.maximum(1, ((abs(fine) / states) ** (1 / powers)).max())
    return (abs(fine - coarse) / (powers * radius**powers)).max()


def _without_family(monodromy: Monodromy, along: Array, across: Array) -> Monodromy:
    """Replace a free orbit's two multipliers at 1 by zeros."""
    first = along / norm(along)
    second = across - first * (first @ across)
    plane = jnp.stack([first, second / norm(second)])
    keep = np.eye(len(first), dtype=first.dtype) - plane.T @ plane
    return keep @ monodromy @ keep


def _count_unstable(monodromy: Monodromy) -> Int[Array, ""]:
    """The number of multipliers outside the unit circle.

    Most orbits are settled by squaring the matrix until it vanishes. For the others, the Cayley
    transform takes the circle to the imaginary axis, and the matrix sign function counts.
    """
    identity = np.eye(len(monodromy), dtype=monodromy.dtype)

    def undecided(state: tuple) -> Array:
        size = jnp.linalg.norm(state[0])
        return (size >= _VANISHING) & (size < _GROWN) & (state[1] < 40)

    def newton(state: tuple) -> tuple:
        sign, _, iteration = state
        # The first pass is the Cayley transform, 1 + 2 / (monodromy - 1).
        inverse = jnp.linalg.inv(sign)
        new = jnp.where(iteration == 0, identity + 2 * inverse, (sign + inverse) / 2)
        return new, (iteration == 0) | (jnp.linalg.norm(new - sign) > _SETTLED), iteration + 1

    power, _ = jax.lax.while_loop(undecided, lambda s: (s[0] @ s[0], s[1] + 1), (monodromy, 0))
    size = jnp.linalg.norm(power)
    start = monodromy - identity, size >= _VANISHING, 0
    sign, _, _ = jax.lax.while_loop(lambda s: s[1] & (s[2] < 80), newton, start)
    count = (sign.trace() + len(sign)) / 2 + 0.5
    count = jnp.where(size < _VANISHING, 0, jnp.where(jnp.isfinite(count), count, UNKNOWN))
    return count.astype(np.int32)


@brief_kernel
def is_near_real(monodromy: Float[AnyArray, "state state"]) -> Bool[Array, "2"]:
    """Whether the matrix has a multiplier very near 1, and whether one very near -1."""
    identity = jnp.eye(len(monodromy), dtype=monodromy.dtype)
    inverses = jnp.linalg.inv(jnp.stack([identity - monodromy, identity + monodromy]))
    return abs(inverses).max((1, 2)) > _NEAR_REAL
