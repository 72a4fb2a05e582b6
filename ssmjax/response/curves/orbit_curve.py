"""Periodic orbits as a curve that continuation can follow.

Lengths are measured in units of the orbit's own size and of the swept range, so that nothing
depends on the user's units.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ssmjax.continuation import UNKNOWN, Course, Curve, Effort, Point, Request, Solution
from ssmjax.numerics import Flow, after, either, norm, put, select
from ssmjax.response.methods import floquet
from ssmjax.response.methods.corrector import Corrector
from ssmjax.response.methods.equations import (
    AMPLITUDE,
    FREQUENCY,
    RMS,
    STATIC_RATIO,
    UNKNOWNS,
    Equations,
    Vector,
    natural_scales,
    size_of,
)
from ssmjax.response.methods.method import Correction, Method

_SLACK = 30  # How much less accurate a point may be if it only shows the way.
_EXPLICIT_STEPS = 2048  # Needing more, a model with very fast vectors is treated as stiff.
_PATIENCE = 6  # So it is after this many failures in a row.
_EASED_BLUR = 1e4
_WILD = 1e3  # An orbit that multiplies a disturbance by this much in a period is about to escape.


class _Settings(NamedTuple):
    """What each solve needs of the method and the equations, which are slow to ask."""

    accuracy: float
    integrates: bool
    is_fixed: bool
    richardson: float
    cycles: int


class _Attempt(NamedTuple):
    found: Correction  # With the finer monodromy alone, or NaN if that is not resolved.
    family: Any
    margin: Any
    steps: Any
    following: Any  # The steps for the next attempt, or the next orbit.
    again: Any


class OrbitCurve(Curve):
    """It holds values only. `equations` may turn stiff on the way, when they prove to be."""

    def __init__(self, equations: Equations, method: Method, flow: Flow):
        self.method, self.flow = method, flow
        self.has_corners, self.leaps = equations.rough, equations.free
        self.sizes = [UNKNOWNS + count for count in method.unknown_counts(equations, flow.grows)]
        self._eased: Any = np.False_
        self._failures = 0
        self._adopt(equations)
        self._poles = self._resonances()
        self._diagonals = self.known.stiffness.diagonal(), self.known.damping.diagonal()
        self._unknown = np.full((2 * equations.size,) * 2, np.nan, equations.dtype)
        self._settings = _Settings(
            method.accuracy(self._unknown),
            method.integrates,
            method.is_fixed,
            method.richardson(equations),
            equations.cycles,
        )

    def _adopt(self, equations: Equations) -> None:
        self.equations = equations
        self.known: Any = self.flow.arrays(equations)
        self.corrector = Corrector(equations, self.method, self.flow)
        self._limits = self.method.step_limits(equations, self.known.load)

    def eased(self, flag: Any) -> "OrbitCurve":
        """If `flag`, a much smoother curve, since friction sticks on the way from rest."""
        if not self.equations.rough:
            return self
        other = copy.copy(self)
        if self.equations.blur is not None:
            blur = self.known.blur * select(flag, _EASED_BLUR, 1.0)
            other._adopt(self.equations.but(blur=blur.astype(self.equations.dtype)))
        other._eased = flag
        return other

    def _turn_stiff(self, request: Request) -> bool:
        """A lightly damped model is known to be stiff from the start, but a damped one only now."""
        if not self.flow.grows or (request.steps <= _EXPLICIT_STEPS and self._failures < _PATIENCE):
            return False
        if (
            self.equations.stiff
            or self._diagonals[0].max() < (STATIC_RATIO * request.guess[FREQUENCY]) ** 2
        ):
            return False
        self._adopt(self.equations.but(stiff=True))
        return True

    def unsolved(self, point: Point) -> Solution:
        return Solution(point, np.False_, np.False_, point.steps, self._unknown)

    def solve(self, request: Request) -> Solution:
        """Converge on the plane, doubling the time steps until they resolve the orbit."""
        xp, settings = self.flow.xp, self._settings
        accuracy = settings.accuracy * select(request.rough, _SLACK, 1)
        z, zero = request.guess, 0 * request.guess[0]

        def attempt(old: _Attempt) -> _Attempt:
            guess = select(old.found.converged, old.found.z, z)
            asked = request._replace(guess=guess, steps=old.following)
            steps = np.int32(0) if self._turn_stiff(asked) else asked.steps
            fewest, most = self._limits
            steps = xp.minimum(xp.maximum(steps, fewest), most)
            found, family = self.corrector(asked._replace(steps=steps))
            monodromy, doubt, family, margin = either(
                request.stability & found.converged,
                lambda: self._multipliers(found, family),
                lambda: (self._unknown, zero, family, zero),
            )
            error = select(found.error >= 0, found.error, zero + np.inf)
            if settings.integrates and settings.is_fixed:
                # The user chose these steps, and is warned of this error in place of a refusal.
                error, doubt = xp.maximum(error, doubt * accuracy), zero
            excess = xp.maximum(doubt, error / accuracy) if settings.integrates else doubt
            # Too few steps may blow up. But beside an orbit that they resolved, so does an escape.
            hopeful = (request.effort > Effort.STEP) | (steps < 4 * request.steps)
            again = select(
                found.converged, excess > 1, found.blew_up & hopeful & settings.integrates
            )
            again &= steps < most
            following = select(again, 2 * steps, select(excess < 1 / 32, steps // 2, steps))
            found = found._replace(
                error=error, monodromies=select(doubt <= 1, monodromy, self._unknown)
            )
            return _Attempt(found, family, margin, steps, following, again)

        nothing = Correction(z, z, np.False_, np.False_, zero, zero, self._unknown)
        family = self._unknown[: 2 * self.leaps]
        start = _Attempt(nothing, family, zero, request.steps, request.steps, np.True_)
        last = self.flow.repeat_while(lambda last: last.again, attempt, start)
        found, monodromy = last.found, last.found.monodromies
        if self.flow.grows:
            self._failures = 0 if found.converged else self._failures + 1

        unstable, flip = either(
            monodromy[0, 0] == monodromy[0, 0],
            lambda: self._stability(monodromy, last.family, last.margin),
            lambda: (np.int32(UNKNOWN), zero + np.nan),
        )
        point = Point(
            found.z, found.tangent, last.steps, found.error, unstable, found.orientation, flip
        )
        resolved = (found.error <= accuracy) | settings.is_fixed | self._will_do(point)
        return Solution(point, found.converged, resolved, last.following, monodromy)

    def _will_do(self, point: Point) -> Any:
        """A rough force's series converges so slowly that the finest is kept, with a warning."""
        if self._settings.integrates or not self.has_corners:
            return np.False_
        finest = self.flow.grows and len(point.z) >= self.sizes[-1]
        return self._eased | (finest & (point.error < 1e-2))

    def _multipliers(self, found: Correction, family: Any) -> tuple:
        """The monodromy, its error as a part of what is allowed, the family, and the margin."""
        cycles, ratio = self._settings.cycles, STATIC_RATIO if self.equations.stiff else None
        gauge = floquet.Gauge.of(
            *self._diagonals, found.z[FREQUENCY] / cycles, ratio and ratio * cycles
        )
        both = gauge.balance(found.monodromies)
        doubt = floquet.disagreement(both) / (self._settings.richardson * gauge.tolerance)
        doubt = select(doubt >= 0, doubt, np.inf + gauge.tolerance)
        return both[0], doubt, family * gauge.weights[None], gauge.margin

    def _stability(self, monodromy: floquet.Monodromy, family: Any, margin: Any) -> tuple:
        flip = floquet.flip_sign(monodromy)
        if len(family):
            moving = abs(monodromy).sum(0) > 0  # A vector that follows statically has no column.
            monodromy = floquet.without_family(monodromy, *(family * moving[None]))
        return floquet.count_unstable(self.flow, after(flip, monodromy / (1 + margin))), flip

    def real_crossings(self, solution: Solution) -> Bool[Any, "2"]:
        return floquet.is_near_real(solution.details)

    def is_wild(self, solution: Solution) -> Any:
        return abs(solution.details).max() > _WILD

    def metric(self, z: Vector, other: Vector) -> Vector:
        return put(1 / natural_scales(z, other, self.equations.free), RMS, 0)

    def weights(self, course: Course, z: Vector, floor: Any, outside: Any) -> Vector:
        xp = self.flow.xp
        size = xp.maximum(size_of(z), floor)
        span = select(outside, xp.maximum(course.span, abs(z[course.swept])), course.span)
        # A range of several octaves still needs points at its low end.
        frequency = select(course.swept == FREQUENCY, xp.minimum(span, z[FREQUENCY]), z[FREQUENCY])
        head = xp.asarray(
            [select(course.swept == AMPLITUDE, 1 / span, 0), 1 / frequency, 0], z.dtype
        )
        return xp.concatenate(
            [head, xp.full(len(z) - UNKNOWNS, 1 / select(size > 0, size, 1), z.dtype)]
        )

    def floor(self, course: Course, floor: Any, old: Point, new: Point, first: Any) -> Any:
        """Orbits smaller than this are measured against it."""
        xp = self.flow.xp

        def at_first() -> Any:
            # From rest, start with the linear response to the whole span, then learn the real size.
            linear = norm(new.tangent[UNKNOWNS:]) * course.span / abs(new.tangent[AMPLITUDE])
            size = size_of(new.z)
            guess = select(
                size > 0, size / 10, select(linear < np.inf, linear, 0) * course.max_step
            )
            return select(course.swept == RMS, course.span, guess)

        def later() -> Any:
            return either(
                old.z[RMS] == 0, lambda: xp.minimum(floor, 10 * size_of(new.z)), lambda: floor
            )

        return either(first, at_first, later)

    def _resonances(self) -> Float[Any, "2 poles"]:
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

    def longest_step(self, course: Course, z: Vector, tangent: Vector) -> Any:
        """Never more than part of the way to a resonance, however little it shows from here."""
        distance = self.flow.xp.hypot(self._poles[0] - z[FREQUENCY], self._poles[1]).min()
        return select(course.swept == FREQUENCY, 0.7 * distance / abs(tangent[FREQUENCY]), np.inf)

    def is_spent(self, course: Course, point: Point, outside: Any) -> Any:
        """Above the range, a fold lies ahead only while the response outgrows the force."""
        z, tangent = point.z, point.tangent
        rising = (course.swept == AMPLITUDE) & (z[AMPLITUDE] * tangent[AMPLITUDE] > 0)
        growth = z[AMPLITUDE] * tangent[RMS] / (z[RMS] * tangent[AMPLITUDE])
        beyond = abs(z[AMPLITUDE]) >= abs(course.bounds).max()
        return outside & rising & beyond & ~(growth > 1 + 1e-4)

    def plan(
        self,
        swept: int,
        bounds: Any,
        span: Any,
        max_step: float,
        max_points: int,
        stability: Any = True,
    ) -> Course:
        """A course that ends at its bounds."""
        xp, dtype = self.flow.xp, self.equations.dtype
        bounds = xp.sort(xp.asarray(bounds, dtype))
        span, max_step, accuracy = xp.asarray([span, max_step, self.method.accuracy(bounds)], dtype)
        nowhere = np.full((2, self.sizes[0]), np.nan, dtype)
        return Course(
            np.int32(swept), bounds, bounds, bounds, np.int32(1), span, max_step,
            np.int32(max_points), accuracy, xp.asarray(stability)[()], nowhere[0], nowhere,
        )  # fmt: skip
