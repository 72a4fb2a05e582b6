"""A periodic problem with its live parameters, and the orbits made from its solutions."""

import dataclasses
import functools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ssmjax.continuation import Point, Solution, Vector
from ssmjax.errors import InputError, warn
from ssmjax.modal import ReducedModel
from ssmjax.numerics import (
    AnyArray,
    Flag,
    Flow,
    Real,
    concrete,
    detach,
    epsilon,
    flow_for,
    is_traced,
    nan_unless,
    on_device,
    safe_sqrt,
)
from ssmjax.response.cautions import warn_of_load
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.failures import failure, guarded
from ssmjax.response.methods.corrector import Corrector, series_of
from ssmjax.response.methods.equations import AMPLITUDE, FREQUENCY, RMS, Equations
from ssmjax.response.methods.fourier import Series, mean_product
from ssmjax.response.methods.implicit import Measure, live_series, tie
from ssmjax.response.methods.method import Method, require_method
from ssmjax.response.methods.modal_equations import forced_equations, require_supported
from ssmjax.response.orbit import Orbit
from ssmjax.system import Forcing, require_forcing


class Problem(eqx.Module):
    """Equations in which one coordinate of `z` is held and another is swept."""

    equations: Equations
    method: Method = eqx.field(static=True)
    held: int = eqx.field(static=True)
    swept: int = eqx.field(static=True)
    held_value: Float[Array, ""]
    shapes: Float[Array, "n m"]
    mass_shapes: Float[Array, "n m"]
    has_constant_load: bool = eqx.field(static=True, default=False)

    def curve(self, *others: object) -> OrbitCurve:
        """Its values, in the flow that they and these others allow."""
        return OrbitCurve(detach(self.equations), self.method, flow_for(self, others))

    def as_solved(self, curve: OrbitCurve) -> "Problem":
        """With what the curve has learnt of the equations."""
        return dataclasses.replace(self, equations=self.equations.but(stiff=curve.equations.stiff))

    def live(
        self, point: Point, value: Real, pinned: Flag, turning: Measure | None = None
    ) -> Vector:
        """`point.z` with its derivatives. See `tie`."""
        if not is_traced((self.equations, self.held_value, value, turning)):
            return point.z
        values = self.held_value, on_device(value, self.held_value.dtype)
        point, pinned = jax.tree.map(on_device, (point, pinned))
        return tie(
            self.equations, self.method, point, self.held, self.swept, values, pinned, turning
        )

    def series(self, flow: Flow, z: AnyArray, steps: AnyArray) -> Float[AnyArray, "points terms m"]:
        """The Fourier coefficients of these orbits, with any derivatives."""
        if is_traced((self.equations, z)) or not flow.grows:
            return jax.lax.map(lambda x: series_of(self.equations, self.method, *x), (z, steps))
        corrector = Corrector(self.equations, self.method, flow)
        found = [corrector.series(*x) for x in zip(np.asarray(z), np.asarray(steps), strict=True)]
        return np.array(found) if found else np.zeros((0, 3, self.equations.size), z.dtype)

    def orbit(
        self,
        solution: Solution,
        value: Real,
        pinned: Flag,
        turning: Measure | None = None,
        wanted: Flag = np.True_,
    ) -> Orbit:
        """The solution as an `Orbit`, with the derivatives that `live` gives it.

        One that did not converge is a failure if it was `wanted`, and otherwise padding.
        """
        valid, point = solution.converged, solution.point

        def motion(problem: Problem, value: Real, turning: Measure | None) -> tuple[Series, Vector]:
            z = problem.live(point, value, pinned, turning)
            if is_traced((problem.equations, z)):
                moving = jax.tree.map(on_device, point._replace(z=z))
                return live_series(problem.equations, self.method, moving), z
            return problem.series(flow_for(), z[None], point.steps[None])[0], z

        blank = functools.partial(failure, (self.equations, self.held_value, value), wanted)
        series, z = guarded(valid, motion, self, value, turning, blank=blank)
        self._warn_if_truncated(series, z)
        fields = {
            "frequency": z[FREQUENCY],
            "amplitude": 0 * z[AMPLITUDE] if self.equations.free else z[AMPLITUDE],
            "rms": z[RMS],
            "stable": valid & (point.unstable == 0),
            "converged": valid,
            "error_estimate": nan_unless(valid, point.error).astype(z.dtype),
            "coefficients": series,
            "monodromy": nan_unless(valid, solution.details),
        }
        modes = {"shapes": self.shapes, "mass_shapes": self.mass_shapes}
        return Orbit(cycles=self.equations.cycles, **modes, **jax.tree.map(on_device, fields))

    def _warn_if_truncated(self, live_series: Series, live_z: Vector) -> None:
        series, z = concrete(live_series), concrete(live_z)
        if series is None or z is None or not z[RMS] > 0:
            return
        # By Parseval's theorem, what the series lacks of the rms lies in higher harmonics.
        missing = 1 - mean_product(series, series) / z[RMS] ** 2
        allowed = self.method.accuracy(z) ** (1 if self.equations.rough else 2)
        lost = safe_sqrt(missing - 100 * epsilon(z) - allowed)
        if lost > max(1e-3, 10 * self.method.tolerance):
            warn(
                f"About {lost:.1g} of this orbit lies in harmonics that `displacement` and "
                "`velocity` leave out; its rms includes them. Use `simulate` for its history."
            )

    def warn_if_coarse(self, errors: AnyArray) -> None:
        """Warn of an error above the tolerance that the method was not free to refine."""
        known = concrete(errors)
        worst = 0 if known is None else np.max(known, where=~np.isnan(known), initial=0)
        if worst <= self.method.accuracy(self.held_value):
            return
        if self.method.is_fixed:
            warn(
                f"The resolution is too coarse: the relative error is about {worst:.1g}, and "
                f"orbits or folds may be missing or false. {self.method.remedy}"
            )
        elif self.equations.rough and not self.method.integrates:
            warn(
                f"A Fourier series converges slowly at a jump or a sharp kink of the force: the "
                f"relative error is about {worst:.1g}, above the tolerance. {self.method.remedy}"
            )


def has_constant_part(series: AnyArray) -> bool:
    """Whether its mean is more than sampling a jump leaves. A traced series may have one."""
    known = concrete(series)
    return known is None or bool(abs(known[0]).max() > 1e-4 * abs(known).max())


def forced_problem(
    model: ReducedModel, forcing: Forcing, method: Method, cycles: int = 1
) -> Problem:
    """The problem that sweeps the forcing's range, or its amplitude if it has none."""
    require_method(method)
    require_supported(model)
    if forcing is None:
        raise InputError("There is no forcing. Pass one, or use `backbone` for free oscillations.")
    require_forcing(forcing)
    equations = forced_equations(model, forcing, cycles)
    warn_of_load(model, forcing)
    method.require_suited(equations)
    held, swept = (AMPLITUDE, FREQUENCY) if forcing.swept == "frequency" else (FREQUENCY, AMPLITUDE)
    value = on_device((forcing.amplitude, forcing.frequency)[held], equations.dtype)
    return Problem(
        equations,
        method,
        held=held,
        swept=swept,
        held_value=value,
        shapes=model.shapes,
        mass_shapes=model.mass_shapes,
        has_constant_load=has_constant_part(forcing.waveform.coefficients),
    )
