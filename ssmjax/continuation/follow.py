"""The one continuation loop, and the joining of its paths."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from ssmjax.continuation.curve import Course, Curve, Point, Request, Solution, Status, grow
from ssmjax.continuation.stepping import advance
from ssmjax.continuation.walker import enlarged, set_out
from ssmjax.numerics import AnyArray, Flag, Flow, Whole, select, take

T = TypeVar("T")


class Path(NamedTuple):
    """Points in the order met, of which the first `found` are real.

    Of each stretch outside the bounds only one point is kept.
    """

    points: Point
    found: Whole
    status: Whole
    last: Solution
    met: Flag  # Whether it met the course's mark.
    extent: Float[AnyArray, "2"]  # The lowest and the highest value of the swept coordinate.


class Pieces(NamedTuple):
    """The points of a curve that lie within its bounds, in order."""

    points: Point
    piece: Int[AnyArray, " points"]  # Which unbroken part each is on. Padding has -1.
    whole: Flag  # Whether nothing had to be left out.


def follow(
    curve: Curve,
    course: Course,
    request: Request,
    active: Flag = np.True_,
    met: Flag = np.True_,
    capacity: int = 1,
    report: Callable[[Point], None] | None = None,
) -> Path:
    """Solve `request`, and follow its curve towards the request's normal until it ends.

    Args:
        active: If false, do nothing.
        met: Whether to count the course's mark as met already.
        capacity: How many points to keep under `jit` and `vmap`.
        report: Called with each point. Given one, an interrupt keeps what was found.
    """
    flow = curve.flow

    def step(state: tuple) -> tuple:
        walker, points, last = state
        try:
            solution = curve.solve(walker.request)
            walker, moved = advance(curve, course, walker, solution)
            if report is not None and moved:
                report(walker.point)
        except KeyboardInterrupt:
            if report is None:
                raise
            return state[0]._replace(status=Status.INTERRUPTED), points, last
        points = flow.store(points, walker.kept, walker.point)
        larger = [size for size in curve.sizes if size > len(walker.point.z)]
        # Outside the bounds, two refinements are all that the way back is worth.
        if larger and walker.status == Status.UNRESOLVED:
            outside = walker.side != 0 and walker.request.rough
            worthwhile = not outside or len(larger) >= len(curve.sizes) - 2
            walker = enlarged(walker, larger[0]) if worthwhile else walker
        return walker, points, select(moved, solution, last)

    walker = set_out(curve, course, request, active, met)
    start = walker, flow.new_list(walker.point, capacity), curve.unsolved(walker.point)
    walker, points, last = flow.repeat_while(lambda s: s[0].status == Status.RUNNING, step, start)
    if flow.grows:
        size = max(len(point.z) for point in points)
        points = Point._make(map(np.array, zip(*(grow(x, size) for x in points), strict=True)))
    failed = (walker.status > Status.ENDED) & (walker.status != Status.INTERRUPTED)
    status = select(failed & (walker.side != 0), Status.STRAYED, walker.status)
    extent = flow.xp.stack(walker.extent)
    return Path(points, found=walker.kept, status=status, last=last, met=walker.met, extent=extent)


def in_order(flow: Flow, keys: Float[AnyArray, " points"], columns: T, capacity: int) -> T:
    """Sort by the keys. An infinite key is dropped, or when traced left at the end as padding."""
    order = flow.xp.argsort(keys, stable=True)
    count = min(np.isfinite(keys).sum(), capacity) if flow.grows else capacity
    return take(columns, order[:count])


def join(flow: Flow, runs: list[tuple[Path, ...]], course: Course, capacity: int) -> Pieces:
    """Put the paths end to end, and keep the points that lie within the course's bounds.

    Each run is one path, or two that left one point, of which the first is laid in reverse.
    """
    xp, size = flow.xp, max(path.points.z.shape[1] for run in runs for path in run)
    columns = []
    for run in runs:
        for number, path in enumerate(run):
            points, place = grow(path.points, size), xp.arange(len(path.points.z), dtype=np.int32)
            real = place < path.found
            if number < len(run) - 1:
                real &= (place > 0) | (run[-1].found == 0)
                points = points._replace(tangent=-points.tangent, orientation=-points.orientation)
                points, real = jax.tree.map(lambda column: column[::-1], (points, real))
            columns.append((points, real, (place == 0) & (number == 0)))
    points, real, begins = jax.tree.map(lambda *parts: xp.concatenate(parts), *columns)
    values = points.z[:, course.swept]
    inside = (course.bounds[0] <= values) & (values <= course.bounds[1])
    stretch, kept = xp.cumsum(begins | (real & ~inside), dtype=np.int32), real & inside
    keys = xp.where(kept, np.float32(0), np.float32(np.inf))
    points, stretch, real = in_order(flow, keys, (points, stretch, kept), capacity)
    piece = xp.cumsum(xp.diff(stretch, prepend=stretch[:1]) != 0, dtype=np.int32)
    return Pieces(points, xp.where(real, piece, -1), whole=real.sum() == kept.sum())
