"""Derivatives of converged orbits, by the implicit function theorem.

The solvers run on values alone. Their answer is then tied back to the live parameters by a rule
that differentiates the converged equations, so no iteration is ever differentiated or stored.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.continuation import Point, Vector
from ssmjax.numerics import (
    AnyArray,
    Flag,
    Real,
    Whole,
    after,
    brief_kernel,
    concrete,
    detach,
    epsilon,
    full_precision,
    refuse_derivative,
    small_kernel,
)
from ssmjax.response.methods.equations import Equations, across, natural_scales
from ssmjax.response.methods.fourier import Series
from ssmjax.response.methods.method import Method
from ssmjax.response.methods.newton import Bordered

FIRST_ONLY = (
    "Responses have first derivatives only. For a Hessian, take differences of the gradient."
)

# A number for each orbit, as a tree whose arrays may have derivatives too.
Measure = Callable[[Method, Equations, Vector, Whole], Real]


class Coordinate(eqx.Module):
    index: int = eqx.field(static=True)

    def __call__(self, method: Method, equations: Equations, z: Vector, steps: Whole) -> Real:
        return z[self.index]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _tie(
    method: Method,
    held: int,
    swept: int,
    equations: Equations,
    turning: Measure | None,
    values: Float[Array, "2"],
    point: Point,
    pinned: Bool[Array, ""],
) -> Vector:
    return point.z


@_tie.defjvp
@full_precision
def _tie_jvp(method: Method, held: int, swept: int, primals: tuple, tangents: tuple) -> tuple:
    equations, turning, _, point, pinned = refuse_derivative(FIRST_ONLY, primals)
    d_equations, d_turning, d_values = tangents[:3]
    z, steps = point.z, point.steps
    scales, (tangent, normal) = natural_scales(z, z, equations.free), across(point, equations.free)
    normal = jnp.where(pinned, np.arange(len(z)) == swept, normal)
    d_swept = jnp.where(pinned, d_values[1] / scales[swept], 0)
    border = jnp.stack([d_swept, d_values[0] / scales[held]])

    def moved(z: Array) -> tuple[Array, Array]:
        """The curve's point on the plane through `z`, and how the parameters move it."""
        residual, jacobian = method.linearize(equations, z, steps)
        matrix = Bordered.of(jacobian, normal, held, scales)
        if turning is not None:
            z = z + matrix.correction(z, residual) * scales
        residual_of = functools.partial(method.residual, z=z, steps=steps)
        _, d_rows = jax.jvp(lambda x: residual_of(x.but(live=True)), (equations,), (d_equations,))
        change = matrix._replace(scales=after(z, scales)).solve(border[None], -d_rows[None])
        return z, change[0] * scales

    def measured(measure: Measure, equations: Equations, points: Array) -> Real:
        return jax.vmap(lambda z: measure(method, equations, z, steps))(points)

    if turning is None:
        return z, moved(z)[1]

    # The measure must stay at its extreme. Two neighbours show how that slides along the curve.
    gap = max(epsilon(z) ** 0.22, 1e-2 * equations.rough)
    sides = np.array([[0], [-1], [1]], z.dtype)
    three, d_three = jax.vmap(moved)(z[None] + gap * sides * tangent[None])
    changes = d_turning, d_equations, d_three
    heights, d_heights = jax.jvp(measured, (turning, equations, three), changes)
    bend = (heights[1] - heights[0]) + (heights[2] - heights[0])
    slide = jnp.where(pinned | (bend == 0), 0, gap / (2 * bend)) * (d_heights[1] - d_heights[2])
    return z, d_three[0] + slide * tangent


def _by_work(function: Callable[..., AnyArray]) -> Callable[..., AnyArray]:
    """A kernel of one orbit, which is compiled without optimisation if that is little work."""
    briefly, fully = brief_kernel(function), small_kernel(function)

    @functools.wraps(function)
    def call(equations: Equations, method: Method, point: Point, *others: object) -> AnyArray:
        steps = concrete(point.steps)
        if steps is None or not method.is_brief(equations, point.z, steps.max()):
            return fully(equations, method, point, *others)
        return briefly(equations.but(brief=True), method, point, *others)

    return call


@_by_work
def live_series(equations: Equations, method: Method, point: Point) -> Series:
    """The Fourier coefficients of a point, with any derivatives."""
    return method.series(equations, point.z, point.steps)


@_by_work
def tie(
    equations: Equations,
    method: Method,
    point: Point,
    held: int,
    swept: int,
    values: tuple[Real, Real],
    pinned: Flag,
    turning: Measure | None,
) -> Vector:
    """`point.z`, with its derivatives by the equations and by `values`.

    The held coordinate follows `values[0]`. If `pinned`, the swept one follows `values[1]`. If
    not, the point stays where the measure `turning` turns, or else moves across the curve.
    """
    both = jnp.array(values, equations.dtype)
    return _tie(method, held, swept, equations, turning, both, detach(point), jnp.asarray(pinned))
