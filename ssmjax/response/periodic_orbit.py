"""One periodic orbit."""

import numpy as np

from ssmjax.continuation import Path, Status, follow
from ssmjax.errors import InputError, warn
from ssmjax.numerics import (
    Flag,
    Real,
    RealLike,
    blas_threads_for,
    full_precision,
    on_device,
    select,
)
from ssmjax.response.cautions import warn_of_orbit
from ssmjax.response.curves.messages import explain
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import forced_problem
from ssmjax.response.curves.starts import along_axis, checked_guess, from_guess, ramp, settle
from ssmjax.response.methods.equations import AMPLITUDE, FREQUENCY
from ssmjax.response.methods.method import Method
from ssmjax.response.methods.modal_equations import Model, as_reduced
from ssmjax.response.methods.shooting import Shooting
from ssmjax.response.orbit import UNKNOWN_STABILITY, Orbit
from ssmjax.system import Forcing


def _from_rest(curve: OrbitCurve, amplitude: Real, frequency: Real, active: Flag) -> Path:
    """The path that raises the force from zero. Its status is ENDED if it arrived."""
    path = follow(curve.eased(np.True_), *ramp(curve, amplitude, frequency), active)
    if not curve.has_corners:
        return path
    last, arrived = path.last.point, path.status == Status.ENDED
    request = along_axis(curve, last.z, FREQUENCY, AMPLITUDE, direction=1, steps=last.steps)
    sharp = settle(curve, request, AMPLITUDE, arrived)
    sharp = sharp._replace(status=select(sharp.found > 0, Status.ENDED, sharp.status))
    return select(arrived, sharp, path)


@full_precision
def periodic_orbit(
    model: Model,
    forcing: Forcing,
    guess: Orbit | RealLike | None = None,
    method: Method = Shooting(),
) -> Orbit:
    """The periodic response of a reduced model or a whole system to one amplitude and frequency.

    Several orbits may exist. With no guess, or when the guess does not converge, this is the one
    first reached by raising the force from zero. If there is none, the orbit is NaN with
    `converged` false, and a warning says why.

    Args:
        guess: An `Orbit` of the same system, or `(displacement, velocity)` at time zero.

    >>> import ssmjax as sj
    >>> orbit = periodic_orbit(sj.models.three_mass(), sj.Forcing(0.02, 1.5))
    >>> print(f"{orbit.rms:.4f}", orbit.stable)
    0.0081 True
    """
    if isinstance(forcing, Forcing) and forcing.swept:
        raise InputError(
            f"The forcing's {forcing.swept} is a range. Pass one number, or call `forced_response`."
        )
    model = as_reduced(model)
    problem = forced_problem(model, forcing, method, getattr(guess, "cycles", 1))
    amplitude = on_device(forcing.amplitude, problem.equations.dtype)
    start = None if guess is None else checked_guess(guess, len(problem.shapes))
    curve = problem.curve(amplitude, start)
    force, frequency = (x[()] for x in curve.flow.arrays((amplitude, problem.held_value)))

    with blas_threads_for(curve.sizes[0]):
        guessed = None
        if start is not None:
            guessed = settle(curve, from_guess(curve, problem, start, force, frequency), AMPLITUDE)
        found = np.False_ if guessed is None else guessed.found > 0
        path = _from_rest(curve, force, frequency, curve.flow.xp.logical_not(found))
    solution = path.last._replace(converged=path.status == Status.ENDED)
    solution = solution if guessed is None else select(found, guessed.last, solution)
    if curve.flow.grows and not solution.converged:
        status = max(np.int32(path.status), Status.NO_START)
        reason = explain(status, curve.equations, method, AMPLITUDE, path.last.point.z)
        warn(f"No periodic orbit was found by raising the force from zero. {reason}")
    elif curve.flow.grows and solution.point.unstable < 0:
        warn(UNKNOWN_STABILITY)
    orbit = problem.as_solved(curve).orbit(solution, amplitude, pinned=np.True_)
    problem.warn_if_coarse(orbit.error_estimate)
    warn_of_orbit(model, orbit.coefficients, frequency / orbit.cycles)
    return orbit
