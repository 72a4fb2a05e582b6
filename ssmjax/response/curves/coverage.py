"""The walks that cover a range: from the orbits at its two ends, or from one inside it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssmjax.continuation import (
    Course,
    Curve,
    Effort,
    Path,
    Point,
    Request,
    Status,
    Vector,
    follow,
    pad,
)
from ssmjax.numerics import AnyArray, Flag, Real, Whole, blas_threads_for, either, select, take
from ssmjax.progress import counter
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import Problem
from ssmjax.response.curves.starts import along_axis, ramp
from ssmjax.response.methods.equations import AMPLITUDE, COORDINATES, FREQUENCY

Walk = Callable[..., Path]  # `follow`, with its capacity and its report.
Run = tuple[Path, ...]

_RAMP, _INWARD, _OUTWARD = np.array([0, 1, -1], np.int32)
# Each leg's end of the range, its way, and whether it starts at the bound outside that end. They
# share one loop, so that `jit` compiles one corrector.
_LEGS = (
    np.array([0, 1, 0, 0, 1, 1, 0, 0, 1, 1], np.int32),
    np.array([_RAMP, _RAMP, _INWARD, _OUTWARD, _INWARD, _OUTWARD, _RAMP, _INWARD, _RAMP, _INWARD]),
    np.arange(10) >= 6,
)


class _End(NamedTuple):
    """What is known of one end of the range."""

    seed: Vector  # The orbit that a ramp reached, or NaN.
    steps: Whole
    passed: Flag  # A walk towards this end has arrived at the bound outside it.
    frontier: AnyArray  # Where the last walk that fell short stopped, and the way back; or NaN.


class _Known(NamedTuple):
    ends: tuple[_End, _End]
    met: Flag = np.False_  # The first walk passed through the second seed.
    closed: Flag = np.False_  # The last walk came round to its own start.
    going: Flag = np.True_  # Nobody has interrupted.


@contextlib.contextmanager
def walking(curve: Curve, swept: int, limit: int, progress: bool | None) -> Iterator[Walk]:
    """`follow`, with a counter for a curve that proves to be long. A traced one cannot report."""
    show, delay = curve.flow.grows and progress is not False, 0 if progress else 10
    counting = counter("Following the branch", None, "orbit", show, delay)
    with blas_threads_for(curve.sizes[0]), counting as advance:

        def report(point: Point) -> None:
            advance(1, f"at {COORDINATES[swept]} {point.z[swept]:.5g}")

        yield functools.partial(follow, capacity=limit, report=report if curve.flow.grows else None)


def from_both_ends(
    curve: OrbitCurve,
    problem: Problem,
    course: Course,
    ends: Float[AnyArray, "2"],
    held: Real,
    walk: Walk,
) -> list[Run]:
    """Follow the curve both ways from the orbit that is first reached at each end.

    The second end's walks are needed only if the first did not pass through its orbit. If no walk
    gets past an end, as when a resonance never closes, another comes in from outside it.
    """
    flow, xp, swept = curve.flow, curve.flow.xp, problem.swept

    def leg(known: _Known, item: tuple) -> tuple[_Known, Path]:
        (end, way, outer), second = item, item[0] == 1
        side = select(ends[end] > ends[1 - end], np.int32(1), np.int32(0))
        here, inward = select(outer, course.near[side], ends[end]), way == _INWARD
        own, other = select(second, known.ends[::-1], known.ends)
        heading = select(inward, 1 - side, side)
        first_walk, needed = inward & ~second & ~outer, (swept == FREQUENCY) & ~own.passed

        def ramping() -> tuple:
            # A walk that starts from rest is itself the ramp.
            redundant = second & (swept == AMPLITUDE) & (ends[0] == 0)
            parameters = (held, here) if swept == FREQUENCY else (here, held)
            return *ramp(curve, *parameters), select(outer, needed, ~redundant)

        def walking() -> tuple:
            marked = course._replace(
                heading=heading,
                mark=select(first_walk, other.seed, course.mark),
                goal=select(inward, own.frontier, other.frontier),
            )
            wanted = (own.seed[0] == own.seed[0]) & (outer | ~(second & known.met))
            wanted &= inward | (~known.closed & (course.near[heading] != here))
            request = along_axis(curve, own.seed, problem.held, swept, 2 * heading - 1, own.steps)
            return marked, request, wanted

        planned, request, wanted = either(way == _RAMP, ramping, walking)
        path = walk(curve.eased(way == _RAMP), planned, request, wanted & known.going, ~first_walk)
        last, ended = path.last.point, path.status == Status.ENDED
        looped = (path.status == Status.CLOSED) & xp.isnan(planned.goal[0, 0])
        beyond = (2 * heading - 1) * (last.z[swept] - course.near[heading]) >= 0
        arrived = (path.found > 0) & beyond

        def walked(target: _End) -> _End:
            stopped = (path.found > 0) & ~arrived & ~looped
            frontier = select(stopped, xp.stack([last.z, -last.tangent]), target.frontier)
            return target._replace(passed=target.passed | arrived, frontier=frontier)

        ramped = own._replace(seed=last.z * select(ended, 1.0, np.nan), steps=last.steps)
        after_walk = select(inward, (own, walked(other)), (walked(own), other))
        pair = select(way == _RAMP, (ramped, other), after_walk)
        met, going = select(first_walk, path.met, known.met), path.status != Status.INTERRUPTED
        return _Known(select(second, pair[::-1], pair), met, looped, known.going & going), path

    none = _End(seed=course.mark, steps=np.int32(0), passed=np.False_, frontier=course.goal)
    paths = flow.for_each(leg, _Known((none, none)), _LEGS)
    ramps, walks = paths[:2], [*paths[2:6], paths[7], paths[9]]

    def checked(path: Path, end: int) -> Path:
        """A ramp that fails matters only where the curve has not arrived by itself."""
        status = ramps[end].status
        covers = [(x.extent[0] <= ends[end]) & (ends[end] <= x.extent[1]) for x in walks]
        failed = (status > Status.ENDED) | (status == Status.CLOSED)
        lost = (failed & ~xp.stack(covers).any()) | (status == Status.INTERRUPTED)
        told = (status == Status.UNRESOLVED) | (status == Status.INTERRUPTED)
        reason = select(told, status, Status.NO_START)
        return path._replace(status=select(lost, reason, path.status))

    def optional(path: Path, ramp: Path) -> Path:
        """From outside, a start that fails loses nothing that was promised."""
        status = select(path.status == Status.NO_START, Status.STRAYED, path.status)
        return path._replace(status=select(ramp.status == Status.INTERRUPTED, ramp.status, status))

    # A run's first path is laid in reverse, so that every piece runs from the first end.
    nothing = walks[5]._replace(found=0 * walks[5].found, status=Status.SKIPPED)
    return [
        (optional(walks[4], paths[6]),),
        (walks[1], checked(walks[0], 0)),
        (checked(walks[2], 1), walks[3]),
        (optional(walks[5], paths[8]), nothing),
    ]


def from_inside(curve: Curve, course: Course, request: Request, walk: Walk) -> Run:
    """Follow the curve both ways from the orbit on the request's plane, or one way if it closes."""

    def one_way(state: tuple, direction: Real) -> tuple[tuple, Path]:
        request, going = state
        normal = direction * pad(request.normal, len(request.guess))
        path = walk(curve, course, request._replace(normal=normal), going)
        start = take(path.points, 0)
        over = (path.status == Status.CLOSED) | (path.status == Status.INTERRUPTED)
        again = request._replace(guess=start.z, steps=start.steps, effort=Effort.STEP)
        return (again, going & ~over & (path.found > 0)), path

    directions = np.array([-1, 1], request.guess.dtype)
    return tuple(curve.flow.for_each(one_way, (request, np.True_), directions))
