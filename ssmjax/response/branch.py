"""A curve of periodic orbits."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.continuation import MAX_TRACED_EVENTS, UNKNOWN, Event, Point, Solution, Status, Target
from ssmjax.errors import InputError, warn
from ssmjax.numerics import (
    AnyArray,
    Flag,
    Flow,
    Real,
    RealLike,
    ScalarLike,
    Whole,
    array_module,
    concrete,
    detach,
    epsilon,
    flow_for,
    full_precision,
    is_traced,
    masked,
    on_device,
    put,
    real_array,
    real_scalar,
    select,
    small_kernel,
    stack,
    take,
    to_host,
    whole_number,
)
from ssmjax.response.bifurcation import Bifurcation, find, solve_again
from ssmjax.response.curves import messages
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.outputs import Swing, crest, height_and_slope, modal_output
from ssmjax.response.curves.problem import Problem
from ssmjax.response.methods.equations import AMPLITUDE, COORDINATES, FREQUENCY, RMS
from ssmjax.response.methods.implicit import Coordinate, Measure
from ssmjax.response.orbit import UNKNOWN_STABILITY, Orbit
from ssmjax.response.sweeping import swept_chords
from ssmjax.response.track import Track, as_track
from ssmjax.tables import Table, Tabulated

_SAME_ORBIT = 1e-3  # Two orbits at one value are the same within this part of their rms.
_ROUNDINGS = 8  # By so many a value may miss the range, as one that was converted from hertz does.


class _Neighbours(NamedTuple):
    points: Point
    real: Bool[AnyArray, " points"]
    after: Int[AnyArray, " points"]  # Each one's successor, or itself at the end of a piece.
    joined: Bool[AnyArray, " points"]  # Whether it has one.


@small_kernel
def _live_points(branch: "Branch", points: Point, real: Bool[AnyArray, " points"]) -> Array:
    def live(item: tuple[Point, Array]) -> Array:
        point, real = item
        return jax.lax.cond(
            real, lambda: branch._problem.live(point, *branch._end_value(point.z)), lambda: point.z
        )

    return jax.lax.map(live, (points, real))


class Branch(Tabulated, eqx.Module):
    """Periodic orbits in the order that the curve meets them, located bifurcations among them.

    `branch[i]` is an `Orbit`, and `len(branch)` counts them. Under `jit` and `vmap` the arrays have
    a fixed length, padded with NaN where `mask` is false, and the tuples a fixed length, padded
    with entries that are NaN. Padding has a derivative of zero, and spoils no other.

    Attributes:
        piece: For each point, which part of the curve it is on. A new part begins where the curve
            leaves the range and comes back, and with each isolated loop. Padding has -1.
    """

    _problem: Problem
    _ends: Float[Array, "2"]
    _points: Point
    _events: Int[Array, " points"]
    _status: Int[Array, ""]
    _last: Float[Array, "3"]  # Where the continuation stopped.
    piece: Int[Array, " points"]
    _extent: Float[Array, "2"]  # How far it went, within the range or outside.
    _backbones: Int[Array, ""]  # How many were searched for isolated loops, or -1.
    _resonances: Float[Array, " resonances"]  # The rms of those that a backbone went past.
    _properties = (*COORDINATES, "stable")

    @property
    def mask(self) -> Bool[Array, " points"]:
        """Which points are real."""
        return on_device(to_host(self.piece) >= 0)

    def _end_value(self, z: AnyArray) -> tuple[Real, Flag]:
        """The end of the range that is nearer to a point, and whether the point is on it."""
        ends = to_host(self._ends)
        gaps = abs(to_host(detach(ends)) - z[self._problem.swept])
        return take(ends, gaps.argmin()), gaps.min() == 0

    def _live(self) -> tuple[Float[AnyArray, "points z"], Int[AnyArray, " points"]]:
        """Every point's `z`, with any derivatives, and its steps."""
        points, real = to_host((self._points, self.mask))
        if points.z.ndim > 2:
            return points.z, points.steps
        # Padding borrows the first point, whose derivative is finite.
        points = take(points, real * np.arange(len(real)))
        if not is_traced((self._problem, self._ends)):
            return points.z, points.steps
        return _live_points(self, points, real), points.steps

    def _masked(self, values: AnyArray) -> Array:
        """NaN in the rows of any padding."""
        return on_device(masked(self.mask, values))

    @property
    def frequency(self) -> Float[Array, " points"]:
        return self._masked(self._live()[0][..., FREQUENCY])

    @property
    def amplitude(self) -> Float[Array, " points"]:
        """Of the forcing: zero along a backbone."""
        is_forced = not self._problem.equations.free
        return self._masked(self._live()[0][..., AMPLITUDE] * is_forced + 0.0)

    @property
    def rms(self) -> Float[Array, " points"]:
        """`sqrt(mean q' M q)`."""
        return self._masked(self._live()[0][..., RMS])

    @property
    def stable(self) -> Bool[Array, " points"]:
        """Whether no multiplier lies outside the unit circle. False at a bifurcation itself."""
        unstable, events, mask = to_host((self._points.unstable, self._events, self.mask))
        if not is_traced((unstable, mask)) and np.any(mask & (unstable == UNKNOWN)):
            warn(UNKNOWN_STABILITY)
        return on_device(mask & (unstable == 0) & (events == Event.NONE))

    @property
    def error_estimate(self) -> Float[Array, " points"]:
        """Each orbit's relative error from the method's steps or harmonics."""
        return self._masked(self._points.error)

    @property
    def swept(self) -> str:
        """What `orbits_at` takes: `"frequency"`, `"amplitude"`, or `"rms"` on a backbone."""
        return COORDINATES[self._problem.swept]

    @property
    def complete(self) -> bool | Bool[Array, ""]:
        """Whether the curve was followed to the ends of the range, or until it closed."""
        complete = to_host(self._status) <= Status.STRAYED
        return bool(complete) if isinstance(complete, np.bool_) else on_device(complete)

    @property
    def message(self) -> str:
        """Why the continuation ended, and what was and was not searched."""
        status, problem = concrete(self._status), self._problem
        if status is None or status.ndim:
            return "The message is known for one branch at a time, outside `jit`."
        equations = problem.equations
        text = messages.explain(status, equations, problem.method, problem.swept, self._last)
        if equations.free:
            return text + messages.passed(np.asarray(self._resonances))
        if status == Status.CLOSED or not self.complete:
            return text
        ends, extent = to_host(detach((self._ends, self._extent)))
        return text + messages.searched(problem.swept, ends, extent, int(self._backbones))

    def _require_single(self) -> None:
        if self.piece.ndim > 1:
            raise InputError(
                "This is a batch of branches. Call this inside `jax.vmap`, or pick one with "
                "`jax.tree.map(lambda x: x[i], branches)`."
            )

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        self._require_single()
        piece = concrete(self.piece)
        if piece is None:
            raise InputError(
                "Under `jit` and `vmap` a branch has no known length. Use `mask.sum()`."
            )
        return int(np.sum(piece >= 0))

    def __iter__(self) -> Iterator[Orbit]:
        return (self[place] for place in range(len(self)))

    @full_precision
    def __getitem__(self, index: Whole | slice) -> Any:
        """The orbit at one point, or for a slice a tuple of them."""
        self._require_single()
        if isinstance(index, slice):
            return tuple(self[place] for place in range(len(self))[index])
        curve = self._problem.curve(self, index)
        points, piece = curve.flow.arrays((self._points, self.piece))
        index, count = index if is_traced(index) else operator.index(index), (piece >= 0).sum()
        place = index + (index < 0) * count
        exists = (place >= 0) & (place < count)
        if curve.flow.grows and not exists:
            raise IndexError(f"Index {index} is out of range for a branch of {count} orbits.")
        point = take(points, place)
        solution = solve_again(curve, self._problem, point, exists)
        same = solution.point._replace(z=point.z, tangent=point.tangent)
        return self._problem.orbit(
            solution._replace(point=same), *self._end_value(point.z), wanted=exists
        )

    def _bifurcations(self, wanted: Callable[[AnyArray], AnyArray]) -> tuple[Bifurcation, ...]:
        self._require_single()
        flow = flow_for(self._events)
        points, events = flow.arrays((self._points, self._events))
        places, real = flow.positions(wanted(events), MAX_TRACED_EVENTS)
        found = take(points, places), flow.xp.where(real, events[places], np.int32(Event.NONE))
        return tuple(
            Bifurcation(self._problem, *jax.tree.map(on_device, take(found, place)))
            for place in range(len(places))
        )

    @property
    def bifurcations(self) -> tuple[Bifurcation, ...]:
        return self._bifurcations(lambda events: events != Event.NONE)

    @property
    def folds(self) -> tuple[Bifurcation, ...]:
        """The bifurcations that are folds."""
        return self._bifurcations(lambda events: events == Event.FOLD)

    def _neighbours(self, flow: Flow) -> _Neighbours:
        self._require_single()
        xp, (points, piece) = flow.xp, flow.arrays((self._points, self.piece))
        here = xp.arange(len(piece))
        after = xp.minimum(here + 1, len(piece) - 1)
        joined = (after > here) & (piece == piece[after]) & (piece >= 0)
        return _Neighbours(points, piece >= 0, after=xp.where(joined, after, here), joined=joined)

    def _crossings(
        self,
        curve: OrbitCurve,
        places: Int[AnyArray, " values"],
        live: Float[AnyArray, " values"],
        real: Bool[AnyArray, " values"],
        failed: Flag = np.False_,
    ) -> Track:
        """The orbit at each value, at or just after the point of each place. Or else padding."""
        problem, swept = self._problem, self._problem.swept
        points, _, after, _ = self._neighbours(curve.flow)

        def solve(item: tuple[Whole, Real, Flag]) -> Solution:
            place, value, wanted = item
            left, right = take(points, place), take(points, after[place])
            left = select((right.z[swept] == value) & (left.z[swept] != value), right, left)
            event = select(left.z[swept] == value, Event.LEFT, Event.CROSSING)
            target = Target(select(wanted, event, Event.NONE), swept, value)
            found = find(curve, problem.held, target, left, right)
            return found._replace(point=found.point._replace(z=put(found.point.z, swept, value)))

        solutions = curve.flow.map(solve, (places, curve.flow.arrays(live), real))
        return as_track(curve.flow, problem, (solutions, live, real | failed))

    @full_precision
    def orbits_at(self, value: ScalarLike, *, max_orbits: int = 5) -> tuple[Orbit, ...]:
        """Every orbit at this value of what is swept, in branch order.

        Under `jit` and `vmap` there are always `max_orbits`: the first ones, and then padding.
        """
        problem = self._problem
        live = on_device(real_scalar(value, f"The {self.swept}"), problem.equations.dtype)
        curve = problem.curve(self, live)
        flow, xp, value = curve.flow, curve.flow.xp, curve.flow.arrays(live)
        points, real, after, joined = self._neighbours(flow)
        side = xp.sign(points.z[:, problem.swept] - value)
        exact = (side == 0) & real
        # A closed loop ends on the point that it began with.
        hits, wanted = flow.positions(exact, 2 * MAX_TRACED_EVENTS)
        z = points.z[hits, RMS:]
        same = xp.abs(z[:, None] - z[None]).max(2, initial=0) <= _SAME_ORBIT * z[:, :1]
        exact = put(exact, xp.where(wanted, hits, len(exact)), ~xp.tril(same, -1).any(1))
        crossed = exact | (joined & (side * side[after] < 0))
        places, wanted = flow.positions(crossed, whole_number(max_orbits, "max_orbits"))
        if not len(places):
            return ()
        return tuple(self._crossings(curve, places, stack([live] * len(places)), wanted))

    def _inside(self, values: RealLike) -> Float[Array, " values"]:
        """A sweep's values, checked. Those that miss an end of the range by rounding are on it."""
        live = on_device(real_array(values, "The sweep"), self._problem.equations.dtype)
        if live.ndim != 1 or not len(live):
            raise InputError(
                f"The sweep has shape {live.shape}. Pass a list with at least one {self.swept}."
            )
        given, ends = to_host(detach((live, self._ends)))
        inside = array_module(given, ends).clip(given, ends.min(), ends.max())
        outside = abs(given - inside) > _ROUNDINGS * epsilon(given) * abs(inside)
        if not is_traced(outside) and outside.any():
            raise InputError(
                f"The sweep reaches {self.swept} {given[outside][0]:.6g}, outside the branch's "
                f"range from {ends[0]:.6g} to {ends[1]:.6g}. Widen the forcing's range."
            )
        return on_device(to_host(live) + ~outside * (inside - given))

    @full_precision
    def track(self, values: RealLike) -> Track:
        """The orbits that a slow sweep through these values, in their order, stays on.

        It starts on the stable orbit of lowest rms. Where its orbit ends or turns unstable, between
        two values too, it jumps to the nearest stable one of this branch. A value that has none
        gets an orbit that is NaN. Each orbit's derivative is at its fixed value.

        >>> import ssmjax as sj
        >>> duffing = sj.System([[1.0]], [[1.0]], [[0.05]], lambda q, v: q**3, load=[1.0])
        >>> branch = sj.forced_response(duffing, sj.Forcing(0.1, (0.6, 2.0)))
        >>> [round(float(x), 2) for x in sj.observe(branch.track([1, 1.3, 1.9, 1.3]), 0).peak]
        [0.51, 1.02, 0.04, 0.15]
        """
        problem, live = self._problem, self._inside(values)
        curve, swept = problem.curve(self, live), problem.swept
        flow, xp, given = curve.flow, curve.flow.xp, curve.flow.arrays(live)
        points, _, after, joined = self._neighbours(flow)
        if not len(after):
            raise InputError(f"This branch has no orbits. {self.message}")
        events, status = flow.arrays((self._events, self._status))
        # A bifurcation is as stable as the orbit at the other end of each of its two chords.
        counts = xp.where(events == Event.NONE, points.unstable, points.unstable[after])
        others = xp.where(events[after] == Event.NONE, points.unstable[after], points.unstable)
        stable = joined & (counts == 0) & (others == 0) & (xp.minimum(events, events[after]) == 0)
        # A sweep would jump where a curve was only cut short, or its stability is unknown.
        blind = joined & (xp.minimum(counts, others) == UNKNOWN) & (xp.maximum(counts, others) == 0)
        trusted = ((status <= Status.STRAYED) | (status == Status.ESCAPED)) & ~blind.any()
        ends, usable = xp.stack([points.z, points.z[after]]), trusted | flow.grows
        places, found, leapt = swept_chords(flow, ends, stable & usable, swept, given)
        if flow.grows and not trusted:
            reason = UNKNOWN_STABILITY if self.complete else self.message
            warn(f"The sweep may jump where a real one would not. {reason}")
        if flow.grows and (lost := leapt | ~found).any():
            ending = f" {self.message}" if trusted and not self.complete else ""
            warn(
                f"On its way to {self.swept} {given[lost][0]:.6g} the sweep meets a stretch where "
                f"this branch has no stable orbit. It is NaN at {np.sum(~found)} of its values, "
                f"and a real one may not come back beyond it. Use `simulate` there.{ending}"
            )
        return self._crossings(curve, places, live, found, failed=~usable)

    @full_precision
    def peak(self, output: RealLike | None = None) -> Orbit:
        """The orbit of largest rms, located between the points.

        Under a load with a constant part, such as weight, it goes by the rms about the mean.

        Args:
            output: A DOF's index or a vector such as a `probe`. The peak is then the orbit in which
                that output swings furthest from its mean.
        """
        problem = self._problem
        curve = problem.curve(self, output if is_traced(output) else None)
        flow, xp = curve.flow, curve.flow.xp
        points, real, after, joined = self._neighbours(flow)
        if not len(after):
            raise InputError(f"This branch has no orbits. {self.message}")
        measure: Measure = Coordinate(RMS)
        heights, slopes, slope = points.z[:, RMS], points.tangent[:, RMS], None
        if output is not None or problem.has_constant_load:
            weights = None if output is None else on_device(modal_output(problem.shapes, output))
            measure, swing = Swing(weights), flow.arrays(Swing(weights))
            usable = take(points, xp.where(real, xp.arange(len(real)), 0))
            heights, slopes = flow.map(lambda point: height_and_slope(curve, swing, point), usable)

            def slope(point: Point) -> Real:
                return height_and_slope(curve, swing, point)[1]

        def top(place: Whole) -> Real:
            pair, columns = xp.stack([place, after[place]]), (points, heights, slopes)
            return crest(curve, *take(columns, pair))

        turns = joined & (slopes > 0) & (slopes[after] < 0)
        places, wanted = flow.positions(turns, len(turns))
        tops = xp.where(real, heights, -np.inf)
        if len(places):
            tops = put(tops, xp.where(wanted, places, len(tops)), flow.map(top, places))
        place = tops.argmax()
        left, right = take(points, place), take(points, after[place])
        # The peak of part of a curve is no peak, and under `jit` nothing else would say so.
        exists = real[place] & (flow.grows or self.complete)
        event = select(exists, select(turns[place], Event.FOLD, Event.LEFT), Event.NONE)
        solution = find(curve, problem.held, Target(event, RMS, slope=slope), left, right)
        end, at_end = self._end_value(left.z)
        return problem.orbit(solution, end, at_end & ~turns[place], measure)

    def _tables(self) -> list[Table] | None:
        if is_traced(self) or self.piece.ndim > 1:
            return None
        mask = np.asarray(self.mask)
        title = f"Branch of {mask.sum()} orbits over the {self.swept}. {self.message}"
        rows = [
            [found.kind.replace("_", " "), *(f"{x:.6g}" for x in np.asarray(found._point.z)[:3])]
            for found in self.bifurcations
        ]
        if mask.any():
            z = np.asarray(self._points.z)[mask]
            if self._problem.equations.free:
                z[:, AMPLITUDE] = 0
            start, end = ([f"{x:.6g}" for x in z[place, :3]] for place in (0, -1))
            rows = [["start", *start], *rows, ["end", *end]]
        return [Table(title, ["point", *COORDINATES], rows)]
