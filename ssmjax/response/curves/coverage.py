"""The walks that cover a range: from the orbits at its two ends, or from one inside it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ssmjax.continuation import Course, Effort, Path, Point, Request, Status, pad
from ssmjax.numerics import either, select
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import Problem
from ssmjax.response.curves.starts import along_axis, ramp
from ssmjax.response.methods.equations import AMPLITUDE, FREQUENCY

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

    seed: Any  # The orbit that a ramp reached, or NaN.
    steps: Any
    passed: Any  # A walk towards this end has arrived at the bound outside it.
    frontier: Any  # Where the last one that did not stopped, with its tangent reversed; or NaN.


class _Known(NamedTuple):
    ends: tuple[_End, _End]
    met: Any  # The first walk passed through the second seed.
    closed: Any  # The last walk came round to its own start.
    going: Any


def from_both_ends(
    curve: OrbitCurve,
    problem: Problem,
    course: Course,
    ends: Float[Any, "2"],
    held: Any,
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
        arrived = (path.found > 0) & (
            (2 * heading - 1) * (last.z[swept] - course.near[heading]) >= 0
        )

        def walked(target: _End) -> _End:
            stopped = (path.found > 0) & ~arrived & ~looped
            frontier = select(stopped, xp.stack([last.z, -last.tangent]), target.frontier)
            return target._replace(passed=target.passed | arrived, frontier=frontier)

        ramped = own._replace(seed=last.z * select(ended, 1.0, np.nan), steps=last.steps)
        pair = select(
            way == _RAMP,
            (ramped, other),
            select(inward, (own, walked(other)), (walked(own), other)),
        )
        met, going = select(first_walk, path.met, known.met), path.status != Status.INTERRUPTED
        return _Known(select(second, pair[::-1], pair), met, looped, known.going & going), path

    none = _End(course.mark, np.int32(0), np.False_, course.goal)
    paths = flow.for_each(leg, _Known((none, none), np.False_, np.False_, np.True_), _LEGS)
    ramps, walks = paths[:2], [*paths[2:6], paths[7], paths[9]]

    def checked(path: Path, end: int) -> Path:
        """A ramp that fails matters only where the curve has not arrived by itself."""
        status = ramps[end].status
        reached = xp.stack(
            [(x.extent[0] <= ends[end]) & (ends[end] <= x.extent[1]) for x in walks]
        ).any()
        told = (status == Status.UNRESOLVED) | (status == Status.INTERRUPTED)
        lost = ((status > Status.ENDED) | (status == Status.CLOSED)) & ~reached
        lost |= status == Status.INTERRUPTED
        return path._replace(
            status=select(lost, select(told, status, Status.NO_START), path.status)
        )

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


def from_inside(curve: OrbitCurve, course: Course, request: Request, walk: Walk) -> Run:
    """Follow the curve both ways from the orbit on the request's plane, or one way if it closes."""

    def one_way(state: tuple, direction: Any) -> tuple[tuple, Path]:
        request, going = state
        normal = direction * pad(request.normal, len(request.guess))
        path = walk(curve, course, request._replace(normal=normal), going)
        start: Point = Point._make(column[0] for column in path.points)
        over = (path.status == Status.CLOSED) | (path.status == Status.INTERRUPTED)
        again = request._replace(guess=start.z, steps=start.steps, effort=np.int32(Effort.STEP))
        return (again, going & ~over & (path.found > 0)), path

    directions = np.array([-1, 1], request.guess.dtype)
    return tuple(curve.flow.for_each(one_way, (request, np.True_), directions))
