"""Periodic orbits as a curve that continuation can follow.

Lengths are measured in units of the orbit's own size and of the swept range, so that nothing
depends on the user's units.
"""

import copy

import numpy as np
from jaxtyping import Float

from ssmjax.continuation import Course, Curve, Effort, Event, Point, Request, Solution, Vector
from ssmjax.numerics import AnyArray, Flag, Flow, Real, Whole, either, norm, put, select
from ssmjax.response.curves.events import PERIOD_DOUBLING, TORUS, PeriodDoubling, Torus
from ssmjax.response.methods.corrector import Corrector, forces_at
from ssmjax.response.methods.equations import (
    AMPLITUDE,
    FREQUENCY,
    RMS,
    STATIC_RATIO,
    UNKNOWNS,
    Equations,
    natural_scales,
    size_of,
)
from ssmjax.response.methods.floquet import is_near_real
from ssmjax.response.methods.method import Method

_SLACK = 30  # How much less accurate a point may be if it only shows the way.
_EXPLICIT_STEPS = 2048  # Needing more, a model with very fast vectors is treated as stiff.
_PATIENCE = 6  # So it is after this many failures in a row.
_EASED_BLUR = 1e4  # How much wider a jump is spread on the way from rest.
_ROUGH_ERROR = 1e-2  # The most error at which a rough force's longest series is still kept.
_GROWING = 1 + 1e-4  # The response outgrows the force if its logarithmic slope is above this.
_WILD = 1e3  # An orbit that multiplies a disturbance by this much in a period is about to escape.


class OrbitCurve(Curve):
    """The orbits of some equations by one method. A solution's `details` is its monodromy.

    It holds values and no derivatives. `equations` may turn stiff on the way, if they prove to be.
    """

    events = PeriodDoubling(), Torus()

    def __init__(self, equations: Equations, method: Method, flow: Flow):
        sizes = [UNKNOWNS + count for count in method.unknown_counts(equations, flow.grows)]
        super().__init__(flow, sizes, equations.dtype, method.accuracy(equations.stiffness))
        self.method, self.has_corners, self.leaps = method, equations.rough, equations.free
        self._eased: Flag = np.False_
        self._failures = 0
        self._adopt(equations)
        self._poles = self._resonances()
        self._unknown = np.full((2 * equations.size,) * 2, np.nan, equations.dtype)
        # Every solve needs these, and a module is slow to ask.
        self._integrates, self._is_fixed = method.integrates, method.is_fixed

    def _adopt(self, equations: Equations) -> None:
        self.equations = equations
        self.known = self.flow.arrays(equations)
        self.corrector = Corrector(equations, self.method, self.flow)
        self._limits = self.method.step_limits(self.known, self.flow.xp)

    def eased(self, flag: Flag) -> "OrbitCurve":
        """If `flag`, a much smoother curve, since friction sticks on the way from rest."""
        if not self.equations.rough:
            return self
        other = copy.copy(self)
        if self.known.blur is not None:
            blur = self.known.blur * select(flag, _EASED_BLUR, 1.0)
            other._adopt(self.equations.but(blur=blur.astype(self.equations.dtype)))
        other._eased = flag
        return other

    def _turn_stiff(self, request: Request) -> bool:
        """A lightly damped model is known to be stiff from the start, but a damped one only now."""
        if not self.flow.grows or self.equations.stiff:
            return False
        struggles = request.steps > _EXPLICIT_STEPS or self._failures >= _PATIENCE
        fast = (STATIC_RATIO * request.guess[FREQUENCY]) ** 2
        if not struggles or self.known.stiffness.diagonal().max() < fast:
            return False
        self._adopt(self.equations.but(stiff=True))
        return True

    def forces(self, q: Float[AnyArray, "k m"], v: Float[AnyArray, "k m"]) -> AnyArray:
        """The nonlinear force at several states, in true time."""
        return self.flow.arrays(forces_at(self.equations.force, q, v))

    def unsolved(self, point: Point) -> Solution:
        return Solution(point, converged=np.False_, details=self._unknown)

    def solve(self, request: Request) -> Solution:
        """Converge on the plane, doubling the time steps until they resolve the orbit."""
        xp, accuracy = self.flow.xp, self.accuracy * select(request.rough, _SLACK, 1)

        def attempt(state: tuple) -> tuple:
            guess = select(state[0].converged, state[0].point.z, request.guess)
            asked = request._replace(guess=guess, steps=state[0].next_steps)
            steps = np.int32(0) if self._turn_stiff(asked) else asked.steps
            fewest, most = self._limits
            steps = xp.minimum(xp.maximum(steps, fewest), most)
            found, blew_up, doubt = self.corrector(asked._replace(steps=steps))
            point = found.point
            if self._integrates and self._is_fixed:
                # The user chose these steps, and is warned of this error in place of a refusal.
                point = point._replace(error=xp.maximum(point.error, doubt * accuracy))
                doubt = xp.zeros_like(doubt)
            excess = xp.maximum(doubt, point.error / accuracy) if self._integrates else doubt
            # Too few steps may blow up. But beside an orbit that they resolved, so does an escape.
            hopeful = (request.effort > Effort.STEP) | (steps < 4 * request.steps)
            again = select(found.converged, excess > 1, blew_up & hopeful & self._integrates)
            again &= steps < most
            following = select(again, 2 * steps, select(excess < 1 / 32, steps // 2, steps))
            return found._replace(point=point, next_steps=following), again

        start = self.unsolved(Point.plain(request.guess, request.guess))
        start = start._replace(next_steps=request.steps)
        found, _ = self.flow.repeat_while(lambda state: state[1], attempt, (start, np.True_))
        if self.flow.grows:
            self._failures = 0 if found.converged else self._failures + 1
        resolved = (found.point.error <= accuracy) | self._is_fixed | self._will_do(found.point)
        return found._replace(resolved=resolved)

    def _will_do(self, point: Point) -> Flag:
        """A rough force's series converges so slowly that the finest is kept, with a warning."""
        if self._integrates or not self.has_corners:
            return np.False_
        finest = self.flow.grows and len(point.z) >= self.sizes[-1]
        return self._eased | (finest & (point.error < _ROUGH_ERROR))

    def identify(self, event: Whole, solution: Solution) -> Whole:
        """Symmetry can make two real multipliers cross at once, which counts like a torus."""

        def by_multipliers() -> Whole:
            at_one, at_minus_one = self.flow.arrays(is_near_real(solution.details))
            return select(at_one, Event.BRANCH_POINT, select(at_minus_one, PERIOD_DOUBLING, event))

        return either(np.True_ & (event == TORUS), by_multipliers, lambda: event)

    def is_wild(self, solution: Solution) -> Flag:
        return self.flow.xp.abs(solution.details).max() > _WILD

    def metric(self, z: Vector, other: Vector) -> Vector:
        return put(1 / natural_scales(z, other, self.equations.free, self.flow.xp), RMS, 0)

    def weights(self, course: Course, z: Vector, floor: Real, outside: Flag) -> Vector:
        xp = self.flow.xp
        size = xp.maximum(size_of(z, xp), floor)
        span = select(outside, xp.maximum(course.span, abs(z[course.swept])), course.span)
        # A range of several octaves still needs points at its low end.
        frequency = select(course.swept == FREQUENCY, xp.minimum(span, z[FREQUENCY]), z[FREQUENCY])
        head = [select(course.swept == AMPLITUDE, 1 / span, 0), 1 / frequency, 0]
        rest = xp.full(len(z) - UNKNOWNS, 1 / select(size > 0, size, 1), z.dtype)
        return xp.concatenate([xp.asarray(head, z.dtype), rest])

    def floor(self, course: Course, floor: Real, old: Point, new: Point, first: Flag) -> Real:
        """Orbits smaller than this are measured against it."""
        xp = self.flow.xp

        def at_first() -> Real:
            # From rest, start with the linear response to the whole span, then learn the real size.
            linear = norm(new.tangent[UNKNOWNS:]) * course.span / abs(new.tangent[AMPLITUDE])
            size = size_of(new.z, xp)
            from_rest = select(linear < np.inf, linear, 0) * course.max_step
            return select(course.swept == RMS, course.span, select(size > 0, size / 10, from_rest))

        def after_rest() -> Real:
            return xp.minimum(floor, 10 * size_of(new.z, xp))

        return either(first, at_first, lambda: either(old.z[RMS] == 0, after_rest, lambda: floor))

    def _resonances(self) -> Float[AnyArray, "2 poles"]:
        """The frequencies and half widths of the linear resonances.

        A mode resonates with each harmonic of the load, and through the force with low multiples
        of the forcing frequency. A modulation pumps it at twice its own.
        """
        xp, known = self.flow.xp, self.known
        size = abs(known.load[1:]).reshape(-1, 2 * known.size).max(axis=1)
        loaded = xp.where(size > 1e-8 * size.max(), np.arange(1, len(size) + 1), 1) / known.cycles
        orders = xp.append(loaded, np.array([1, 2, 3, 1 if known.modulation is None else 0.5]))
        natural = known.stiffness.diagonal() ** 0.5
        width = xp.maximum(abs(known.damping.diagonal()) / 2, 1e-6 * natural)
        poles = xp.stack([natural, width])[:, :, None] / orders[None, None, :]
        return poles.reshape(2, -1).astype(known.dtype)

    def longest_step(self, course: Course, z: Vector, tangent: Vector) -> Real:
        """Never more than part of the way to a resonance, however little it shows from here."""
        distance = self.flow.xp.hypot(self._poles[0] - z[FREQUENCY], self._poles[1]).min()
        return select(course.swept == FREQUENCY, 0.7 * distance / abs(tangent[FREQUENCY]), np.inf)

    def is_spent(self, course: Course, point: Point, outside: Flag) -> Flag:
        """Above the range, a fold lies ahead only while the response outgrows the force."""
        z, tangent = point.z, point.tangent
        rising = (course.swept == AMPLITUDE) & (z[AMPLITUDE] * tangent[AMPLITUDE] > 0)
        growth = z[AMPLITUDE] * tangent[RMS] / (z[RMS] * tangent[AMPLITUDE])
        beyond = abs(z[AMPLITUDE]) >= self.flow.xp.abs(course.bounds).max()
        return outside & rising & beyond & ~(growth > _GROWING)
