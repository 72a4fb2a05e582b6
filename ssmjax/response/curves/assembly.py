"""From the paths that continuation walked to one branch, with its bifurcations located."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ssmjax.continuation import UNKNOWN, Course, Status, join, with_events
from ssmjax.errors import InputError, warn
from ssmjax.modal import ReducedModel
from ssmjax.numerics import on_device, select, whole_number
from ssmjax.response.branch import Branch
from ssmjax.response.curves.coverage import Run
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import Problem, warn_if_beyond_limit
from ssmjax.response.curves.resonances import resonances_passed
from ssmjax.response.methods.equations import FREQUENCY, RMS
from ssmjax.response.orbit import UNKNOWN_STABILITY


def point_limit(curve: OrbitCurve, max_points: int | None, max_step: float) -> int:
    """Check the two settings of a continuation, and give the most points that it may take."""
    if not (isinstance(max_step, int | float) and 0 < max_step <= 1):
        raise InputError(f"max_step is {max_step!r}. Pass a number above 0 and at most 1.")
    if max_points is None:
        return 5000 if curve.flow.grows else 512
    return whole_number(max_points, "max_points", 2)


def assemble(
    curve: OrbitCurve,
    problem: Problem,
    model: ReducedModel,
    course: Course,
    ends: Float[Array, "2"],
    runs: list[Run],
    capacity: int,
    backbones: int = -1,
) -> Branch:
    flow, xp, free = curve.flow, curve.flow.xp, problem.equations.free
    points, piece, fits = join(flow, runs, problem.swept, course.bounds, capacity)
    # A backbone's multipliers lie on the unit circle, and its turns serve `orbits_at` alone.
    points, piece, events, whole = with_events(
        curve, points, piece, problem.held, problem.swept, free
    )

    paths = [path for run in runs for path in run]
    statuses, extents = (
        xp.stack(x) for x in zip(*((p.status, p.extent) for p in paths), strict=True)
    )
    status = xp.maximum(
        statuses.max(), select(fits, select(whole, 0, Status.CROWDED), Status.TOO_LONG)
    )
    last = xp.stack([path.last.point.z[:3] for path in paths])[statuses.argmax()]
    extent = xp.stack([extents[:, 0].min(), extents[:, 1].max()])
    fields: Any = (
        points,
        events * (not free),
        status.astype(np.int32),
        last,
        piece,
        extent,
        np.int32(backbones),
    )
    passed = resonances_passed(curve, points) if free and flow.grows else np.zeros(0, last.dtype)
    problem = problem.as_solved(curve)
    branch = Branch(problem, ends, *jax.tree.map(on_device, (*fields, passed)))
    if flow.grows:
        if status > Status.STRAYED:
            warn(f"The branch is incomplete. {branch.message}")
        if not free and np.any(points.unstable == UNKNOWN):
            warn(UNKNOWN_STABILITY)
        problem.warn_if_coarse(points.error)
        if len(piece) and model.limit is not None:
            largest = points.z[:, RMS].argmax()
            series = curve.corrector.series(points.z[largest], points.steps[largest])
            warn_if_beyond_limit(model, series, None if free else points.z[largest, FREQUENCY])
    return branch
