"""A point of a branch where stability changes or branches meet."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ssmjax.continuation import UNKNOWN, Event, Point, Solution, Target, locate
from ssmjax.errors import InputError, warn
from ssmjax.numerics import Flag, Real, concrete, full_precision, is_traced, on_device, to_host
from ssmjax.response.curves.events import KINDS
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import Problem
from ssmjax.response.failures import guarded, without_derivative
from ssmjax.response.methods.equations import AMPLITUDE, COORDINATES, FREQUENCY, RMS
from ssmjax.response.methods.implicit import Coordinate
from ssmjax.response.orbit import Orbit
from ssmjax.tables import Tabulated


def find(curve: OrbitCurve, held: int, target: Target, left: Point, right: Point) -> Solution:
    """The orbit at a target between two points, with its stability if theirs is known."""
    found, _ = locate(curve, target, left, right, held, stability=left.unstable != UNKNOWN)
    if curve.flow.grows and target.event != Event.NONE and not found.converged:
        warn("An orbit between two points of the branch did not converge. Lower `max_step`.")
    return found


def solve_again(curve: OrbitCurve, problem: Problem, point: Point, exists: Flag) -> Solution:
    """One of a branch's own points, with the monodromy that the branch does not keep."""
    target = Target(curve.flow.xp.where(exists, Event.LEFT, Event.NONE)[()], problem.swept)
    return find(curve, problem.held, target, point, point)


class Bifurcation(Tabulated, eqx.Module):
    """A point where stability changes or branches meet. Only a fold's position has a derivative.

    Pass a branch point or a period doubling to `forced_response(..., start=)` for the new branch.
    """

    _problem: Problem
    _point: Point
    _event: Int[Array, ""]
    _properties = COORDINATES

    @property
    def kind(self) -> str:
        """`"fold"`, `"period_doubling"`, `"torus"` or `"branch_point"`."""
        event = concrete(self._event)
        if event is None or event.ndim:
            raise InputError(
                "A bifurcation's kind is text, which `jit` and `vmap` cannot hold. Use the "
                "branch's `folds` there, or read the kind outside."
            )
        return KINDS.get(int(event), "none")

    def _coordinate(self, index: int) -> Float[Array, ""]:
        point, event = to_host((self._point, self._event))

        def coordinate(problem: Problem) -> Real:
            value = problem.live(point, 0, np.False_, Coordinate(problem.swept))[..., index]
            smooth = (event == Event.FOLD) | (index == problem.held)
            return without_derivative(value, smooth) if is_traced(value) else value

        return on_device(guarded(event != Event.NONE, coordinate, self._problem))

    @property
    def frequency(self) -> Float[Array, ""]:
        return self._coordinate(FREQUENCY)

    @property
    def amplitude(self) -> Float[Array, ""]:
        return self._coordinate(AMPLITUDE)

    @property
    def rms(self) -> Float[Array, ""]:
        return self._coordinate(RMS)

    @property
    @full_precision
    def orbit(self) -> Orbit:
        problem, curve = self._problem, self._problem.curve(self)
        point, event = curve.flow.arrays((self._point, self._event))
        solution = solve_again(curve, problem, point, event != Event.NONE)
        if is_traced(problem):
            numbers, rest = eqx.partition(problem, eqx.is_inexact_array)
            is_fold = self._event == Event.FOLD
            numbers = jax.tree.map(lambda x: without_derivative(x, is_fold), numbers)
            problem = eqx.combine(numbers, rest)
        return problem.orbit(solution, 0, np.False_, Coordinate(problem.swept), event != Event.NONE)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._event):
            return super().__repr__()
        values = (f"{name}={float(getattr(self, name)):.6g}" for name in COORDINATES)
        return f"Bifurcation(kind={self.kind!r}, {', '.join(values)})"
