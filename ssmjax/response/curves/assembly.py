"""From the paths that continuation walked to one branch, with its bifurcations located."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ssmjax.continuation import UNKNOWN, Course, Curve, Point, Status, join, with_events
from ssmjax.errors import InputError, warn
from ssmjax.modal import ReducedModel
from ssmjax.numerics import AnyArray, on_device, select, whole_number
from ssmjax.response.branch import Branch
from ssmjax.response.cautions import warn_of_orbit
from ssmjax.response.curves.coverage import Run
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.outputs import complex_harmonics
from ssmjax.response.curves.problem import Problem
from ssmjax.response.methods.equations import FREQUENCY, RMS, UNKNOWNS
from ssmjax.response.orbit import UNKNOWN_STABILITY

_VISIBLE = 1e-4  # The least jump of a harmonic that counts, as a part of the orbit's size.


def point_limit(curve: Curve, max_points: int | None, max_step: float) -> int:
    """Check the two settings of a continuation, and give the most points that it may take."""
    if not (isinstance(max_step, int | float) and 0 < max_step <= 1):
        raise InputError(f"max_step is {max_step!r}. Pass a number above 0 and at most 1.")
    if max_points is None:
        return 5000 if curve.flow.grows else 512
    return whole_number(max_points, "max_points", 2)


def _resonances_passed(curve: OrbitCurve, points: Point) -> Float[AnyArray, " resonances"]:
    """The rms of a backbone where a harmonic has a pole, and so jumps against its trend."""
    rms = points.z[:, RMS]
    if len(rms) < 3:
        return rms[:0]
    series = np.array(list(map(curve.corrector.series, points.z, points.steps)))
    changes = np.diff(complex_harmonics(series.swapaxes(1, 2) / rms[:, None, None]), axis=0)
    before, jump = changes[:-1], changes[1:]
    behind = np.concatenate([changes[2:], before[-1:]])
    against = ((jump * before.conj()).real < 0) & ((jump * behind.conj()).real < 0)
    poles = against & (abs(jump) > np.maximum(_VISIBLE, np.maximum(abs(before), abs(behind))))
    return (rms[1:-1] + rms[2:])[poles.any(axis=(1, 2))] / 2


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
    """The branch of these runs, with warnings of whatever it lacks."""
    flow, xp, free = curve.flow, curve.flow.xp, problem.equations.free
    joined = join(flow, runs, course, capacity)
    # A backbone's multipliers lie on the unit circle, and its turns serve `orbits_at` alone.
    (points, piece, whole), events = with_events(curve, joined, problem.swept, problem.held, free)

    paths = [path for run in runs for path in run]
    statuses, extents = xp.stack([x.status for x in paths]), xp.stack([x.extent for x in paths])
    left_out = select(joined.whole, select(whole, 0, Status.CROWDED), Status.TOO_LONG)
    status = xp.maximum(statuses.max(), left_out)
    passed = _resonances_passed(curve, points) if free and flow.grows else np.zeros(0, curve.dtype)
    branch = Branch(
        _problem=problem.as_solved(curve),
        _ends=ends,
        _points=jax.tree.map(on_device, points),
        _events=on_device(events * (not free)),
        _status=on_device(status, np.int32),
        _last=on_device(xp.stack([x.last.point.z[:UNKNOWNS] for x in paths])[statuses.argmax()]),
        piece=on_device(piece),
        _extent=on_device(xp.stack([extents[:, 0].min(), extents[:, 1].max()])),
        _backbones=on_device(backbones, np.int32),
        _resonances=on_device(passed),
    )
    if flow.grows:
        if status > Status.STRAYED:
            warn(f"The branch is incomplete. {branch.message}")
        if not free and np.any(points.unstable == UNKNOWN):
            warn(UNKNOWN_STABILITY)
        problem.warn_if_coarse(points.error)
        if len(piece):
            largest = points.z[:, RMS].argmax()
            series = curve.corrector.series(points.z[largest], points.steps[largest])
            rate = points.z[largest, FREQUENCY] / problem.equations.cycles
            warn_of_orbit(model, series, None if free else rate)
    return branch
