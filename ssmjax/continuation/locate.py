"""The point between two points of a curve where something happens."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssmjax.continuation.curve import Curve, Effort, Event, Point, Request, Solution, hermite
from ssmjax.numerics import AnyArray, Flag, Real, Whole, epsilon, norm, select

_MAX_ITERATIONS = 60


class Target(NamedTuple):
    """An event to locate, and the coordinate that turns there or crosses `value`."""

    event: Whole
    coordinate: int
    value: Real = 0.0
    slope: Callable[[Point], Real] | None = None  # For a fold, in place of the coordinate's.


class _Search(NamedTuple):
    position: Real  # Of the next guess, from 0 at the left point to 1 at the right.
    bracket: tuple[Real, Real]  # The newest position is second.
    values: tuple[Real, Real]
    best: Solution
    iterations: Whole = np.int32(0)
    running: Flag = np.True_


def span_of(curve: Curve, left: Point, right: Point) -> tuple[list[AnyArray], AnyArray]:
    """The end slopes of the cubic between two points, and the normal of planes across it."""
    weights = curve.metric(left.z, right.z)
    chord = (right.z - left.z) * weights
    length = norm(chord)
    slopes = [x.tangent * (length / norm(x.tangent * weights)) for x in (left, right)]
    return slopes, select(length > 0, chord, left.tangent * weights) * weights


def locate(
    curve: Curve, target: Target, left: Point, right: Point, held: Whole, stability: Flag
) -> tuple[Solution, Real]:
    """The point at the target, and its position from 0 at `left` to 1 at `right`."""
    xp, event = curve.flow.xp, target.event
    slopes, normal = span_of(curve, left, right)
    effort = Effort.PATIENT if curve.has_corners else Effort.STEP
    steps = xp.maximum(left.steps, right.steps)
    request = Request(left.z, normal, effort, held=np.int32(held), steps=steps, stability=stability)
    smooth = (event == Event.FOLD) | (event == Event.CROSSING)
    sharp = smooth & (event != Event.FOLD if curve.has_corners else np.True_)
    # A given slope comes from differences, and so has fewer digits than the tangent.
    tight = epsilon(left.z) ** (0.55 if target.slope is None else 0.35)
    # Close to a branch point Newton's method is singular, so bisection stops earlier.
    tolerance = select(sharp, tight, max(1e-4, epsilon(left.z) ** 0.4))
    # Only at a singular point is a failure expected, and the last point before it good enough.
    singular = (event == Event.BRANCH_POINT) | (curve.has_corners & (event >= Event.FOLD))

    def test(point: Point) -> Real:
        """A number that changes sign at the target. They are listed in the order of `Event`."""
        slope = target.slope(point) if target.slope else point.tangent[target.coordinate]
        gap = point.z[target.coordinate] - target.value
        common = [1, 0, gap, slope / (normal @ point.tangent), point.orientation]
        own = [x.value(point, left, right) for x in curve.events]
        return xp.asarray(common + own, left.z.dtype)[event]

    def aim(search: _Search) -> _Search:
        (a, b), (at_a, at_b) = search.bracket, search.values
        secant = select(at_a == at_b, a, (a * at_b - b * at_a) / (at_b - at_a))
        position = select(smooth, xp.clip(secant, 0, 1), (a + b) / 2) * (event != Event.LEFT)
        moving = (search.iterations == 0) | (abs(position - search.position) > tolerance)
        running = search.running & moving & (search.iterations < _MAX_ITERATIONS)
        return search._replace(position=position, running=running)

    def narrow(search: _Search) -> _Search:
        """One step of the Anderson-Bjorck rule, a false position that moves both of its ends."""
        guess = hermite((left.z, right.z), slopes, search.position)
        found = curve.solve(request._replace(guess=guess))
        value, (older, newer) = test(found.point), search.values
        crossed, shrink = (value > 0) != (newer > 0), 1 - value / newer
        earlier = search.best._replace(converged=search.best.converged & singular)
        narrowed = search._replace(
            bracket=(select(crossed, search.bracket[1], search.bracket[0]), search.position),
            values=(select(crossed, newer, older * select(shrink > 0, shrink, 0.5)), value),
            best=select(found.converged, found, earlier),
            iterations=search.iterations + 1,
            running=found.converged & (value != 0),
        )
        return aim(narrowed)

    zero = np.zeros((), left.z.dtype)[()]
    with np.errstate(all="ignore"):
        values, best = (test(left), test(right)), curve.unsolved(left)
        start = _Search(position=zero, bracket=(zero, zero + 1), values=values, best=best)
        start = aim(start._replace(running=xp.asarray(event != Event.NONE)[()]))
    search = curve.flow.repeat_while(lambda search: search.running, narrow, start)
    return search.best, search.position
