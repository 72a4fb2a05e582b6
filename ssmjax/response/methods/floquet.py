"""Stability from the monodromy matrix, without the eigen-solve that accelerators lack."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ssmjax.continuation import UNKNOWN
from ssmjax.numerics import Flow, after, array_module, epsilon, norm, select
from ssmjax.response.methods.equations import Vector, follows_statically

Monodromy = Float[Any, "state state"]


class Gauge(NamedTuple):
    """How to read the multipliers at one frequency."""

    weights: Float[Any, " state"]  # They give each mode's displacement and velocity the same size.
    tolerance: Float[Any, ""]  # Light damping leaves a multiplier little room to the unit circle.
    margin: Float[Any, ""]  # How far outside one must be: undamped ones lie right on the circle.

    @classmethod
    def of(
        cls, stiffness: Float[Any, " m"], damping: Float[Any, " m"], rate: Any, ratio: Any
    ) -> "Gauge":
        """From the diagonals. Vectors above `ratio`, unless that is None, follow statically."""
        xp, stiffness, damping = (
            array_module(stiffness, rate),
            stiffness / rate**2,
            abs(damping) / rate,
        )
        velocity = (1 + stiffness) ** -0.5
        if ratio is not None:
            damping = xp.where(follows_statically(stiffness, damping, ratio), np.inf, damping)
        # How much of its amplitude the least damped mode loses in a period.
        decay = np.pi * damping.min()
        floor, damped = max(1e-6, epsilon(stiffness) ** 0.6), decay > 1e-9
        tolerance = select(
            damped, xp.maximum(xp.minimum(decay / 10, 2e-4), floor), max(floor, 1e-4)
        )
        weights = xp.concatenate([xp.ones_like(velocity), velocity])
        return cls(weights, tolerance, select(damped, 0.0, 10 * tolerance))

    def balance(self, monodromies: Float[Any, "k state state"]) -> Float[Any, "k state state"]:
        return monodromies * (self.weights[:, None] / self.weights[None, :])[None]


def disagreement(both: Float[Any, "2 state state"]) -> Float[Any, ""]:
    """How far apart two matrices' multipliers are, as seen in the sums of their powers.

    The entries themselves would also count errors in overdamped modes, which die out at once.
    """
    xp, squares = array_module(both), both @ both
    powers = np.arange(1, 5, dtype=both.dtype)
    sums = xp.concatenate([both, squares, squares @ both, squares @ squares]).trace(
        axis1=1, axis2=2
    )
    radius = xp.maximum(1, ((abs(sums[::2]) / both.shape[1]) ** (1 / powers)).max())
    return (abs(sums[::2] - sums[1::2]) / (powers * radius**powers)).max()


def without_family(monodromy: Monodromy, along: Vector, across: Vector) -> Monodromy:
    """Replace a free orbit's two multipliers at 1, along it and across its family, by zeros."""
    first = along / norm(along)
    second = across - first * (first @ across)
    plane = array_module(monodromy).stack([first, second / norm(second)])
    keep = np.eye(len(first), dtype=first.dtype) - plane.T @ plane
    return keep @ monodromy @ keep


def _inverse(matrix: Monodromy) -> Monodromy:
    try:
        return array_module(matrix).linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan


def count_unstable(flow: Flow, monodromy: Monodromy) -> Int[Any, ""]:
    """The number of multipliers outside the unit circle.

    Most orbits are settled by squaring the matrix until it vanishes. For the others, the Cayley
    transform takes the circle to the imaginary axis, and the matrix sign function counts.
    """
    xp, identity = flow.xp, np.eye(len(monodromy), dtype=monodromy.dtype)

    def square(state: tuple) -> tuple:
        power = state[0] @ state[0]
        return power, norm(power.ravel()), state[2] + 1

    start = monodromy, norm(monodromy.ravel()), np.int32(0)
    _, size, _ = flow.repeat_while(
        lambda s: (s[1] >= 0.9) & (s[1] < 1e8) & (s[2] < 40), square, start
    )

    def newton(state: tuple) -> tuple:
        sign, _, iteration = state
        # The first pass is the Cayley transform, 1 + 2 / (monodromy - 1).
        inverse = _inverse(sign)
        new = select(iteration == 0, identity + 2 * inverse, (sign + inverse) / 2)
        return new, (iteration == 0) | (norm((new - sign).ravel()) > 0.02), iteration + 1

    start = monodromy - identity, size >= 0.9, np.int32(0)
    sign, _, _ = flow.repeat_while(lambda s: s[1] & (s[2] < 80), newton, start)
    count = (sign.trace() + len(sign)) / 2 + 0.5
    count = xp.where(size < 0.9, 0, xp.where(xp.isfinite(count), count, UNKNOWN))
    return count.astype(np.int32)[()]


def flip_sign(monodromy: Monodromy) -> Float[Any, ""]:
    """The sign that changes at a period doubling."""
    identity = np.eye(len(monodromy), dtype=monodromy.dtype)
    return array_module(monodromy).linalg.slogdet(identity + monodromy)[0]


def is_near_real(monodromy: Monodromy) -> Bool[Any, "2"]:
    """Whether the matrix has a multiplier very near 1, and whether one very near -1."""
    identity = np.eye(len(monodromy), dtype=monodromy.dtype)
    at_one = abs(_inverse(identity - monodromy)).max()
    sizes = at_one, abs(_inverse(after(at_one, identity + monodromy))).max()
    return array_module(monodromy).stack(sizes) > 5e4
