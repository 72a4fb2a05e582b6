"""Newton's method for an orbit on a given plane, with the tangent of its curve."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import lu, triangular_solve
from jaxtyping import Array, Bool, Float, Int

from ssmjax.continuation import Effort, Request, Vector
from ssmjax.numerics import Real, Whole, epsilon, norm
from ssmjax.response.methods.equations import FREQUENCY, RMS, Equations, natural_scales
from ssmjax.response.methods.method import Correction, Jacobian, Method, Residual

_CHORD_REACH = 0.02  # After a longer step than this, the factors are too old to polish with.


def _after_swaps(pivots: Int[Array, " z"]) -> Int[Array, " z"]:
    """The order of the rows. JAX swaps them one by one, which on a CPU takes as long as the LU."""
    places = np.arange(len(pivots), dtype=np.int32)

    def last_swap_with(rows: Array | np.ndarray) -> Array:
        earlier = (pivots[None] == rows[:, None]) & (places[None] < places[:, None])
        return jnp.where(earlier, places[None], -1).max(axis=1)

    # Before its own swap, a place holds what the last swap with it had, and so on backwards.
    source, last = last_swap_with(places), last_swap_with(pivots)
    source = jnp.where(source < 0, places, source)
    source = jax.lax.fori_loop(0, len(places).bit_length(), lambda _, to: to[to], source)
    return jnp.where(last < 0, pivots, source[last])


class Bordered(NamedTuple):
    """The factorised Jacobian under two more rows: the plane, and the held coordinate."""

    factors: Float[Array, "z z"]
    pivots: Int[Array, " z"]
    order: Int[Array, " z"]
    scales: Float[Array, " z"]

    @classmethod
    def of(cls, jacobian: Jacobian, normal: Vector, held: Whole, scales: Array) -> "Bordered":
        place, plane = np.arange(len(scales), dtype=np.int32), normal * scales
        border = jnp.stack([plane / jnp.abs(plane).max(), (place == held).astype(scales.dtype)])
        first = (jacobian[0] - (place == RMS).astype(scales.dtype))[None]
        units = (scales / scales[RMS])[None, :]
        # LAPACK stores by columns, so it takes the transpose without a copy.
        matrix = jnp.concatenate([border, first * units, jacobian[1:] * units])
        factors, pivots, _ = lu(matrix.T)
        return cls(factors, pivots, _after_swaps(pivots), scales)

    def solve(self, border: Float[Array, "k 2"], rows: Float[Array, "k rows"]) -> Array:
        """The changes of `z`, in units of its scales, that change the equations by this much."""
        right = jnp.concatenate([border, rows / self.scales[RMS]], axis=1).T
        solve = functools.partial(triangular_solve, self.factors, left_side=True, transpose_a=True)
        right = solve(solve(right), lower=True, unit_diagonal=True)
        return jnp.zeros_like(right).at[self.order].set(right, unique_indices=True).T

    def correction(self, z: Vector, residual: Residual) -> Vector:
        return self.solve(jnp.zeros((1, 2), z.dtype), -_mismatch(z, residual)[None])[0]

    @property
    def orientation(self) -> Float[Array, ""]:
        """The sign of the determinant."""
        swapped = self.pivots != np.arange(len(self.pivots), dtype=np.int32)
        flips = swapped != (jnp.diagonal(self.factors) < 0)
        return (1 - 2 * (jnp.sum(flips, dtype=jnp.int32) % 2)).astype(self.factors.dtype)


def _mismatch(z: Vector, residual: Residual) -> Residual:
    return residual - jnp.where(np.arange(len(residual)) == 0, z[RMS], 0)


class Iterate(NamedTuple):
    z: Float[Array, " z"]
    tangent: Float[Array, " z"]
    change: Float[Array, ""]  # The length of the last step, relative to the orbit.
    previous_change: Float[Array, ""]
    iterations: Int[Array, ""]


class Outcome(NamedTuple):
    z: Float[Array, " z"]  # The guess, unless it converged.
    tangent: Float[Array, " z"]
    converged: Bool[Array, ""]
    blew_up: Bool[Array, ""]
    change: Float[Array, ""]
    matrix: Bordered
    kept: Array

    def correction(self, error: Array, both: Array) -> Correction:
        """With an estimate of its error, and the monodromies."""
        sign = self.matrix.orientation
        return Correction(self.z, self.tangent, self.converged, self.blew_up, sign, error, both)


def newton(
    method: Method,
    equations: Equations,
    request: Request,
    keep: Callable[[Jacobian], Array] = lambda jacobian: jacobian[:0],
) -> Outcome:
    """`keep` picks what the caller needs of the last Jacobian."""
    guess, steps, size = request.guess, request.steps, len(request.guess)
    # The last step is still applied, which leaves an error of about its square.
    tolerance = min(epsilon(guess) ** 0.4, method.accuracy(guess))
    if equations.rough:
        tolerance = max(tolerance, method.accuracy(guess) / 5)
    # Coordinates that are prescribed must come back exactly, free of the solve's rounding.
    crossed, held = request.normal != 0, np.arange(size, dtype=np.int32) == request.held
    prescribed = held | (crossed & (jnp.sum(crossed, dtype=jnp.int32) == 1))

    # A stiff vector turns the least error into a large stress, and so into a wrong Jacobian. So old
    # factors polish down to rounding, and new ones then give the tangent.
    refactors = equations.stiff and not method.integrates
    finest = 1e3 * epsilon(guess) if refactors else tolerance

    def mismatch(z: Vector) -> Residual:
        return _mismatch(z, method.residual(equations, z, steps))

    def move(state: Iterate, matrix: Bordered, rows: Array, along: Real) -> Iterate:
        border = jnp.array([[0, 0], [1, 0]], guess.dtype) * along
        step, turn = matrix.solve(border, -rows)
        step = jnp.where(prescribed, 0, step)
        change = method.length(equations, state.z, step)
        # A far guess moves by no more than its own size.
        z = state.z + step * matrix.scales / jnp.maximum(1, norm(step))
        tangent = jnp.where(held, 0, (1 - along) * state.tangent + turn * matrix.scales)
        return Iterate(z, tangent, change, state.change, state.iterations + 1)

    def polish(state: Iterate, matrix: Bordered) -> Iterate:
        """Steps with old factors, which also refine the tangent, for as long as they contract."""

        def chord(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
            state, first = carry[0], carry[0].iterations == 0
            values, slopes = jax.jvp(mismatch, (state.z,), (state.tangent,))
            state = move(state, matrix, jnp.stack([values, slopes]), first.astype(guess.dtype))
            return state, jnp.where(first, state.change, carry[1])

        def contracting(carry: tuple[Iterate, Array]) -> Array:
            state = carry[0]
            fast = (state.change < state.previous_change / 4) & (request.effort > Effort.LOOK)
            close = (state.change > finest) & (state.change < _CHORD_REACH)
            return (state.iterations == 0) | (close & fast)

        polished, first = jax.lax.while_loop(contracting, chord, (start._replace(z=state.z), far))
        change = jnp.where(polished.change <= tolerance, polished.change, first)
        if refactors:
            change = jnp.where(state.iterations == 0, jnp.maximum(first, 2 * tolerance), first)
        return Iterate(polished.z, polished.tangent, change, state.change, state.iterations + 1)

    def iterate(carry: tuple) -> tuple:
        state = carry[0]
        residual, jacobian = method.linearize(equations, state.z, steps)
        grown = jnp.where(np.arange(size) == RMS, jnp.maximum(state.z, residual[0]), state.z)
        scales = natural_scales(grown, guess, equations.free)
        matrix = Bordered.of(jacobian, request.normal, request.held, scales)
        if method.integrates:
            rows = _mismatch(state.z, residual)
            state = move(state, matrix, jnp.stack([rows, jnp.zeros_like(rows)]), 1)
        else:
            state = polish(state, matrix)
        return state, matrix, keep(jacobian)

    def unfinished(carry: tuple) -> Array:
        state = carry[0]
        # The first step from a guess that strains a stiff vector or a contact may well be short.
        grace = 3 if equations.stiff or equations.rough else 0
        hopeful = (state.change < state.previous_change) | (state.iterations <= grace)
        hopeful = (hopeful | (request.effort > Effort.STEP)) & (state.iterations < request.effort)
        return (state.iterations == 0) | ((state.change > tolerance) & hopeful)

    far, places = jnp.full((), jnp.inf, guess.dtype), jnp.zeros(size, jnp.int32)
    start = Iterate(jnp.asarray(guess), jnp.zeros_like(guess), far, far, jnp.int32(0))
    blank = Bordered(jnp.zeros((size, size), guess.dtype), places, places, jnp.asarray(guess))
    carry = start, blank, keep(blank.factors[2:])
    state, matrix, kept = jax.lax.while_loop(unfinished, iterate, carry)
    converged = (state.change <= tolerance) & (state.z[FREQUENCY] > 0)
    blew_up = ~jnp.isfinite(state.change) & (state.iterations == 1)
    z = jnp.where(converged, state.z, guess)
    return Outcome(z, state.tangent, converged, blew_up, state.change, matrix, kept)
