"""The state of a walk along a curve, and its next pseudo-arclength step."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ssmjax.continuation.curve import (
    UNKNOWN,
    Course,
    Curve,
    Effort,
    Flag,
    Point,
    Real,
    Request,
    Status,
    Vector,
    Whole,
    grow,
    hermite,
    pad,
)
from ssmjax.numerics import either, norm, put, select

OUTSIDE_STEP = 0.3  # The longest step outside the bounds, where points only show the way.


class Move:
    """What the pending request is for."""

    STEP, LOOK, HOP, LEAP = np.arange(4, dtype=np.int32)


class Anchor(NamedTuple):
    """The last point before the curve began to veer."""

    point: Point
    kept: Whole
    leaps: Whole  # How many were tried from it.


class Walker(NamedTuple):
    request: Request
    move: Whole
    landing: Whole  # ENDED if the request lies on a bound, and CLOSED if at the goal.
    status: Whole
    point: Point
    previous: tuple[Vector, Vector]  # The point before, and its tangent.
    goal: tuple[Vector, Vector]
    mark: Vector
    anchor: Anchor
    step: Real
    floor: Real
    weights: Vector
    side: Whole  # Where the next step goes: -1 below the bounds, 0 within them, 1 above.
    found: Whole
    kept: Whole  # Each stretch outside the bounds counts as one point.
    away: Whole  # The points in a row outside the bounds.
    wild: Whole  # The points in a row that were slow going.
    met: Flag  # It has met the mark.
    blind: Flag  # Stability could not be resolved, and is no longer sought.
    extent: tuple[Real, Real]  # Of the swept coordinate so far.


def set_out(curve: Curve, course: Course, request: Request, active: Flag, met: Flag) -> Walker:
    """A walker whose first request finds the start of its curve."""
    xp, size = curve.flow.xp, max(len(request.guess), len(course.mark), course.goal.shape[1])
    request = grow(request, size)
    z, zero, none = request.guess, np.zeros((), request.guess.dtype)[()], np.int32(0)
    point = Point(z, request.normal, request.steps, zero, none + UNKNOWN, zero, zero)
    goal: Float[Any, "2 z"] = pad(course.goal, size)
    return Walker(
        request, Move.STEP, Status.RUNNING, select(active, Status.RUNNING, Status.SKIPPED), point,
        (z, request.normal), (goal[0], goal[1]), pad(course.mark, size), Anchor(point, none, none),
        zero, zero, xp.ones_like(z), none, none, none, none, none, met, np.False_,
        (zero + np.inf, zero - np.inf),
    )  # fmt: skip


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
    curved = extrapolate & (behind > 100 * course.accuracy) & (step <= 2.5 * behind)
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
        (walker.found > 3) & (near <= 1.1 * step),
        lambda: (
            (home @ (tangent * weights) > 0.9 * near)
            & (normal @ unit(walker.goal[1], weights) > 0.9)
        ),
        lambda: np.False_,
    )
    # Aim a little beyond the guess, so that the last step is not a sliver.
    beyond = z[swept] + 1.1 * (guess[swept] - z[swept])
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
    request = walker.request._replace(
        guess=put(guess, walker.request.held, z[walker.request.held]),
        normal=normal,
        stability=counts & ~walker.blind,
        effort=np.int32(Effort.STEP),
        rough=~counts,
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
