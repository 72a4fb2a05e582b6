"""The forced response over a range of frequency or amplitude."""

import numpy as np

from ssmjax.continuation import Request, Vector
from ssmjax.errors import InputError
from ssmjax.numerics import AnyArray, Real, concrete, detach, full_precision, on_device, put, stack
from ssmjax.response.bifurcation import Bifurcation
from ssmjax.response.branch import Branch
from ssmjax.response.curves.assembly import assemble, point_limit
from ssmjax.response.curves.coverage import from_both_ends, from_inside, walking
from ssmjax.response.curves.isolas import with_isolas
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import Problem, forced_problem
from ssmjax.response.curves.reach import widened
from ssmjax.response.curves.starts import checked_guess, from_guess, from_series, leave_branch
from ssmjax.response.methods.equations import AMPLITUDE, FREQUENCY
from ssmjax.response.methods.fourier import stretch
from ssmjax.response.methods.method import Method
from ssmjax.response.methods.modal_equations import Model, as_reduced
from ssmjax.response.methods.shooting import Shooting
from ssmjax.response.orbit import Orbit
from ssmjax.system import Forcing


@full_precision
def _beside(curve: OrbitCurve, problem: Problem, bifurcation: Bifurcation) -> Request:
    """A request for the first orbit of the branch that is born at the bifurcation."""
    flow, old = curve.flow, bifurcation._problem
    corrector = old.curve(problem, bifurcation).corrector
    point, shapes, duals = flow.arrays((bifurcation._point, old.shapes, problem.mass_shapes))
    factor = problem.equations.cycles // old.equations.cycles

    def convert(z: Vector, size: int = 0) -> Vector:
        series = stretch(corrector.series(z, point.steps) @ (shapes.T @ duals), factor)
        return from_series(curve, series, z[AMPLITUDE], z[FREQUENCY], size)

    z = convert(point.z)
    ahead = convert(point.z + point.tangent, len(z))[: len(z)]
    steps = flow.xp.minimum(factor * flow.xp.maximum(point.steps, 64), problem.method.max_steps)
    return leave_branch(curve, problem.held, z, ahead - z, steps)


def _start_request(
    curve: OrbitCurve, problem: Problem, ends: AnyArray, held: Real, start: Orbit | Bifurcation
) -> Request:
    """A request for the first orbit from a user's `start`, once that is checked."""
    own = curve.flow.xp.stack(curve.flow.arrays([start.amplitude, start.frequency]))
    known, bounds, kept = map(concrete, (own, ends, held))
    if known is not None and bounds is not None:
        value = known[problem.swept]
        if not bounds.min() <= value <= bounds.max():
            raise InputError(
                f"The start lies at {value:.6g}, outside the range from {bounds[0]:g} to "
                f"{bounds[1]:g}. Widen the range, or start from an orbit inside it."
            )
    if isinstance(start, Orbit):
        guess = checked_guess(start, len(problem.shapes))
        return from_guess(curve, problem, guess, *put(own, problem.held, held))
    if len(start._problem.shapes) != len(problem.shapes):
        checked_guess(start.orbit, len(problem.shapes))
    if known is not None and kept is not None and not np.isclose(known[problem.held], kept, atol=0):
        raise InputError(
            f"The bifurcation is at amplitude {known[0]:g} and frequency {known[1]:g}, which this "
            "forcing does not pass through. Use the forcing of the branch that it was found on."
        )
    return _beside(curve, problem, start)


def _cycles(start: Orbit | Bifurcation | None) -> int:
    """The number of forcing periods in the orbits of the branch from this start."""
    if start is None or isinstance(start, Orbit):
        return getattr(start, "cycles", 1)
    if not isinstance(start, Bifurcation):
        raise InputError(
            f"start is a {type(start).__name__}. Pass an Orbit or a Bifurcation; "
            "`periodic_orbit(..., guess=)` makes an Orbit from an initial state."
        )
    if start.kind not in ("branch_point", "period_doubling"):
        raise InputError(
            f"No other periodic orbits are born at a {start.kind}. Start from a branch point or "
            "a period doubling, or use `simulate` to see what happens beyond it."
        )
    return start._problem.equations.cycles * (2 if start.kind == "period_doubling" else 1)


@full_precision
def forced_response(
    model: Model,
    forcing: Forcing,
    method: Method = Shooting(),
    *,
    start: Orbit | Bifurcation | None = None,
    max_step: float = 0.07,
    max_points: int | None = None,
    progress: bool | None = None,
    isolas: bool = False,
) -> Branch:
    """The response curve of a reduced model or a whole system, over the forcing's range.

    The curve is followed through its folds, from the orbit that is first reached by raising the
    force from zero at each end of the range. It is followed outside the range too, past any
    resonance that may bend into it, for the parts that come back. If that stalls inside the range
    or is interrupted, the branch holds what was found, with `complete` false and a warning.

    Args:
        start: An `Orbit` inside the range, to follow its own curve both ways, such as an isolated
            loop. Or a branch point or period doubling, to follow the branch that is born there.
        max_step: The longest step, roughly as the relative change of the orbit.
        max_points: By default 5000, or 512 under `jit` and `vmap`, where it is the arrays' length.
        progress: Whether to show a counter. By default it appears after ten seconds.
        isolas: Whether to seek isolated loops too, along the backbones, and add them as pieces.

    >>> import ssmjax as sj
    >>> branch = forced_response(sj.models.three_mass(), sj.Forcing(0.02, (1.4, 2.6)))
    >>> print(f"{branch.peak().rms:.4f}")
    0.1077
    """
    if isinstance(forcing, Forcing) and forcing.swept is None:
        raise InputError(
            "The forcing has no range. Give its frequency or amplitude as (start, end), or call "
            "`periodic_orbit`."
        )
    model = as_reduced(model)
    problem = forced_problem(model, forcing, method, _cycles(start))
    ends = on_device(stack(getattr(forcing, str(forcing.swept))), problem.equations.dtype)
    curve = problem.curve(ends, start)
    bounds, held = curve.flow.arrays((ends, problem.held_value))
    limit = point_limit(curve, max_points, max_step)
    if isolas and not curve.flow.grows:
        raise InputError(
            "The number of isolated loops is not known under `jit` or `vmap`. Find them outside, "
            "and follow one inside with `start=`."
        )
    # Where the orbit hardly changes, this still gives some forty points at the default step.
    span = abs(bounds[1] - bounds[0]) / 3
    course = curve.plan(problem.swept, bounds, span=span, max_step=max_step, max_points=limit)
    course, backbones = widened(curve, course, problem.swept, held, start is None), -1

    with walking(curve, problem.swept, limit, progress) as walk:
        if start is None:
            runs = from_both_ends(curve, problem, course, bounds, held, walk)
        else:
            request = _start_request(curve, problem, bounds, held, detach(start))
            runs = [from_inside(curve, course, request, walk)]
        if isolas:
            runs, backbones = with_isolas(curve, problem, detach(model), course, held, runs, walk)
        # One part that runs to the default limit must not crowd out the others.
        capacity = limit * (len(runs) if max_points is None and curve.flow.grows else 1)
        return assemble(curve, problem, model, course, ends, runs, capacity, backbones)
