"""Isolated loops, sought along the backbones.

Near resonance a forced orbit is close to a free one on which the forcing can feed in just the
energy that damping takes out. Each such point of a backbone seeds a curve.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ssmjax.continuation import Course, Point, Request, Status, follow, pad
from ssmjax.errors import warn
from ssmjax.modal import ReducedModel
from ssmjax.numerics import AnyArray, Flag, Real, norm, put
from ssmjax.response.curves import starts
from ssmjax.response.curves.coverage import Run, Walk, from_inside
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import Problem
from ssmjax.response.methods.corrector import forces_at
from ssmjax.response.methods.equations import FREQUENCY, RMS, UNKNOWNS
from ssmjax.response.methods.fourier import Series, differentiate, fourier_grid, resize
from ssmjax.response.methods.modal_equations import free_equations

_NEARBY = 3  # Backbones are followed from, and within, this factor of the range's frequencies.
_LARGER = 100  # And up to this multiple of the largest orbit that is known.
_SAMPLES = 128


class _Backbone(OrbitCurve):
    """A backbone that ends where its frequency leaves a window."""

    window: tuple[Real, Real]

    def is_spent(self, course: Course, point: Point, outside: Flag) -> Flag:
        return np.bool_(not self.window[0] <= point.z[FREQUENCY] <= self.window[1])


def _waves(series: Series) -> Float[np.ndarray, "samples m"]:
    return fourier_grid(len(series) // 2, _SAMPLES, series.dtype)[0] @ np.asarray(series)


def _balance(curve: OrbitCurve, sign: int, series: Series, frequency: Real) -> tuple[Real, Series]:
    """The least amplitude that sustains this free motion, and the motion at that phase.

    The amplitude is negative if the damping feeds the motion, and the forcing has to brake it.
    `sign` multiplies the load.
    """
    forced, q, v = curve.known, _waves(series), frequency * _waves(differentiate(series))
    lost = np.mean(np.sum(v * (v @ forced.damping.T + curve.forces(q, v)), axis=1))
    power = v @ _waves(forced.load).T
    if forced.modulation is not None and forced.waveform is not None:
        pulls = np.asarray(forces_at(forced.modulation, q, v))
        power += np.outer(np.sum(v * pulls, 1), _waves(forced.waveform))
    times = np.arange(_SAMPLES)
    fed = power[(times[:, None] + times[None]) % _SAMPLES, times[None]].mean(1)
    fed = sign * fed * frequency**forced.power
    best = np.argmax(fed if lost > 0 else -fed)
    analysis = fourier_grid(min(len(series) // 2, _SAMPLES // 3), _SAMPLES)[2]
    return lost / abs(fed[best]), analysis @ np.roll(q, -best, axis=0)


def _seeds(
    curve: OrbitCurve, problem: Problem, held: Real, backbone: _Backbone, points: Point
) -> Iterator[Request]:
    """A request at each point of the backbone where the forcing can just sustain the motion."""
    swept, frequencies = problem.swept, points.z[:, FREQUENCY]
    sign = -1 if swept == FREQUENCY and held < 0 else 1
    series = list(map(backbone.corrector.series, points.z, points.steps))
    needed = np.array([_balance(curve, sign, *x)[0] for x in zip(series, frequencies, strict=True)])
    for gaps in [needed - held, needed + held] if swept == FREQUENCY else [frequencies - held]:
        for left in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
            part = gaps[left] / (gaps[left] - gaps[left + 1])
            frequency = (1 - part) * frequencies[left] + part * frequencies[left + 1]
            terms = max(len(series[left]), len(series[left + 1]))
            first, second = resize(series[left], terms), resize(series[left + 1], terms)
            between = (1 - part) * first + part * second
            amplitude, motion = _balance(curve, sign, between, frequency)
            z = starts.from_series(curve, motion, np.abs(amplitude), frequency)
            # The plane fixes the phase, and leaves the swept parameter free.
            shift = curve.method.unknowns(differentiate(motion), len(z) - UNKNOWNS)
            normal = np.pad(shift, (UNKNOWNS, 0)).astype(z.dtype)
            request = Request(put(z, problem.held, held), normal, held=np.int32(problem.held))
            yield request._replace(steps=np.int32(starts.GUESS_STEPS))


def _lies_on(curve: OrbitCurve, z: AnyArray, runs: list[Run], course: Course) -> bool:
    """Whether an orbit is on a chord of the paths, to within what the chord misses of its arc."""
    for path in (path for run in runs for path in run if path.found > 1):
        size = max(len(z), path.points.z.shape[1])
        here, points = pad(z, size), pad(path.points.z[: path.found], size)
        points = (points - here[None]) * curve.weights(course, here, 0, np.False_)[None]
        tails, chords = points[:-1], np.diff(points, axis=0)
        squares = np.maximum(np.sum(chords**2, 1), 1e-300)
        along = np.clip(-np.sum(tails * chords, 1) / squares, 0, 1)
        gaps = np.linalg.norm(tails + along[:, None] * chords, axis=1)
        bulge = 0.06 * np.minimum(squares**0.5, 3 * course.max_step)
        if np.any(gaps < bulge + 30 * course.accuracy):
            return True
    return False


def with_isolas(
    curve: OrbitCurve,
    problem: Problem,
    model: ReducedModel,
    course: Course,
    held: Real,
    runs: list[Run],
    walk: Walk,
) -> tuple[list[Run], int]:
    """The runs with any loops added, and the number of backbones along which they were sought."""
    low, high = course.bounds if problem.swept == FREQUENCY else (held, held)
    window = low / _NEARBY, high * _NEARBY
    largest = max(x.points.z[: x.found, RMS].max(initial=0) for run in runs for x in run)
    followed, runs = 0, list(runs)
    equations = free_equations(model, high, largest)
    frequencies, shapes = starts.linear_modes(curve.flow, equations)
    for frequency, shape in zip(frequencies, shapes.T, strict=True):
        if not window[0] <= frequency <= window[1]:
            continue
        backbone = _Backbone(equations, curve.method, curve.flow)
        backbone.window = window
        strong = starts.nonlinear_size(curve, abs(shape) / norm(abs(shape)), frequency)
        first, top = min(largest or strong, strong) / 100, max(_LARGER * largest, 10 * strong)
        request = starts.from_mode(backbone, frequency, shape, int(abs(shape).argmax()), first)
        way = backbone.plan(
            RMS, [first, top], span=first, max_step=0.15, max_points=300, stability=np.False_
        )
        path = follow(backbone, way, request)
        if path.found < 2:
            warn(
                f"The backbone at frequency {frequency:.6g} could not be started, as where two "
                "modes share a frequency, so its isolated loops were not sought. Use `start=`."
            )
            continue
        followed += 1
        for request in _seeds(curve, problem, held, backbone, path.points):
            seed = starts.settle(curve, request, problem.swept)
            z = seed.last.point.z
            if not seed.found or not course.far[0] < z[problem.swept] < course.far[1]:
                continue
            if _lies_on(curve, z, runs, course):
                continue
            loop = course._replace(near=course.far)
            run = from_inside(curve, loop, request._replace(guess=z), walk)
            # A seed outside the range may yet be on a curve that is known inside it.
            found = np.concatenate([pad(x.points.z[: x.found], curve.sizes[-1]) for x in run])
            values = found[:, problem.swept]
            found = found[(course.bounds[0] <= values) & (values <= course.bounds[1])]
            if len(found) and not _lies_on(curve, found[len(found) // 2], runs, course):
                runs.append(run)
            if any(path.status == Status.INTERRUPTED for path in run):
                return runs if run is runs[-1] else [*runs, run], followed
    return runs, followed
