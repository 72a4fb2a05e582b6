"""Periodic orbits as initial states that return after one period."""

import functools
from types import ModuleType
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from diffrax import ODETerm
from jaxtyping import Array, Float

from ssmjax.continuation import Effort, Request, Vector
from ssmjax.errors import InputError
from ssmjax.numerics import Whole, concatenate, detach, full_precision, safe_sqrt, whole_number
from ssmjax.response.methods import integration
from ssmjax.response.methods.equations import UNKNOWNS, Equations, State, size_of
from ssmjax.response.methods.fourier import Series, differentiate, orders
from ssmjax.response.methods.integration import ROUGH_STEPS, Observer, Solver
from ssmjax.response.methods.loops import SHORT_LOOP
from ssmjax.response.methods.method import (
    MOST_STEPS,
    Correction,
    Jacobian,
    Method,
    Residual,
    checked_tolerance,
)
from ssmjax.response.methods.newton import newton
from ssmjax.response.methods.variational import STIFF_HARMONICS, monodromies
from ssmjax.system import MAX_HARMONICS, fourier_terms

_FEWEST_STEPS, _FEW_MODES = 16, 16


class Shooting(Method):
    """Newton's method on the state after one period of equal diffrax steps.

    Args:
        steps: For each period. By default the number is doubled or halved at every orbit until
            that orbit and its multipliers are resolved. A fixed number warns if it is too few.
        solver: A diffrax solver for one ODE term. The default is exponential, and so not slowed by
            stiff modes; or implicit, where the nonlinear force is itself stiff or has kinks.
        tolerance: The relative error allowed in an orbit, as estimated from half as many steps.
        max_steps: Where refinement gives up.
    """

    steps: int | None = eqx.field(static=True)
    solver: Solver | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    integrates: ClassVar[bool] = True

    def __init__(
        self,
        steps: int | None = None,
        *,
        solver: Solver | None = None,
        tolerance: float = 1e-5,
        max_steps: int = 16384,
    ):
        integration.require_solver(solver)
        self.steps = None if steps is None else whole_number(steps, "steps", 4, MOST_STEPS)
        self.solver = solver
        self.tolerance = checked_tolerance(tolerance)
        self.max_steps = self.steps or min(
            whole_number(max_steps, "max_steps", _FEWEST_STEPS), MOST_STEPS
        )

    @property
    def is_fixed(self) -> bool:
        return self.steps is not None

    @property
    def remedy(self) -> str:
        if self.is_fixed:
            return f"Use more than {self.steps} steps, or leave them to `Shooting()`."
        return f"Raise `Shooting`'s `max_steps` above {self.max_steps}, or its `tolerance`."

    def unknown_counts(self, equations: Equations, growing: bool) -> list[int]:
        return [2 * equations.size]

    def step_limits(self, equations: Equations, xp: ModuleType) -> tuple[Whole, int]:
        if self.steps is not None:
            return np.int32(self.steps), self.steps
        # With fewer steps than this, a harmonic of the load could alias unseen by the check.
        size = abs(equations.load).max(axis=1)
        highest = xp.where(size > self.tolerance * size.max(), orders(len(size)), 1).max()
        least = ROUGH_STEPS if equations.rough else _FEWEST_STEPS * (2 if equations.stiff else 1)
        fewest = least * 2 ** np.arange(8, dtype=np.int32)
        fewest = xp.where(fewest > 2 * highest, fewest, fewest[-1]).min()
        return xp.minimum(fewest, self.max_steps), self.max_steps

    def richardson(self, equations: Equations) -> float:
        # Stiffness can lower any scheme's order to three, and a kink to two.
        order = 4 if self.solver is None else self.solver.order(ODETerm(lambda t, y, args: y)) or 1
        return 2 ** min(order, 2 if equations.rough else 3) - 1

    def is_brief(self, equations: Equations, z: Vector, steps: Whole) -> bool:
        few = steps <= SHORT_LOOP and equations.size <= _FEW_MODES and not equations.stiff
        return bool(few) and super().is_brief(equations, z, steps)

    def require_suited(self, equations: Equations) -> None:
        if self.solver is not None and equations.force.has_jumps:
            raise InputError(
                f"The force has a jump, which equal steps of {type(self.solver).__name__} would "
                "cross unseen. Leave `solver` to `Shooting()`, or smooth the jump with `tanh`."
            )

    def state(self, equations: Equations, z: Vector) -> State:
        return jnp.reshape(z[UNKNOWNS:], (2, -1))

    def phase_unknown(self, equations: Equations, mode: int) -> int:
        return equations.size + mode

    def unknowns(self, series: Series, count: int) -> Vector:
        return concatenate([x[0] + x[1::2].sum(0) for x in (series, differentiate(series))])

    def _integrate(self, equations: Equations, z: Vector, steps: Whole, observe: Observer) -> tuple:
        """The state after one period, and the mean of `observe` along it."""
        term, solver = integration.prepared(equations, z, self.solver, equations.follows(z), True)
        period = term, solver, self.state(equations, z), jnp.asarray(steps), observe
        if equations.rough and self.solver is None:
            load = jnp.where(solver.follows[None], 0, equations.gain(z) * equations.load)
            size = detach(jnp.maximum(size_of(z), jnp.abs(load).max()))
            return integration.divided_steps(*period, size, self.max_steps + 4096, equations.live)
        bound = min(SHORT_LOOP, self.max_steps) if equations.brief else self.max_steps
        return integration.equal_steps(*period, bound if equations.live else None)

    def residual(self, equations: Equations, z: Vector, steps: Whole) -> Residual:
        end, mean_square = self._integrate(equations, z, steps, lambda _, y: jnp.sum(y[0] ** 2))
        return jnp.append(safe_sqrt(mean_square), end.ravel() - z[UNKNOWNS:])

    def linearize(self, equations: Equations, z: Vector, steps: Whole) -> tuple[Residual, Jacobian]:
        def residual(*parts: Array) -> tuple[Residual, Residual]:
            return (self.residual(equations, jnp.concatenate(parts), steps),) * 2

        # Only the frequency moves the exponentials. Dense ones cost too much to differentiate
        # once for every unknown, so there the parameters get an integration of their own.
        explicit = self.solver is None and not (equations.stiff or equations.rough)
        parts = (z,) if equations.proportional or not explicit else (z[:UNKNOWNS], z[UNKNOWNS:])
        found = [jax.jacfwd(residual, place, has_aux=True)(*parts) for place in range(len(parts))]
        return found[0][1], jnp.concatenate([columns for columns, _ in found], axis=1)

    def correct(self, equations: Equations, request: Request) -> Correction:
        def solve(request: Request, _: None) -> tuple[Request, Correction]:
            found = newton(self, equations, request, lambda jacobian: jacobian[1:, UNKNOWNS:])
            # One Newton step with half as many time steps shows how far those move the orbit.
            steps = jnp.where(found.converged, request.steps // 2, 0)
            coarse = request._replace(guess=found.z, steps=steps, effort=jnp.int32(Effort.LOOK))
            return coarse, found.correction(found.change, found.kept)

        _, both = jax.lax.scan(solve, request, length=2)
        fine = jax.tree.map(lambda leaf: leaf[0], both)
        z, found = fine.z, both.monodromies + np.eye(2 * equations.size, dtype=fine.z.dtype)[None]
        if equations.stiff and equations.rough:
            # The implicit steps damp the fast vectors differently, so there is nothing to compare.
            found = jnp.stack([found[0]] * 2)
        elif equations.stiff:
            steps = jnp.where(request.stability & fine.converged, request.steps, 0)
            # Steps beyond these are for harmonics that the series does not have.
            fewer = jnp.minimum(steps, jnp.maximum(8 * STIFF_HARMONICS, steps // 4))
            series = _integrate_series(self, equations, z, fewer, STIFF_HARMONICS)
            # The free motion of the faster vectors needs many more steps than the orbit.
            more = jnp.minimum(16 * steps, jnp.maximum(64 * STIFF_HARMONICS, 4 * steps))
            found = monodromies(equations, z, series, 2 * len(series), more)
        return fine._replace(error=both.error[1] / self.richardson(equations), monodromies=found)

    def monodromies(self, equations: Equations, z: Vector, steps: Whole) -> Float[Array, "2 s s"]:
        """From this initial state, with these steps and with half as many."""
        identity = np.eye(2 * equations.size, dtype=z.dtype)
        counts = jnp.stack([steps, steps if equations.stiff else steps // 2])
        slopes = jax.lax.map(lambda count: self.linearize(equations, z, count)[1], counts)
        return slopes[:, 1:, UNKNOWNS:] + identity[None]

    def series(self, equations: Equations, z: Vector, steps: Whole) -> Series:
        return _series(self, equations, z, steps)


def _integrate_series(
    method: Shooting, equations: Equations, z: Vector, steps: Whole, harmonics: int = MAX_HARMONICS
) -> Array:
    # Divided steps give the same orbit for any number.
    if equations.rough and method.solver is None:
        steps = jnp.maximum(steps, 4 * harmonics)

    def observe(phase: Array, state: State) -> Array:
        return jnp.outer(fourier_terms(phase, harmonics), state[0])

    _, mean = method._integrate(equations, z, steps, observe)
    order = orders(len(mean))[:, None]
    return jnp.where(order == 0, mean, jnp.where(2 * order < steps, 2 * mean, 0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _series(method: Shooting, equations: Equations, z: Vector, steps: Whole) -> Series:
    return _integrate_series(method, equations, z, steps)


@_series.defjvp
@full_precision
def _series_jvp(method: Shooting, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def live(equations: Equations, z: Vector) -> Array:
        return _integrate_series(method, equations.but(live=True), z, primals[2])

    return jax.jvp(live, primals[:2], tangents[:2])
