"""Where a bifurcation lies as both the force and the frequency change."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.continuation import (
    NO_COORDINATE,
    Event,
    Point,
    Request,
    Status,
    Target,
    join,
    locate,
    with_events,
)
from ssmjax.errors import InputError, warn
from ssmjax.modal import ReducedModel
from ssmjax.numerics import (
    AnyArray,
    Flag,
    RealLike,
    ScalarLike,
    concrete,
    detach,
    flow_for,
    full_precision,
    is_traced,
    masked,
    nan_unless,
    on_device,
    put,
    real_array,
    real_scalar,
    select,
    take,
    to_host,
)
from ssmjax.response.bifurcation import Bifurcation
from ssmjax.response.cautions import warn_of_load, warn_of_orbit
from ssmjax.response.curves.assembly import point_limit
from ssmjax.response.curves.coverage import from_inside, walking
from ssmjax.response.curves.events import KINDS, PERIOD_DOUBLING, TORUS
from ssmjax.response.curves.singular import SingularCurve, Singularity, tie
from ssmjax.response.curves.starts import checked_guess, from_series
from ssmjax.response.failures import failure, guarded
from ssmjax.response.methods.equations import AMPLITUDE, COORDINATES, FREQUENCY, RMS, UNKNOWNS
from ssmjax.response.methods.fourier import stretch
from ssmjax.response.methods.harmonic_balance import HarmonicBalance
from ssmjax.response.methods.modal_equations import Model, as_reduced, forced_equations
from ssmjax.system import Forcing, require_forcing
from ssmjax.tables import Table, Tabulated

# Below these parts of the range's top and of the first orbit, steps no longer shrink with the size.
_LEAST_FORCE, _LEAST_ORBIT = 1e-3, 1e-2
# The harmonics of a force with kinks fall so slowly that the last may be this large.
_ROUGH_TOLERANCE = 1e-3
_TRACED_CROSSINGS = 4

_ENDINGS = {
    Status.NO_START: (
        "The bifurcation was not found again. Pass the model and the forcing of its branch, or "
        "ones near them."
    ),
    Status.TOO_LONG: "It ran out of points. Narrow the amplitudes, or raise `max_points`.",
    Status.UNRESOLVED: (
        "Its orbits need more harmonics. Narrow the amplitudes, or pass a `method` with more."
    ),
    Status.INTERRUPTED: "It was interrupted.",
    Status.CROWDED: "A turn of the force could not be located. Lower `max_step`.",
}
_STALLED = (
    "No step converged beyond its last point, where it may meet another bifurcation. Narrow the "
    "amplitudes."
)


class Onset(Tabulated, eqx.Module):
    """The lowest force at which a bifurcation occurs, with the frequency and the rms there."""

    amplitude: Float[Array, ""]
    frequency: Float[Array, ""]
    rms: Float[Array, ""]


class Locus(Tabulated, eqx.Module):
    """The curve of one kind of bifurcation in the plane of frequency and force.

    Its arrays `frequency`, `amplitude` and `rms` are in the order of the curve. Under `jit` and
    `vmap` they have a fixed length, and are padded with NaN where `mask` is false.
    """

    _kind: Singularity
    _method: HarmonicBalance = eqx.field(static=True)
    _event: Int[Array, ""]
    _points: Point
    _turns: Bool[Array, " points"]
    _piece: Int[Array, " points"]
    _status: Int[Array, ""]
    _properties = COORDINATES

    @property
    def kind(self) -> str:
        """`"fold"`, `"period_doubling"` or `"branch_point"`."""
        return KINDS.get(int(self._event), "none")

    @property
    def mask(self) -> Bool[Array, " points"]:
        return on_device(to_host(self._piece) >= 0)

    @property
    def complete(self) -> Bool[Array, ""]:
        """Whether it was followed to the ends of the range, or round to its start."""
        return on_device(to_host(self._status) <= Status.ENDED)

    def _live(
        self, point: Point, real: Flag, at: Array | None = None, turns: bool = False
    ) -> AnyArray:
        """The point's three coordinates with any derivatives, or NaN if it is not `real`."""

        def coordinates(kind: Singularity, at: Array | None) -> AnyArray:
            return (tie(kind, point, at, turns) if is_traced((kind, at)) else point.z)[:UNKNOWNS]

        return guarded(real, coordinates, self._kind, at, blank=lambda: failure(self._kind, turns))

    def _column(self, index: int) -> Float[Array, " points"]:
        points, real = to_host((self._points, self.mask))
        if not is_traced(self._kind) or points.z.ndim > 2:
            return on_device(masked(real, points.z[..., index]))
        return jax.lax.map(lambda item: self._live(*item), (points, real))[:, index]

    @property
    def frequency(self) -> Float[Array, " points"]:
        return self._column(FREQUENCY)

    @property
    def amplitude(self) -> Float[Array, " points"]:
        return self._column(AMPLITUDE)

    @property
    def rms(self) -> Float[Array, " points"]:
        return self._column(RMS)

    def _curve(self, *others: object) -> SingularCurve:
        if self._piece.ndim > 1:
            raise InputError("This is a batch of curves. Use it inside `jax.vmap`, or index it.")
        return SingularCurve(self._kind, self._method, flow_for(self, others))

    @property
    def onset(self) -> Onset | None:
        """Its lowest force, which for folds is the cusp. None if the curve goes on below its range.

        Under `jit` and `vmap` that gives NaN, and so does a curve that is not complete.
        """
        flow = self._curve().flow
        points, real, turns, complete = flow.arrays(
            (self._points, self.mask, self._turns, self.complete)
        )
        if not len(real):
            return None
        place = flow.xp.where(real, points.z[:, AMPLITUDE], np.inf).argmin()
        if flow.grows and not turns[place]:
            return None
        found = self._live(take(points, place), turns[place] & (complete | flow.grows), turns=True)
        return Onset(*map(on_device, to_host(found)))

    @full_precision
    def at(self, amplitude: ScalarLike) -> Float[Array, " crossings"]:
        """The frequencies at which it crosses that force, in rising order.

        Under `jit` and `vmap` there are always four, of which the last may be NaN.
        """
        live = on_device(real_scalar(amplitude, "The amplitude"), self._points.z.dtype)
        curve = self._curve(live)
        flow, xp = curve.flow, curve.flow.xp
        points, piece, value = flow.arrays((self._points, self._piece, live))
        forces = points.z[:, AMPLITUDE]
        if flow.grows and len(forces) and not forces.min() <= value <= forces.max():
            nearest = np.abs(forces - value).argmin()
            if not self._turns[nearest]:
                raise InputError(
                    f"The amplitude {value:g} is beyond {forces[nearest]:g}, where the curve was "
                    "ended. Follow it over a wider range."
                )
        here, side = xp.arange(len(piece)), xp.sign(forces - value)
        after = xp.minimum(here + 1, len(piece) - 1)
        after = xp.where(piece == piece[after], after, here)
        crossed = (piece >= 0) & ((side == 0) | (side * side[after] < 0))
        places, wanted = flow.positions(crossed, _TRACED_CROSSINGS)
        if not len(places):
            return on_device(np.zeros(0), live.dtype)

        def crossing(item: tuple) -> tuple[Point, Flag]:
            place, real = item
            event = select(real, select(side[place] == 0, Event.LEFT, Event.CROSSING), Event.NONE)
            left, right = take(points, place), take(points, after[place])
            target = Target(xp.asarray(event, np.int32)[()], AMPLITUDE, value)
            found = locate(curve, target, left, right, NO_COORDINATE, np.False_)[0]
            return found.point, found.converged

        found, real = flow.map(crossing, (places, wanted))
        if flow.grows and not real.all():
            warn("A crossing between two points of the curve did not converge. Lower `max_step`.")
        found, real = take((found, real), xp.argsort(xp.where(real, found.z[:, FREQUENCY], np.inf)))
        if not is_traced((self._kind, live)):
            return on_device(nan_unless(real, found.z[:, FREQUENCY]))
        return jax.lax.map(lambda item: self._live(item[0], item[1], live), (found, real))[
            :, FREQUENCY
        ]

    def _tables(self) -> list[Table] | None:
        if is_traced(self) or self._piece.ndim > 1:
            return None
        text = f"Locus of a {self.kind.replace('_', ' ')}, with {int(self.mask.sum())} points. "
        if (onset := self.onset) is None:
            text += "Its lowest force was not reached."
        else:
            place = f"amplitude {onset.amplitude:.6g} and frequency {onset.frequency:.6g}"
            text += f"Its onset is at {place}."
        return [Table(text + " It is incomplete." * (not self.complete))]


def _checked_event(bifurcation: Bifurcation) -> int:
    """Under `jit` only a branch's folds can be told, so it is taken for one."""
    if not isinstance(bifurcation, Bifurcation):
        raise InputError(
            f"The bifurcation is a {type(bifurcation).__name__}. Pass one of a branch's "
            "`bifurcations` or `folds`."
        )
    known = concrete(bifurcation._event)
    if known is not None and (known.ndim or known in (TORUS, Event.NONE)):
        raise InputError(
            "Only one fold, period doubling or branch point can be followed, and this is a torus "
            "bifurcation, a batch or padding. For a torus, find it again at each force."
        )
    return Event.FOLD if known is None else int(known)


def _checked_range(amplitudes: RealLike, start: ScalarLike) -> Float[Array, "2"]:
    ends = real_array(amplitudes, "The amplitudes")
    known, own = concrete(ends), concrete(start)
    if ends.shape != (2,) or (known is not None and not 0 <= known.min() < known.max()):
        raise InputError("Pass the amplitudes as (lowest, highest): two sizes that differ.")
    if known is not None and own is not None and not known.min() <= own <= known.max():
        raise InputError(
            f"The bifurcation is at amplitude {own:g}, outside the range from {known.min():g} to "
            f"{known.max():g}. Widen the range."
        )
    return ends


@full_precision
def follow_bifurcation(
    model: Model,
    forcing: Forcing,
    bifurcation: Bifurcation,
    amplitudes: RealLike,
    *,
    method: HarmonicBalance | None = None,
    max_step: float = 0.07,
    max_points: int | None = None,
) -> Locus:
    """The curve of a fold, a period doubling or a branch point, as the force and frequency change.

    It is followed both ways, through any cusp, until it leaves the amplitudes. The forcing's own
    range does not bound it. If that fails it holds what was found, with a warning.

    Args:
        bifurcation: One of a branch of this model and forcing, or of a design near it. Under `jit`
            and `vmap`, one from a branch that is computed there must be a fold.
        amplitudes: The lowest and the highest force.
        method: The orbits are found by harmonic balance, whichever method found the branch.
        max_step, max_points: As for `forced_response`.

    >>> import ssmjax as sj
    >>> duffing = sj.System([[1.0]], [[1.0]], [[0.05]], sj.Polynomial(cubic=[[[[1.0]]]]), [1.0])
    >>> forcing = sj.Forcing(0.05, (0.8, 1.6))
    >>> fold = sj.forced_response(duffing, forcing, sj.HarmonicBalance()).folds[0]
    >>> print(f"{follow_bifurcation(duffing, forcing, fold, (0, 0.08)).onset.amplitude:.5f}")
    0.01705
    """
    model, event = as_reduced(model), _checked_event(bifurcation)
    require_forcing(forcing)
    old, point = detach((bifurcation._problem, bifurcation._point))
    if len(old.shapes) != len(model.shapes):
        checked_guess(bifurcation.orbit, len(model.shapes))
    ends = detach(_checked_range(amplitudes, to_host(point.z)[AMPLITUDE]))
    factor = 2 if event == PERIOD_DOUBLING else 1
    equations = forced_equations(model, forcing, factor * old.equations.cycles)
    if method is None:
        method = HarmonicBalance(tolerance=_ROUGH_TOLERANCE if equations.rough else 1e-4)
    if not isinstance(method, HarmonicBalance):
        raise InputError(f"method is {method!r}. Pass `HarmonicBalance()`, or leave it out.")

    flow = flow_for(equations, ends, old, point)
    xp, dtype, bounds = flow.xp, equations.dtype, flow.arrays(ends)
    point, shapes, duals, own = flow.arrays(
        (point, old.shapes, model.mass_shapes, bifurcation._event)
    )
    series = old.curve(equations, ends, point).corrector.series(point.z, point.steps)
    series, size = stretch(series @ (shapes.T @ duals), factor), point.z[RMS]
    least = xp.stack([_LEAST_FORCE * bounds.max(), select(size > 0, _LEAST_ORBIT * size, 1 + size)])
    kind = Singularity(equations, on_device(least, dtype), on_device(event != Event.FOLD, dtype))
    curve = SingularCurve(kind, method, flow)

    z = from_series(curve, series, point.z[AMPLITUDE], point.z[FREQUENCY])
    limit = point_limit(curve, max_points, max_step)
    course = curve.plan(
        AMPLITUDE,
        bounds,
        span=bounds.max(),
        max_step=max_step,
        max_points=limit,
        stability=np.False_,
    )
    # The branch crossed this curve with one parameter held, so holding that one finds it again.
    request = Request(
        nan_unless(own == event, z), put(xp.zeros_like(z), old.held, 1), stability=np.False_
    )
    with walking(curve, AMPLITUDE, limit, None) as walk:
        run = from_inside(curve, course, request, walk)
    joined = join(flow, [run], course, 2 * limit if flow.grows else limit)
    (points, piece, whole), events = with_events(curve, joined, AMPLITUDE, only_folds=True)
    left_out = select(joined.whole, select(whole, 0, Status.CROWDED), Status.TOO_LONG)
    status = xp.maximum(xp.stack([path.status for path in run]).max(), left_out).astype(np.int32)
    if flow.grows:
        _report(model, forcing, points, status, equations.cycles)
    arrays = jax.tree.map(on_device, (np.int32(event), points, events == Event.FOLD, piece, status))
    return Locus(kind, method, *arrays)


def _report(
    model: ReducedModel, forcing: Forcing, points: Point, status: np.int32, cycles: int
) -> None:
    if status > Status.ENDED:
        warn(f"The curve of the bifurcation is incomplete. {_ENDINGS.get(status, _STALLED)}")
    if not len(z := points.z):
        return
    largest, rates = z[z[:, RMS].argmax()], (z[:, FREQUENCY].min(), z[:, FREQUENCY].max())
    warn_of_orbit(model, largest[UNKNOWNS:].reshape(-1, model.size), largest[FREQUENCY] / cycles)
    reached = z[:, AMPLITUDE].max(), rates
    warn_of_load(model, eqx.tree_at(lambda f: (f.amplitude, f.frequency), forcing, reached))
