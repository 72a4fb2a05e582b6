"""The orbits whose equations are singular, as a curve in the plane of force and frequency.

Beside the residual `R` of harmonic balance there is one more: `w' R' v`, where `v` and `w` are the
nearest to being null vectors of `R'`. A period doubling is a branch point of the doubled period.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from ssmjax.continuation import Course, Curve, Point, Request, Solution, Vector
from ssmjax.numerics import (
    Flag,
    Flow,
    Real,
    after,
    detach,
    epsilon,
    full_precision,
    norm,
    probe,
    put,
    refuse_derivative,
    small_kernel,
)
from ssmjax.response.methods.equations import AMPLITUDE, RMS, UNKNOWNS, Equations, size_of
from ssmjax.response.methods.harmonic_balance import HarmonicBalance
from ssmjax.response.methods.implicit import FIRST_ONLY

_INVERSE_ITERATIONS = 3
# A kink has no second derivative, so slopes are taken over this part of the orbit's size.
_ROUGH_GAP = 3e-3
_METHOD = HarmonicBalance()  # Its residual and its Jacobian have no settings.


class Singularity(NamedTuple):
    """The equations and the kind of point.

    Attributes:
        least: The scales of the amplitude and of the orbit, where those themselves are smaller.
        branches: Whether other orbits cross there. If not, it is a fold.
    """

    equations: Equations
    least: Float[Array, "2"]
    branches: Float[Array, ""]

    def scales(self, z: Vector, xp: ModuleType = jnp) -> Vector:
        sizes = [abs(z[AMPLITUDE]), size_of(z, xp)]
        force, size = xp.maximum(xp.stack(sizes), self.least)
        return xp.concatenate([xp.stack([force, abs(z[1])]), xp.full(len(z) - RMS, size)])


class _Frame(NamedTuple):
    """What the extended equations hold fixed near one point."""

    left: Float[Array, " rows"]
    directions: Float[Array, "3 z"]  # The null vector, and the orbit's change by each parameter.
    scales: Vector


def _slopes(equations: Equations, frame: _Frame, z: Vector) -> Float[Array, "3"]:
    """`w' R'` along each of the frame's directions."""

    def rows(z: Vector) -> Array:
        return _METHOD.residual(equations.but(live=True), z, 0)[1:] @ frame.left[1:]

    def slope(direction: Vector) -> Array:
        if not equations.rough:
            return jax.jvp(rows, (z,), (direction,))[1]
        step = _ROUGH_GAP * direction / norm(direction / frame.scales)
        return (rows(z + step) - rows(z - step)) * norm(direction / frame.scales) / (2 * _ROUGH_GAP)

    return jax.vmap(slope)(frame.directions) / frame.scales[RMS]


def _extended(kind: Singularity, z: Vector, normal: Vector) -> tuple[Array, Array, _Frame, Array]:
    """Newton's matrix and residual, their frame, and the weights of the slopes in two of the rows.

    At a branch point the orbit could slide on to the other branch. So the slope by the parameters
    must vanish too, and one more unknown, which ends as zero, pushes the residual along `w`.
    """
    equations, scales = kind.equations, kind.scales(z)
    residual, jacobian = _METHOD.linearize(equations, z, 0)
    residual = residual.at[0].add(-z[RMS]) / scales[RMS]
    jacobian = jacobian.at[0, RMS].add(-1) * (scales / scales[RMS])[None]
    identity = np.eye(len(residual), dtype=z.dtype)
    factors = lu_factor(jacobian[:, RMS:] + 8 * epsilon(z) * identity)

    def iterate(_: Array, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
        left = lu_solve(factors, vectors[0], trans=1)
        right = lu_solve(factors, left / norm(left))
        return right / norm(right), left / norm(left)

    start = probe(len(residual), z.dtype)
    right, left = jax.lax.fori_loop(0, _INVERSE_ITERATIONS, iterate, (start, start))
    pushed = jacobian[:, :RMS] - jnp.outer(left, left @ jacobian[:, :RMS])
    moved = -lu_solve(factors, pushed).T
    moved = jnp.vstack([right, moved - jnp.outer(moved @ right, right)])
    directions = jnp.hstack([np.eye(3, 2, -1, z.dtype), moved])
    frame = _Frame(left, directions * scales[None], scales)

    both = jax.jacrev(lambda z: (_slopes(equations, frame, z),) * 2, has_aux=True)
    gradients, slopes = both(z)
    gradients *= scales[None]
    across = directions[1:] @ gradients[0]
    mixing = jnp.stack([np.eye(3, dtype=z.dtype)[0], kind.branches * jnp.pad(across, (1, 0))])
    plane = normal * scales
    rows = jnp.vstack([jacobian, mixing @ gradients, plane / jnp.abs(plane).max()])
    push = jnp.concatenate([left, jnp.array([0, 1 - kind.branches, 0], z.dtype)])
    sides = jnp.pad(jnp.append(residual, mixing @ slopes), (0, 1))
    return jnp.column_stack([rows, push]), sides, frame, mixing


@small_kernel
def _correct(kind: Singularity, request: Request) -> Solution:
    guess, equations = jnp.asarray(request.guess), kind.equations
    tolerance = max(epsilon(guess) ** 0.4, 1e-5 * equations.rough)
    prescribed = (request.normal != 0) & ((request.normal != 0).sum() == 1)

    def iterate(state: tuple) -> tuple:
        z = state[0]
        matrix, sides, frame, _ = _extended(kind, z, request.normal)
        last = np.eye(len(sides), dtype=z.dtype)[-1]
        step, tangent = jnp.linalg.solve(matrix, jnp.stack([-sides, last], 1)).T
        change = jnp.where(prescribed, 0, step[:-1]) * frame.scales / jnp.maximum(1, norm(step))
        return z + change, tangent[:-1] * frame.scales, norm(step), state[3] + 1

    def unfinished(state: tuple) -> Array:
        return (state[2] > tolerance) & (state[3] < request.effort)

    start = guess, guess, jnp.full((), jnp.inf, guess.dtype), jnp.int32(0)
    z, tangent, change, _ = jax.lax.while_loop(unfinished, iterate, start)
    # The last two harmonics of the forcing bound those that are left out.
    tail = norm(z[-4 * equations.cycles * equations.size :]) / kind.scales(z)[RMS]
    point = Point.plain(z, tangent)._replace(error=tail.astype(z.dtype))
    return Solution(point, converged=(change <= tolerance) & (z[1] > 0))


class SingularCurve(Curve):
    """One kind of singular orbit, by harmonic balance. Its `z` is that of a curve of orbits."""

    def __init__(self, kind: Singularity, method: HarmonicBalance, flow: Flow):
        equations = kind.equations
        sizes = [UNKNOWNS + count for count in method.unknown_counts(equations, flow.grows)]
        super().__init__(flow, sizes, equations.dtype, method.accuracy(equations.stiffness))
        self.kind, self.method, self._known = detach(kind), method, flow.arrays(kind)

    def solve(self, request: Request) -> Solution:
        xp = self.flow.xp
        asked = Request(request.guess, request.normal, xp.asarray(request.effort, np.int32))
        found = jax.tree.map(
            lambda leaf: leaf[()],
            self.flow.arrays(_correct(self.kind, jax.tree.map(xp.asarray, asked))),
        )
        return found._replace(resolved=(found.point.error <= self.accuracy) | self.method.is_fixed)

    def metric(self, z: Vector, other: Vector) -> Vector:
        xp = self.flow.xp
        return put(1 / xp.maximum(*(self._known.scales(x, xp) for x in (z, other))), RMS, 0)

    def weights(self, course: Course, z: Vector, floor: Real, outside: Flag) -> Vector:
        return self.metric(z, z)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tie(turns: bool, kind: Singularity, shift: Array, point: Point, normal: Vector) -> Vector:
    return point.z


@_tie.defjvp
@full_precision
def _tie_jvp(turns: bool, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    kind, _, point, normal = refuse_derivative(FIRST_ONLY, primals)

    def moved(z: Vector) -> tuple[Vector, Vector]:
        """The curve's tangent on the plane through `z`, and how the equations move its point."""
        matrix, sides, frame, mixing = _extended(kind, z, normal)

        def rows(equations: Equations) -> Array:
            residual = _METHOD.residual(equations.but(live=True), z, 0) / frame.scales[RMS]
            return jnp.append(residual, mixing @ _slopes(equations, frame, z))

        change = jax.jvp(rows, (kind.equations,), (tangents[0].equations,))[1]
        inverse = jnp.linalg.inv(after(sides, matrix))[:-1] * frame.scales[:, None]
        return inverse[:, -1], inverse @ jnp.append(-change, tangents[1] / frame.scales[AMPLITUDE])

    if not turns:
        return point.z, moved(point.z)[1]
    # The force must stay at its least. Two neighbours show how that slides along the curve.
    gap = max(epsilon(point.z) ** 0.3, 1e-2 * kind.equations.rough)
    tangent = point.tangent / norm(point.tangent / kind.scales(point.z))
    sides = np.array([[0], [-1], [1]], point.z.dtype)
    slopes, changes = jax.vmap(moved)(point.z[None] + gap * sides * tangent[None])
    bend, tilt = (x[2, AMPLITUDE] - x[1, AMPLITUDE] for x in (slopes, changes))
    return point.z, changes[0] - tilt / bend * slopes[0]


@small_kernel
def tie(kind: Singularity, point: Point, amplitude: Array | None, turns: bool) -> Vector:
    """`point.z`, with its derivatives by the equations.

    It stays at an `amplitude` that is given, or where the force `turns`, or else moves across the
    curve.
    """
    point, scales = detach(point), detach(kind.scales(point.z))
    if amplitude is None:
        return _tie(
            turns, kind, jnp.zeros_like(scales[0]), point, put(point.tangent / scales**2, RMS, 0)
        )
    return _tie(False, kind, amplitude, point, put(jnp.zeros_like(scales), AMPLITUDE, 1))
