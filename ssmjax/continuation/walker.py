"""The state of a walk along a curve, and its next pseudo-arclength step."""

from typing import NamedTuple

import numpy as np

from ssmjax.continuation.curve import (
    Course,
    Curve,
    Effort,
    Point,
    Request,
    Status,
    Vector,
    grow,
    hermite,
    pad,
)
from ssmjax.numerics import Flag, Real, Whole, either, norm, put, select

OUTSIDE_STEP = 0.3  # The longest step outside the bounds, where points only show the way.
SAME = 100  # Two points within this many times the accuracy are the same.
_BEYOND = 1.1  # A bound or a goal within this many steps is landed on, to leave no sliver.
_AHEAD = 0.9  # The least cosine from the tangent to a goal that lies ahead, and to its tangent.


class Move:
    """What the pending request is for."""

    STEP, LOOK, HOP, LEAP = np.arange(4, dtype=np.int32)


class Anchor(NamedTuple):
    """The last point before the curve began to veer."""

    point: Point
    kept: Whole = np.int32(0)
    leaps: Whole = np.int32(0)  # How many were tried from it.


class Walker(NamedTuple):
    """All that a walk knows between two solves."""

    request: Request
    status: Whole
    point: Point
    previous: tuple[Vector, Vector]  # The point before, and its tangent.
    goal: tuple[Vector, Vector]
    mark: Vector
    met: Flag  # It has met the mark.
    anchor: Anchor
    step: Real
    floor: Real
    weights: Vector
    extent: tuple[Real, Real]  # Of the swept coordinate so far.
    move: Whole = Move.STEP
    landing: Whole = Status.RUNNING  # ENDED if the request lies on a bound, CLOSED if at the goal.
    side: Whole = np.int32(0)  # Where the next step goes: -1 below the bounds, 0 within, 1 above.
    found: Whole = np.int32(0)
    kept: Whole = np.int32(0)  # Each stretch outside the bounds counts as one point.
    away: Whole = np.int32(0)  # The points in a row outside the bounds.
    wild: Whole = np.int32(0)  # The points in a row that were slow going.
    blind: Flag = np.False_  # Stability could not be resolved, and is no longer sought.


def set_out(curve: Curve, course: Course, request: Request, active: Flag, met: Flag) -> Walker:
    """A walker whose first request finds the start of its curve."""
    size = max(len(request.guess), len(course.mark), course.goal.shape[1])
    request, goal = grow(request, size), pad(course.goal, size)
    z, zero = request.guess, request.guess.dtype.type(0)
    point = Point.plain(z, request.normal)._replace(steps=curve.flow.xp.int32(request.steps))
    return Walker(
        request=request,
        status=select(active, Status.RUNNING, Status.SKIPPED),
        point=point,
        previous=(z, request.normal),
        goal=(goal[0], goal[1]),
        mark=pad(course.mark, size),
        met=met,
        anchor=Anchor(point),
        step=zero,
        floor=zero,
        weights=curve.flow.xp.ones_like(z),
        extent=(zero + np.inf, zero - np.inf),
    )


def enlarged(walker: Walker, size: int) -> Walker:
    """The same walker with more unknowns, which makes its request again."""

    def both(pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        return pad(pair[0], size), pad(pair[1], size)

    return walker._replace(
        request=grow(walker.request, size),
        status=Status.RUNNING,
        point=grow(walker.point, size),
        previous=both(walker.previous),
        goal=both(walker.goal),
        mark=pad(walker.mark, size),
        anchor=walker.anchor._replace(point=grow(walker.anchor.point, size)),
        weights=np.pad(walker.weights, (0, size - len(walker.weights)), "edge"),
    )


def unit(vector: Vector, weights: Vector) -> Vector:
    return vector / norm(vector * weights)


def shortened(curve: Curve, course: Course, walker: Walker) -> Walker:
    """The walker with a step no longer than the course and the curve allow."""
    xp, point = curve.flow.xp, walker.point
    longest = select(walker.side == 0, course.max_step, xp.maximum(course.max_step, OUTSIDE_STEP))
    safe = curve.longest_step(course, point.z, unit(point.tangent, walker.weights))
    return walker._replace(step=xp.minimum(xp.minimum(walker.step, longest), safe))


def propose(curve: Curve, course: Course, walker: Walker, extrapolate: Flag) -> Walker:
    """Request the point one step ahead, or the bound or the goal if the step would pass it."""
    xp, swept, weights, step = curve.flow.xp, course.swept, walker.weights, walker.step
    z, tangent = walker.point.z, unit(walker.point.tangent, weights)
    behind = norm((z - walker.previous[0]) * weights)
    curved = extrapolate & (behind > SAME * course.accuracy) & (step <= 2.5 * behind)
    slopes = behind * unit(walker.previous[1], weights), behind * tangent

    def ahead(length: Real) -> Vector:
        return either(
            curved,
            lambda: hermite((walker.previous[0], z), slopes, 1 + length / behind),
            lambda: z + length * tangent,
        )

    guess, normal = ahead(step), tangent * weights**2
    home = (walker.goal[0] - z) * weights
    near = norm(home)
    closing = either(
        (walker.found > 3) & (near <= _BEYOND * step),
        lambda: (
            (home @ (tangent * weights) > _AHEAD * near)
            & (normal @ unit(walker.goal[1], weights) > _AHEAD)
        ),
        lambda: np.False_,
    )
    beyond = z[swept] + _BEYOND * (guess[swept] - z[swept])
    low, high = fences(course, walker.side)
    bound = select(beyond < low, low, high)
    ending = ((beyond < low) | (beyond > high)) & (bound != z[swept])
    # A goal on the bound is met by landing there.
    closing &= ~(ending & ((walker.goal[0][swept] - bound) * (beyond - bound) > 0))
    ending &= ~closing

    def on_bound() -> tuple[Vector, Vector]:
        last = put(ahead(step * (bound - z[swept]) / (guess[swept] - z[swept])), swept, bound)
        return last, put(xp.zeros_like(z), swept, xp.sign(beyond - bound))

    guess, normal = either(
        ending, on_bound, lambda: (select(closing, walker.goal[0], guess), normal)
    )
    counts = ((walker.side == 0) & course.stability) | ending
    stability = counts & ~walker.blind
    request = walker.request._replace(
        guess=guess, normal=normal, stability=stability, effort=Effort.STEP, rough=~counts
    )
    landing = select(ending, Status.ENDED, select(closing, Status.CLOSED, Status.RUNNING))
    return walker._replace(request=request, landing=landing, move=Move.STEP)


def fences(course: Course, side: Whole) -> tuple[Real, Real]:
    """The values of the swept coordinate that a walk on this side may land on, but not cross."""
    low, high = course.bounds[0], course.bounds[1]
    return (
        select(side < 0, low - np.inf, select(side > 0, high, low)),
        select(side > 0, high + np.inf, select(side < 0, low, high)),
    )
