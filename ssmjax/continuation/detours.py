"""Two ways on where shorter steps do not help: round a corner, and across a sudden veer."""

import numpy as np

from ssmjax.continuation.curve import Course, Curve, Effort, Point, Solution, Status, Vector
from ssmjax.continuation.walker import Move, Walker, propose, unit
from ssmjax.numerics import Flag, Real, norm, select

_CORNER = 1e-3  # A step shorter than this that still fails has probably passed a corner.
_HOP = 4  # How far to go along the other side, in such steps.
_VEER, _SHARP = 5, 0.5  # A sudden veer turns by _SHARP radians within _VEER of the longest steps.
_LEAPS = 3


def is_at_corner(walker: Walker) -> Flag:
    return (walker.move == Move.STEP) & (walker.step < _CORNER) & (walker.found > 0)


def look(walker: Walker) -> Walker:
    """Ask for the tangent just beyond the corner, where the failed step began its search."""
    request = walker.request._replace(effort=Effort.LOOK, stability=np.False_)
    return walker._replace(request=request, move=Move.LOOK)


def hop(course: Course, walker: Walker, seen: Solution) -> Walker:
    """Go along that tangent. A corner may turn right back, so the orientation tells which way."""
    old, new = walker.point, seen.point
    tangent = unit(new.tangent, walker.weights) * (old.orientation * new.orientation)
    request = walker.request._replace(
        guess=walker.request.guess + _HOP * walker.step * tangent,
        normal=tangent * walker.weights**2,
        stability=select(walker.blind, np.False_, course.stability & (walker.side == 0)),
        effort=Effort.STEP,
    )
    return walker._replace(request=request, move=Move.HOP, landing=Status.RUNNING)


def has_hopped(walker: Walker, solution: Solution) -> Flag:
    """Whether the hop landed near its guess, on the same curve."""
    miss = norm((solution.point.z - walker.request.guess) * walker.weights)
    return (miss < _HOP * walker.step) & (solution.point.orientation == walker.point.orientation)


def _turn(old: Point, new: Point, weights: Vector) -> Real:
    return norm((unit(new.tangent, weights) - unit(old.tangent, weights)) * weights)


def is_veering(course: Course, walker: Walker) -> Flag:
    anchor = walker.anchor
    near = norm((walker.point.z - anchor.point.z) * walker.weights) < _VEER * course.max_step
    turned = _turn(anchor.point, walker.point, walker.weights) > _SHARP
    creeping = walker.step < 0.05 * course.max_step
    return (turned | creeping) & near & (anchor.kept > 0) & (anchor.leaps < _LEAPS)


def leap(curve: Curve, course: Course, walker: Walker) -> Walker:
    """Go straight on from the anchor, further at each try. A failure leaves the walker in place."""
    anchor = walker.anchor
    length = norm((walker.point.z - anchor.point.z) * walker.weights)
    length += course.max_step * 2.0**anchor.leaps
    aimed = propose(curve, course, walker._replace(point=anchor.point, step=length), np.False_)
    return walker._replace(
        request=aimed.request,
        landing=aimed.landing,
        move=Move.LEAP,
        anchor=anchor._replace(leaps=anchor.leaps + 1),
    )


def has_leapt(walker: Walker, solution: Solution) -> Flag:
    """Whether the leap landed near its guess, with the direction that the anchor had."""
    old, new, weights = walker.anchor.point, solution.point, walker.weights
    miss = norm((new.z - walker.request.guess) * weights) / norm((new.z - old.z) * weights)
    return (_turn(old, new, weights) < _SHARP) & (miss < 0.4)


def anchored(course: Course, walker: Walker, strain: Real) -> Walker:
    """Remember the walker's point if the step to it was long and nearly straight."""
    cruising = (strain < 0.3) & (walker.step > 0.3 * course.max_step)
    anchor = walker.anchor._replace(point=walker.point, kept=walker.kept, leaps=np.int32(0))
    return walker._replace(anchor=select(cruising, anchor, walker.anchor))
