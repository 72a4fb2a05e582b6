"""Where a curve begins: at rest, at a user's orbit, beside a bifurcation, or at a linear mode."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Complex, Float

from ssmjax.continuation import Course, Path, Request, Vector, follow
from ssmjax.errors import InputError
from ssmjax.numerics import (
    AnyArray,
    Flag,
    Flow,
    Real,
    RealLike,
    Whole,
    either,
    full_precision,
    probe,
    put,
    real_vector,
    safe_sqrt,
    select,
    small_kernel,
)
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import Problem
from ssmjax.response.curves.singular import SingularCurve
from ssmjax.response.methods.corrector import Corrector
from ssmjax.response.methods.equations import (
    AMPLITUDE,
    FREQUENCY,
    RMS,
    UNKNOWNS,
    Equations,
    natural_scales,
    size_of,
)
from ssmjax.response.methods.fourier import Series, mean_product, stretch
from ssmjax.response.methods.method import Method
from ssmjax.response.methods.shooting import Shooting
from ssmjax.response.orbit import Orbit, require_orbit

GUESS_STEPS = 128
_RAMP_POINTS = 2000

Guess = Orbit | tuple[Array, ...]  # An orbit, or the displacement and velocity at time zero.


def along_axis(
    curve: OrbitCurve, z: Vector, held: int, swept: int, direction: Real | Whole, steps: Whole
) -> Request:
    """A request for the orbit near `z` with both parameters as they are."""
    normal = put(curve.flow.xp.zeros_like(z), swept, select(direction < 0, -1, 1))
    return Request(z, normal, held=np.int32(held), steps=curve.flow.xp.int32(steps))


def ramp(curve: OrbitCurve, amplitude: Real, frequency: Real) -> tuple[Course, Request]:
    """Raise the force from zero, through any folds, until it first has this amplitude."""
    z = put(np.zeros(curve.sizes[0], curve.equations.dtype), FREQUENCY, frequency)
    # The curve may swing far to the other side of zero before it arrives.
    bounds = [amplitude, select(amplitude < 0, np.inf, -np.inf)]
    span = select(amplitude == 0, 1, abs(amplitude))
    at_rest = np.True_ & (amplitude == 0)
    course = curve.plan(
        AMPLITUDE, bounds, span=span, max_step=0.5, max_points=_RAMP_POINTS, stability=at_rest
    )
    request = along_axis(curve, z, FREQUENCY, AMPLITUDE, direction=amplitude, steps=0)
    return course, request._replace(stability=at_rest)


def settle(curve: OrbitCurve, request: Request, swept: int, active: Flag = np.True_) -> Path:
    """Solve one request, refining the resolution as far as it needs."""
    course = curve.plan(swept, [-np.inf, np.inf], span=1, max_step=1, max_points=1)
    return follow(curve, course, request, active)


def checked_guess(guess: Orbit | RealLike, size: int) -> Guess:
    """An orbit, or a pair of physical vectors, for a system with this many DOFs."""
    if isinstance(guess, tuple | list | np.ndarray | jax.Array) and len(guess) == 2:
        return tuple(real_vector(part, "Each part of the guess", size) for part in guess)
    if not isinstance(guess, Orbit):
        raise InputError(
            f"The guess is a {type(guess).__name__}. Pass an Orbit, or the pair (displacement, "
            "velocity) at time zero."
        )
    require_orbit(guess, "The guess")
    if len(guess.shapes) != size:
        raise InputError(
            f"The guess has {len(guess.shapes)} DOFs and the model has {size}. Pass an orbit of "
            "the same system, or of one of its reduced models."
        )
    return guess


def from_series(
    curve: OrbitCurve | SingularCurve,
    series: Series,
    amplitude: Real,
    frequency: Real,
    size: int = 0,
) -> Vector:
    """The method's `z` for an orbit, with at least `size` entries."""
    xp, sizes, dtype = curve.flow.xp, curve.sizes, curve.dtype
    if len(sizes) > 1:  # Keep the harmonics that matter, or the guess may fall to another orbit.
        tail = np.cumsum(series.ravel()[::-1] ** 2)[::-1]
        needed = UNKNOWNS + np.sum(tail > (10 * curve.method.tolerance) ** 2 * tail[0])
        sizes = [count for count in sizes if count >= max(needed, size)] or sizes[-1:]
    head = xp.asarray([amplitude, frequency, safe_sqrt(mean_product(series, series))], dtype)
    return xp.concatenate([head, curve.method.unknowns(series.astype(dtype), sizes[0] - UNKNOWNS)])


@full_precision
def modal_series(
    curve: OrbitCurve, problem: Problem, guess: Guess, amplitude: Real, frequency: Real
) -> Series:
    """The series, in this problem's modes and period, of an orbit or from an initial state."""
    xp, equations = curve.flow.xp, curve.equations
    guess, duals = curve.flow.arrays((guess, problem.mass_shapes))
    if isinstance(guess, Orbit):
        series = guess.coefficients @ (guess.shapes.T @ duals)
        return stretch(series, equations.cycles // guess.cycles)
    q, v = guess[0] @ duals, guess[1] @ duals * equations.cycles / frequency
    if curve.method.integrates:  # Any series with this state at phase zero will do.
        return xp.stack([0 * q, q, v])
    z = xp.concatenate([xp.asarray([amplitude, frequency, 0]), q, v]).astype(equations.dtype)
    return Corrector(equations, Shooting(), curve.flow).series(z, np.int32(8 * GUESS_STEPS))


def from_guess(
    curve: OrbitCurve, problem: Problem, guess: Guess, amplitude: Real, frequency: Real
) -> Request:
    """A request for the orbit near a user's guess."""
    with np.errstate(all="ignore"):
        series = modal_series(curve, problem, guess, amplitude, frequency)
        z = from_series(curve, series, amplitude, frequency)
    return along_axis(curve, z, problem.held, problem.swept, direction=1, steps=GUESS_STEPS)


@full_precision
def nonlinear_size(curve: OrbitCurve, direction: Float[AnyArray, " m"], frequency: Real) -> Real:
    """The multiple of this displacement at which the force is a tenth of the linear one, or 1."""
    xp, known = curve.flow.xp, curve.known
    sizes = np.logspace(-12, 6, 55, dtype=known.dtype)
    q = sizes[:, None] * direction[None]
    natural = known.stiffness.diagonal()[None] ** 0.5
    ratios = ((curve.forces(q, frequency * q) / natural) ** 2).sum(1) / ((natural * q) ** 2).sum(1)
    strong = xp.where(ratios > 0.01, sizes, np.inf).min()
    return select(strong < np.inf, strong, 1 + 0 * frequency)


@small_kernel
def _other_tangent(
    equations: Equations, method: Method, held: int, z: Vector, along: Vector, steps: Whole
) -> Vector:
    """At a branch point, the direction of the other curve that is normal to the old one's."""
    scales = natural_scales(z, z, equations.free)
    old = jnp.divide(along, scales).at[RMS].set(0).at[held].set(0)
    old /= jnp.linalg.norm(old)
    # The kernel of the Jacobian is spanned by both tangents, and inverse iteration finds it.
    jacobian = method.linearize(equations, z, steps)[1] * (scales / scales[RMS])[None, :]
    axes = np.eye(len(z), dtype=z.dtype)
    matrix = jnp.concatenate([jnp.stack([old, axes[held], axes[RMS]]), jacobian[1:]])
    factors = lu_factor(matrix + jnp.finfo(z.dtype).eps * axes)

    def iterate(_: Array, new: Vector) -> Vector:
        new = lu_solve(factors, lu_solve(factors, new, trans=1).at[:UNKNOWNS].set(0))
        return new / jnp.linalg.norm(new)

    return jax.lax.fori_loop(0, 2, iterate, probe(len(z), z.dtype))


def leave_branch(curve: OrbitCurve, held: int, z: Vector, along: Vector, steps: Whole) -> Request:
    """A request for an orbit on the other curve through a branch point.

    Its plane lies parallel to the old curve, which runs `along`, so it cannot fall back there.
    """
    xp, equations = curve.flow.xp, curve.equations
    new = xp.asarray(_other_tangent(equations, curve.method, held, z, along, xp.asarray(steps)))
    scales = natural_scales(z, z, equations.free, xp)
    # Rest has no size of its own, so it takes the one at which the force sets in.
    direction = new[UNKNOWNS:].reshape(-1, equations.size).sum(0)
    typical = either(
        size_of(z, xp) > 0,
        lambda: scales[RMS],
        lambda: 5 * nonlinear_size(curve, direction, z[FREQUENCY]),
    )
    scales = xp.where(np.arange(len(z)) >= RMS, typical, scales)
    return Request(z + 0.01 * new * scales, new / scales, held=np.int32(held), steps=steps)


@small_kernel
def _whirling_modes(natural: Array, gyroscopic: Array) -> tuple[Array, Complex[Array, "m m"]]:
    # In terms of `(natural * q, v)` gyroscopic equations are skew-symmetric.
    root, size = jnp.diag(natural), len(natural)
    values, vectors = jnp.linalg.eigh(-1j * jnp.block([[0 * root, root], [-root, -gyroscopic]]))
    columns = size + jnp.argsort(jnp.argsort(natural, stable=True))
    return values[columns], vectors[:size, columns] / natural[:, None]


def linear_modes(flow: Flow, equations: Equations) -> tuple[AnyArray, Complex[AnyArray, "m m"]]:
    """The frequencies and shapes of free equations, in the order that they have without spin."""
    natural = flow.arrays(equations.stiffness).diagonal() ** 0.5
    if equations.proportional:
        return natural, np.eye(equations.size, dtype=natural.dtype)
    return flow.arrays(_whirling_modes(natural, flow.arrays(equations.damping)))


def from_mode(
    curve: OrbitCurve, frequency: Real, shape: Complex[AnyArray, " m"], pivot: int, rms: Real
) -> Request:
    """Rest is a singular point, so a backbone starts beside it, as the linear mode."""
    xp = curve.flow.xp
    shape = shape / shape[pivot]
    series = xp.stack([0 * shape.real, shape.real, -shape.imag])
    z = from_series(curve, series * (rms / mean_product(series, series) ** 0.5), 0, frequency)
    held = UNKNOWNS + curve.method.phase_unknown(curve.equations, pivot)
    return along_axis(curve, put(put(z, held, 0), RMS, rms), held, RMS, direction=1, steps=0)
