"""A fourth-order exponential Runge-Kutta solver for stiff oscillators."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import AbstractTerm as Term
from jaxtyping import Array, Float

from ssmjax.numerics import full_precision
from ssmjax.response.methods.equations import State
from ssmjax.response.methods.loops import bounded_while

_TAYLOR_TERMS = 11  # Enough for float64 once the matrix is scaled to a norm of 1/4.
_MAX_DOUBLINGS = 64

Blocks = Float[Array, "*kind blocks size size"]


def _product(left: Blocks, right: Blocks) -> Blocks:
    if left.shape[-1] > 2:
        return jnp.einsum("bij,...bjk->...bik", left, right)
    left = left.reshape((1,) * (right.ndim - 3) + left.shape)
    return left[..., :, :1] * right[..., :1, :] + left[..., :, 1:] * right[..., 1:, :]


def _double(functions: Blocks) -> Blocks:
    """`(exp - 1, phi_1, phi_2, phi_3)` at twice the argument.

    Carrying `exp - 1` keeps the slow root of an overdamped mode from drowning in rounding.
    """
    growth, first, second, third = 2 * functions + _product(functions[0], functions)
    lower = functions[2] + functions[1] / 2
    return jnp.stack([growth, first / 2, (second + functions[1]) / 4, (third + lower) / 8])


class _Tableau(NamedTuple):
    """For each of the four stages, what makes its state and what its force adds to the end.

    A stage's state is the start, changed by the start's displacement and velocity, the first
    stage's force and the previous stage's force.
    """

    state: Float[Array, "4 4 2 *block"]
    end: Float[Array, "4 2 *block"]


_NODES = np.array([0, 0.5, 0.5, 1])
# Krogstad's weights, on the two columns of exp - 1 and on phi 1 to 3, of half a step and of a step.
_WEIGHTS = np.zeros((4, 5, 2, 5))
_WEIGHTS[1:3, :2, 0, :2] = _WEIGHTS[3, :2, 1, :2] = np.eye(2)
_WEIGHTS[1, 2, 0, 2] = 0.5
_WEIGHTS[2, 2:4, 0, 2:4] = np.array([[0.5, -1], [0, 1]])
_WEIGHTS[3, 2:4, 1, 2:4] = [[1, -2], [0, 2]]
_WEIGHTS[:, 4, 1, 2:] = [[1, -3, 4], [0, 2, -4], [0, 2, -4], [0, -1, 4]]


class ExponentialRK4(diffrax.AbstractSolver):
    """Krogstad's scheme for `q'' + damping q' + stiffness q = g(t, q, q')`, forward in time.

    The left side is integrated exactly, so stiff modes do not limit the step. The state is
    `(q, q')` with shape `(2, m)`, and the term's vector field is the rest, `(0, g)`.

    Attributes:
        stiffness: A matrix, or its diagonal. With diagonals each mode is one 2 x 2 block.
        damping: In the same form.
        constant_step: Compute the exponentials once, for the first step's length.
        reversible: Let reverse-mode differentiation pass through them.
        drive: The part of the vector field that depends on time alone. It is computed for all the
            stages at once, and given to the term as its `args`.
    """

    stiffness: Float[Array, "m *m"]
    damping: Float[Array, "m *m"]
    constant_step: bool = False
    reversible: bool = True
    drive: Callable[[Array], Array] | None = None

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Term) -> int:
        return 4

    def _apply(self, matrix: Float[Array, "2 *block"], vector: Float[Array, " m"]) -> State:
        return matrix * vector[None] if self.stiffness.ndim == 1 else matrix @ vector

    def _tableau(self, step: Float[Array, ""]) -> _Tableau:
        """The exponential and its relatives come from scaling and squaring."""
        diagonal = self.stiffness.ndim == 1
        k, c = (x[:, None, None] if diagonal else x[None] for x in (self.stiffness, self.damping))
        width = k.shape[-1]
        one = jnp.broadcast_to(jnp.eye(width, dtype=k.dtype), k.shape)
        size = jax.lax.stop_gradient(step * (jnp.sqrt(jnp.abs(k).sum(2)) + jnp.abs(c).sum(2)).max())
        doublings = jnp.clip(jnp.ceil(jnp.log2(4 * size + 1)), 1, _MAX_DOUBLINGS)
        scaled = jnp.block([[0 * one, one], [-k, -c]]) * (step / 2**doublings)

        # Horner's rule passes through phi 3, 2 and 1, and ends at exp - 1.
        identity = jnp.broadcast_to(jnp.eye(2 * width, dtype=k.dtype), scaled.shape)
        terms = [1 / math.factorial(n) for n in range(_TAYLOR_TERMS + 2, 0, -1)] + [0]
        _, sums = jax.lax.scan(
            lambda total, term: (term * identity + _product(scaled, total),) * 2,
            jnp.zeros_like(scaled),
            np.array(terms, k.dtype),
        )
        *spans, _ = bounded_while(
            lambda state: state[2] < doublings,
            lambda state: (state[1], _double(state[1]), state[2] + 1),
            (sums[:-5:-1], sums[:-5:-1], jnp.zeros_like(doublings)),
            _MAX_DOUBLINGS if self.reversible else None,
        )
        split = jnp.stack(spans).reshape(2, 4, -1, 2, width, 2, width)
        split = split.transpose(0, 1, 3, 5, 2, 4, 6)
        split = split[..., 0, 0] if diagonal else split[:, :, :, :, 0]
        columns = jnp.concatenate([split[:, 0].swapaxes(1, 2), step * split[:, 1:, :, 1]], axis=1)
        combined = jnp.tensordot(_WEIGHTS.astype(k.dtype), columns, 2)
        return _Tableau(combined[:, :4], combined[:, 4])

    @full_precision
    def init(self, terms: Term, t0: Any, t1: Any, y0: State, args: Any) -> Any:
        return self._tableau(jnp.asarray(t1 - t0, y0.dtype)) if self.constant_step else None

    @full_precision
    def step(
        self, terms: Term, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        tableau = solver_state or self._tableau(jnp.asarray(t1 - t0, y0.dtype))
        apply, times = self._apply, t0 + (t1 - t0) * _NODES.astype(y0.dtype)

        def stage(carry: tuple, item: tuple) -> tuple[tuple, None]:
            (first, previous, end), (is_first, time, drive, weights) = carry, item
            parts = map(apply, weights.state, (y0[0], y0[1], first, previous))
            force = terms.vf(time, y0 + functools.reduce(jnp.add, parts), drive)[1]
            return (jnp.where(is_first, force, first), force, end + apply(weights.end, force)), None

        coast = y0 + (apply(tableau.state[3, 0], y0[0]) + apply(tableau.state[3, 1], y0[1]))
        drives = None
        if self.drive is not None:
            distinct, places = np.unique(_NODES, return_index=True, return_inverse=True)[1:]
            drives = jax.vmap(self.drive)(times[distinct])[places.astype(np.int32)]
        start = jnp.zeros_like(y0[0]), jnp.zeros_like(y0[0]), coast
        # Reverse mode is slow to compile, so for it the stages stay a loop.
        stages = _NODES == 0, times, drives, tableau
        y1 = jax.lax.scan(stage, start, stages, unroll=not self.reversible)[0][2]
        return y1, None, {"y0": y0, "y1": y1}, solver_state, diffrax.RESULTS.successful

    @full_precision
    def func(self, terms: Term, t0: Any, y0: State, args: Any) -> State:
        k, c = (jnp.diag(x) if x.ndim == 1 else x for x in (self.stiffness, self.damping))
        rest = terms.vf(t0, y0, self.drive and self.drive(t0))[1]
        return jnp.stack([y0[1], rest - k @ y0[0] - c @ y0[1]])
