"""Whether to believe the point that a step found, and where that leaves the walk."""

import numpy as np

from ssmjax.continuation import detours
from ssmjax.continuation.curve import UNKNOWN, Course, Curve, Solution, Status, Vector
from ssmjax.continuation.walker import SAME, Move, Walker, fences, propose, shortened, unit
from ssmjax.numerics import Flag, Real, either, epsilon, norm, select

_TURN = 0.2  # The angle to aim for between one tangent and the next.
_MISS = 0.05  # The distance to aim for between guess and point, as a part of the step.
_CAREFUL = 2e-3  # The longest step over anything that might be a jump to another branch.
_SEPARATE = 0.02  # The longest step over a change of stability, so that two are told apart.
_SHORTEST_OUTSIDE = 1e-5  # Outside the bounds, a curve is not worth shorter steps.
_MAX_AWAY = 200  # The most points in a row outside the bounds.
_MAX_WILD, _CREEP = 60, 0.2  # The most wild points, with steps under this part of the longest.


def _hides_two_folds(change: Real, first: Real, second: Real) -> Flag:
    """Whether the cubic with this change and these end slopes turns back in between."""
    bend, ahead = first + second - 2 * change, 2 * first + second - 3 * change
    inside = (ahead * bend > 0) & (abs(ahead) < 3 * abs(bend))
    return (first * second > 0) & (first * bend > 0) & inside & (ahead * ahead > 3 * first * bend)


def _judge(curve: Curve, course: Course, walker: Walker, solution: Solution) -> tuple[Flag, Real]:
    """Whether an ordinary step continues the curve, and its strain, which should be about one."""
    xp, old, new, swept = curve.flow.xp, walker.point, solution.point, course.swept
    weights, step = walker.weights, walker.step
    before, after = unit(old.tangent, weights), unit(new.tangent, weights)
    turn = norm((after - before) * weights)
    # A change of resolution moves the curve itself by about the error.
    blur = 10 * course.accuracy + xp.minimum(2 * (old.error + new.error), SAME * course.accuracy)
    miss = norm((new.z - walker.request.guess) * weights) - blur
    strain = xp.maximum(turn / _TURN, miss / (_MISS * step)) * select(walker.side == 0, 1.0, 0.6)
    # A slight corner needs no detour, but no shorter step smooths it.
    corner = (step < 20 * course.accuracy) & (turn < 1.2) & (miss < step)

    length = norm((new.z - old.z) * weights)
    change = new.z[swept] - old.z[swept]
    suspect = _hides_two_folds(change, length * before[swept], length * after[swept])
    suspect |= new.orientation != old.orientation
    known = (old.unstable != UNKNOWN) & (new.unstable != UNKNOWN)
    plain_fold = (before[swept] * after[swept] < 0) & (old.unstable + new.unstable == 1)
    eventful = known & (old.unstable != new.unstable) & ~plain_fold
    hasty = (suspect & (step > _CAREFUL)) | (eventful & (step > _SEPARATE))
    return ((strain < 2) | corner) & ~hasty, strain


def _accept(
    curve: Curve, course: Course, walker: Walker, solution: Solution, strain: Real
) -> Walker:
    """The walker at the new point, with its next step's length and any reason to end."""
    xp, old, new, first = curve.flow.xp, walker.point, solution.point, walker.found == 0
    value, slope = new.z[course.swept], new.tangent[course.swept]
    low, high = course.bounds[0], course.bounds[1]
    above = (value > high) | ((value == high) & (slope > 0))
    below = (value < low) | ((value == low) & (slope < 0))
    side = select(above, np.int32(1), select(below, np.int32(-1), np.int32(0)))
    floor = curve.floor(course, walker.floor, old, new, first)
    weights = curve.weights(course, new.z, floor, side != 0)

    def is_at(z: Vector) -> Flag:
        return ~(norm((new.z - z) * weights) > SAME * course.accuracy)

    met = walker.met | either(
        value == course.bounds[course.heading], lambda: is_at(walker.mark), lambda: np.False_
    )
    closed = either(
        walker.landing == Status.CLOSED, lambda: is_at(walker.goal[0]), lambda: np.False_
    )
    end = select(above, 1, 0)
    limit = select(met & (end == course.heading), course.near[end], course.far[end])
    over = ((side != 0) & (side * (value - limit) >= 0)) | curve.is_spent(course, new, side != 0)

    away = select((value < low) | (value > high), walker.away + 1, np.int32(0))
    kept = select(walker.move == Move.LEAP, walker.anchor.kept, walker.kept) + (away < 2)
    wild = select(
        curve.is_wild(solution), walker.wild + (walker.step < _CREEP * course.max_step), np.int32(0)
    )
    status = Status.RUNNING
    for holds, reason in (
        ((kept >= course.max_points) | (away >= _MAX_AWAY), Status.TOO_LONG),
        (wild >= _MAX_WILD, Status.ESCAPED),
        (over, Status.ENDED),
        (closed, Status.CLOSED),
    ):
        status = select(holds, reason, status)

    here, fresh = (new.z, new.tangent), first | (walker.move != Move.STEP)
    step = walker.step * xp.minimum(xp.maximum(1 / strain, 0.6), 2)
    restart = first | (walker.move == Move.LEAP) | ((side != 0) & (walker.side == 0))
    moved = walker._replace(
        request=walker.request._replace(steps=solution.next_steps),
        status=status,
        point=select(closed, new._replace(z=walker.goal[0]), new),
        previous=select(fresh, here, (old.z, old.tangent)),
        goal=select(first & xp.isnan(walker.goal[0][0]), here, walker.goal),
        step=select(restart, 2 * course.max_step, step),
        floor=floor,
        weights=weights,
        side=side,
        found=walker.found + 1,
        kept=kept,
        away=away,
        wild=wild,
        met=met,
        blind=walker.blind | (walker.request.stability & (new.unstable == UNKNOWN)),
        extent=(xp.minimum(walker.extent[0], value), xp.maximum(walker.extent[1], value)),
    )
    moved = shortened(curve, course, moved)
    if not curve.leaps:
        return moved
    return detours.anchored(course, moved, select(walker.move == Move.LEAP, 0.0, strain))


def _reject(walker: Walker) -> Walker:
    shortest = select(walker.side == 0, epsilon(walker.point.z) ** 0.6, _SHORTEST_OUTSIDE)
    status = select(walker.step > shortest, Status.RUNNING, Status.STALLED)
    return walker._replace(
        step=select(walker.move == Move.LEAP, walker.step, 0.4 * walker.step),
        status=select(walker.found == 0, Status.NO_START, status),
    )


def advance(
    curve: Curve, course: Course, walker: Walker, solution: Solution
) -> tuple[Walker, Flag]:
    """Take in the answer to the walker's request, and make the next. The flag says if it moved."""
    xp, new = curve.flow.xp, solution.point
    good, strain = _judge(curve, course, walker, solution)
    if curve.has_corners:
        good = select(walker.move == Move.HOP, detours.has_hopped(walker, solution), good)
        good &= walker.move != Move.LOOK
    if curve.leaps:
        good = select(walker.move == Move.LEAP, detours.has_leapt(walker, solution), good)
    (low, high), value = fences(course, walker.side), new.z[course.swept]
    good = (good & (low <= value) & (value <= high)) | (walker.found == 0)
    good &= solution.converged & xp.isfinite(new.tangent @ new.tangent)

    moved = either(
        good, lambda: _accept(curve, course, walker, solution, strain), lambda: _reject(walker)
    )
    aimed = propose(curve, course, moved, good)
    if curve.leaps:
        veering = detours.is_veering(course, moved)
        aimed = either(veering, lambda: detours.leap(curve, course, moved), lambda: aimed)
    if curve.has_corners:
        aimed = select(~good & detours.is_at_corner(walker), detours.look(walker), aimed)
        looked = walker.move == Move.LOOK
        aimed = either(looked, lambda: detours.hop(course, walker, solution), lambda: aimed)
    # The same request can be made again with more unknowns.
    waiting = good & ~solution.resolved
    return select(waiting, walker._replace(status=Status.UNRESOLVED), aimed), good & ~waiting
