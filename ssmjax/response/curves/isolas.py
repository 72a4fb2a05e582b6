"""Isolated loops, sought along the backbones.

Near resonance a forced orbit is close to a free one on which the forcing can feed in just the
energy that damping takes out. Each such point of a backbone seeds a curve.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from ssmjax.continuation import Course, Effort, Point, Request, Status, follow, pad
from ssmjax.errors import warn
from ssmjax.modal import ReducedModel
from ssmjax.numerics import norm, put
from ssmjax.response.curves.coverage import Run, Walk, from_inside
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import Problem
from ssmjax.response.curves.starts import (
    GUESS_STEPS,
    from_mode,
    from_series,
    linear_modes,
    nonlinear_size,
    settle,
)
from ssmjax.response.methods.equations import FREQUENCY, RMS, UNKNOWNS, Equations
from ssmjax.response.methods.fourier import Series, differentiate, resize
from ssmjax.response.methods.modal_equations import free_equations
from ssmjax.system import fourier_terms

_NEARBY = 3  # Backbones are followed from, and within, this factor of the range's frequencies.
_LARGER = 100  # And up to this multiple of the largest orbit that is known.
_SAMPLES = 128
_PHASES = np.linspace(0, 2 * np.pi, _SAMPLES, endpoint=False)


class _Backbone(OrbitCurve):
    window: tuple[float, float]

    def is_spent(self, course: Course, point: Point, outside: Any) -> Any:
        return np.bool_(not self.window[0] <= point.z[FREQUENCY] <= self.window[1])


def _waves(series: Series, phases: np.ndarray = _PHASES) -> Float[np.ndarray, "samples m"]:
    return (fourier_terms(phases, len(series) // 2) @ series).astype(series.dtype)


def _balance(forced: Equations, series: Series, frequency: float) -> tuple[float, Series]:
    """The least amplitude that sustains this free motion, and the motion at that phase.

    The amplitude is negative if the damping feeds the motion, and the forcing has to brake it.
    """
    q, v = _waves(series), frequency * _waves(differentiate(series))
    lost = np.mean(np.sum(v * (v @ forced.damping.T + forced.forces(q, v)), axis=1))
    power = v @ _waves(forced.load).T
    if forced.modulation is not None:
        power += np.outer(np.sum(v * (q @ forced.modulation.T), 1), _waves(forced.waveform))
    times = np.arange(_SAMPLES)
    fed = (
        power[(times[:, None] + times[None]) % _SAMPLES, times[None]].mean(1)
        * frequency**forced.power
    )
    best = np.argmax(fed if lost > 0 else -fed)
    analysis = np.linalg.pinv(fourier_terms(_PHASES, min(len(series) // 2, _SAMPLES // 3)))
    return lost / abs(fed[best]), analysis @ _waves(series, _PHASES + _PHASES[best])


def _seeds(
    curve: OrbitCurve, problem: Problem, held: float, backbone: _Backbone, points: Point
) -> Iterator[Request]:
    forced, swept = curve.known, problem.swept
    sign = -1 if swept == FREQUENCY and held < 0 else 1
    forced = forced.but(
        load=sign * forced.load,
        waveform=None if forced.waveform is None else sign * forced.waveform,
    )
    frequencies = points.z[:, FREQUENCY]
    series = [
        backbone.corrector.series(z, steps) for z, steps in zip(points.z, points.steps, strict=True)
    ]
    needed = np.array([_balance(forced, *x)[0] for x in zip(series, frequencies, strict=True)])
    for gaps in [needed - held, needed + held] if swept == FREQUENCY else [frequencies - held]:
        for left in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
            part = gaps[left] / (gaps[left] - gaps[left + 1])
            frequency = (1 - part) * frequencies[left] + part * frequencies[left + 1]
            terms = max(len(series[left]), len(series[left + 1]))
            between = (1 - part) * resize(series[left], terms) + part * resize(
                series[left + 1], terms
            )
            amplitude, motion = _balance(forced, between, frequency)
            z = put(from_series(curve, motion, abs(amplitude), frequency), problem.held, held)
            # The plane fixes the phase, and leaves the swept parameter free.
            shift = curve.method.unknowns(differentiate(motion), len(z) - UNKNOWNS)
            normal = np.pad(shift, (UNKNOWNS, 0)).astype(z.dtype)
            effort = np.int32(Effort.PATIENT)
            yield Request(
                z,
                normal,
                np.int32(problem.held),
                np.int32(GUESS_STEPS),
                np.True_,
                effort,
                np.False_,
            )


def _lies_on(curve: OrbitCurve, z: np.ndarray, runs: list[Run], course: Course) -> bool:
    """Whether an orbit is on a chord of the paths, to within what the chord misses of its arc."""
    for path in (path for run in runs for path in run if path.found > 1):
        size = max(len(z), path.points.z.shape[1])
        here, points = pad(z, size), pad(path.points.z[: path.found], size)
        points = (points - here[None]) * curve.weights(course, here, 0, np.False_)[None]
        starts, chords = points[:-1], np.diff(points, axis=0)
        squares = np.maximum(np.sum(chords**2, 1), 1e-300)
        along = np.clip(-np.sum(starts * chords, 1) / squares, 0, 1)
        gaps = np.linalg.norm(starts + along[:, None] * chords, axis=1)
        if np.any(
            gaps < 0.06 * np.minimum(squares**0.5, 3 * course.max_step) + 30 * course.accuracy
        ):
            return True
    return False


def with_isolas(
    curve: OrbitCurve,
    problem: Problem,
    model: ReducedModel,
    course: Course,
    held: float,
    runs: list[Run],
    walk: Walk,
) -> tuple[list[Run], int]:
    """The runs with any loops added, and the number of backbones along which they were sought."""
    low, high = course.bounds if problem.swept == FREQUENCY else (held, held)
    window = low / _NEARBY, high * _NEARBY
    largest = max(x.points.z[: x.found, RMS].max(initial=0) for run in runs for x in run)
    followed, runs = 0, list(runs)
    equations = free_equations(model, high, largest)
    frequencies, shapes = linear_modes(np, curve.flow.arrays(equations))
    for frequency, shape in zip(frequencies, shapes.T, strict=True):
        if not window[0] <= frequency <= window[1]:
            continue
        backbone = _Backbone(equations, curve.method, curve.flow)
        backbone.window = window
        strong = nonlinear_size(curve, abs(shape) / norm(abs(shape)), frequency)
        first, top = min(largest or strong, strong) / 100, max(_LARGER * largest, 10 * strong)
        request = from_mode(backbone, frequency, shape, int(abs(shape).argmax()), first)
        path = follow(backbone, backbone.plan(RMS, [first, top], first, 0.15, 300, False), request)
        if path.found < 2:
            warn(
                f"The backbone at frequency {frequency:.6g} could not be started, as where two "
                "modes share a frequency, so its isolated loops were not sought. Use `start=`."
            )
            continue
        followed += 1
        for request in _seeds(curve, problem, held, backbone, path.points):
            seed = settle(curve, request, problem.swept)
            z = seed.last.point.z
            if not seed.found or not course.far[0] < z[problem.swept] < course.far[1]:
                continue
            if _lies_on(curve, z, runs, course):
                continue
            loop = course._replace(near=course.far)
            run = from_inside(curve, loop, request._replace(guess=z), walk)
            # A seed outside the range may yet be on a curve that is known inside it.
            found = np.concatenate([pad(x.points.z[: x.found], curve.sizes[-1]) for x in run])
            found = found[
                (course.bounds[0] <= found[:, problem.swept])
                & (found[:, problem.swept] <= course.bounds[1])
            ]
            if len(found) and not _lies_on(curve, found[len(found) // 2], runs, course):
                runs.append(run)
            if any(path.status == Status.INTERRUPTED for path in run):
                return runs if run is runs[-1] else [*runs, run], followed
    return runs, followed
